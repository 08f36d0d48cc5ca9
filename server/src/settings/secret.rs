//! A secret from a flag or its `-file` twin. It has neither `Debug` nor `Display`, and parsing one
//! never fails, because clap would print the value.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};

#[derive(Clone)]
pub(crate) struct Secret(Vec<u8>);

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl Secret {
    /// Those of a repeated flag, with commas between them.
    pub(crate) fn joined(secrets: &[Self]) -> Option<Self> {
        let all: Vec<_> = secrets.iter().map(Self::bytes).collect();
        (!all.is_empty()).then(|| Self(all.join(&b',')))
    }

    /// The value of `--NAME` or `--NAME-file`. A file's byte-order mark and last line ending are no
    /// part of the secret.
    pub(crate) fn resolve(
        name: &str,
        given: &Option<Self>,
        file: &Option<PathBuf>,
    ) -> anyhow::Result<Option<Self>> {
        match (given, file) {
            (None, None) => Ok(None),
            (Some(_), Some(_)) => bail!("give --{name} or --{name}-file, not both"),
            (Some(secret), None) => {
                ensure!(!secret.0.is_empty(), "--{name} is empty");
                Ok(Some(secret.clone()))
            }
            (None, Some(file)) => {
                let source = format!("--{name}-file {}", file.display());
                let bytes = std::fs::read(file).with_context(|| format!("cannot read {source}"))?;
                let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes);
                let bytes = bytes.strip_suffix(b"\n").unwrap_or(bytes);
                let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
                ensure!(!bytes.is_empty(), "{source} is empty");
                Ok(Some(Self(bytes.into())))
            }
        }
    }

    /// What makes it likely that another program has other bytes for the same secret.
    pub(crate) fn oddity(&self) -> Option<&'static str> {
        let bytes = &self.0[..];
        let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        let unmarked = [b"\xff\xfe", b"\xfe\xff"]
            .iter()
            .find_map(|mark| bytes.strip_prefix(*mark))
            .unwrap_or(bytes);
        if unmarked.contains(&0) && unmarked.iter().all(|byte| *byte == 0 || is_text(byte)) {
            return Some("is in UTF-16, as Windows PowerShell writes files; save it as UTF-8");
        }
        // Random bytes may hold anything.
        match str::from_utf8(bytes).ok()? {
            text if text.ends_with(['\r', '\n']) => Some("ends in a blank line"),
            text if text.ends_with(char::is_whitespace) => Some("ends in a space"),
            text if text.starts_with(char::is_whitespace) => {
                Some("starts with a space or a blank line")
            }
            text if text.contains(['\r', '\n']) => Some("has more than one line"),
            _ if matches!(bytes, [b'"', .., b'"'] | [b'\'', .., b'\'']) => {
                Some("has quotes around it")
            }
            _ => None,
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}
