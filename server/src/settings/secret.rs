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

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}
