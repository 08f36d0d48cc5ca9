//! Basic credentials (RFC 7617). They go to the server, and into no output.

use anyhow::ensure;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::redact::REDACTED;
use crate::failure::{EXAMPLE_CHARS, on_one_line};

pub(crate) struct Credentials {
    pair: String,
    token: String,
}

impl Credentials {
    /// Not left to the argument parser, whose errors quote the value.
    pub(crate) fn new(pair: &str) -> anyhow::Result<Self> {
        ensure!(
            pair.contains(':'),
            "-u takes USER:PASSWORD; for an empty password, end with the colon"
        );
        Ok(Self {
            pair: pair.into(),
            token: BASE64_STANDARD.encode(pair),
        })
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Basic {}", self.token)
    }

    /// A failure's example without the credentials, which a server may quote in its refusal.
    pub(crate) fn redact(&self, example: &str) -> String {
        let was_cut = example.chars().count() >= EXAMPLE_CHARS;
        let secret = match self.pair.split_once(':') {
            // An API key is often sent as the user, with no password.
            Some((key, "")) => key,
            Some((_, password)) => password,
            None => "",
        };
        let secrets = [self.token.trim_end_matches('='), &self.pair, secret].map(on_one_line);
        let mut example = example.to_owned();
        for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
            example = example.replace(secret, REDACTED);
            let mut starts = secret.char_indices().rev().map(|(end, _)| &secret[..end]);
            let cut_short =
                starts.find(|start| was_cut && start.len() > 1 && example.ends_with(start));
            if let Some(start) = cut_short {
                example.replace_range(example.len() - start.len().., REDACTED);
            }
        }
        example
    }
}
