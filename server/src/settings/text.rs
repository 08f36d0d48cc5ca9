//! The text of a file that an operator has written, with whichever editor or shell.

use std::path::Path;

use anyhow::{Context, bail};

/// Reads the file that `--flag` names. A byte-order mark chooses UTF-8 or UTF-16, and is dropped.
/// The error quotes nothing, since the file may hold a secret.
pub(crate) fn read_text(flag: &str, path: &Path) -> anyhow::Result<String> {
    let source = format!("--{flag} {}", path.display());
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {source}"))?;
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    // NULs are valid UTF-8, but come from random bytes or from UTF-16 with no mark.
    let is_fault = |c: char| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER);
    if let Some(at) = text.find(is_fault) {
        let line = text[..at].matches('\n').count() + 1;
        bail!("{source}, line {line}: the file is not UTF-8 text; save it as UTF-8");
    }
    Ok(text.into_owned())
}
