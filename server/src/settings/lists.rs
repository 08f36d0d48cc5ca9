//! The items of flags that take lists.

use std::ffi::OsStr;

use clap::builder::{PossibleValue, TypedValueParser};
use clap::{Arg, Command};

/// Lets a space follow each comma.
#[derive(Clone)]
pub(crate) struct Trimmed<P>(pub(crate) P);

impl<P: TypedValueParser> TypedValueParser for Trimmed<P> {
    type Value = P::Value;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<P::Value, clap::Error> {
        let trimmed = value.to_str().map_or(value, |text| text.trim().as_ref());
        self.0.parse_ref(command, arg, trimmed)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        self.0.possible_values()
    }
}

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
