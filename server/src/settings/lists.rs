//! The items of flags that take lists.

/// Whether an item of `--allow-type` starts as no registered type does, as `images/*`.
pub(crate) fn is_unregistered_type(pattern: &str) -> bool {
    const FIRST_HALVES: &str =
        "* application audio font haptics image message model multipart text video";
    let first = pattern.trim().split('/').next().unwrap_or_default();
    !FIRST_HALVES
        .split(' ')
        .any(|known| known.eq_ignore_ascii_case(first))
}

/// Refuses an item of `--allow-ext` that no ordinary file's name ends in.
pub(crate) fn extension(text: &str) -> Result<String, &'static str> {
    match text.trim().trim_start_matches(['*', '.']) {
        "" if !text.trim().is_empty() => Err("to allow every extension, leave the flag out"),
        bare if bare.contains('/') => Err("an extension is like jpg; types go in --allow-type"),
        bare if bare.contains(|c: char| c.is_whitespace() || ";:|*?\"'[]{}()\\".contains(c)) => {
            Err("an extension is like jpg, and only commas go between them")
        }
        bare => Ok(bare.to_owned()),
    }
}
