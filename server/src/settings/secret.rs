//! A secret from a flag or its `-file` twin. It has neither `Debug` nor `Display`, and parsing one
//! never fails, because clap would print the value.

use std::path::PathBuf;

use anyhow::{bail, ensure};

use super::read_text;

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

    /// The value of `--NAME` or `--NAME-file`. The white space around a file's text is no part of it.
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
                let text = read_text(&format!("{name}-file"), file)?;
                let text = text.trim();
                ensure!(
                    !text.is_empty(),
                    "--{name}-file {} is empty",
                    file.display()
                );
                Ok(Some(text.into()))
            }
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }
}
