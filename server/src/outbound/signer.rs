//! Signs calls to the application by the Standard Webhooks scheme.

use std::time::SystemTime;

use anyhow::Context;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use bytes::Bytes;
use reqwest::RequestBuilder;

use crate::settings::Secret;

/// Standard Webhooks asks for 24 to 64.
const MIN_KEY_BYTES: usize = 24;

/// Each key signs, so that the application may know any one of them. There may be none.
#[derive(Clone)]
pub(crate) struct Signer(Vec<hmac::Key>);

impl Signer {
    pub(crate) fn new(secret: Option<&Secret>) -> anyhow::Result<Self> {
        let keys = secret.map_or(Ok(Vec::new()), |secret| keys(secret.bytes()));
        keys.map(Self)
    }

    /// Gives `request` the `json` of the message `id` as its body.
    pub(crate) fn sign(&self, request: RequestBuilder, id: &str, json: &Bytes) -> RequestBuilder {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        let request = request
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .body(json.clone());
        if self.0.is_empty() {
            return request;
        }
        let signatures: Vec<_> = self.0.iter().map(|key| sign(key, id, now, json)).collect();
        request.header("webhook-signature", signatures.join(" "))
    }
}

/// Secrets are apart by commas, spaces or lines.
fn keys(secrets: &[u8]) -> anyhow::Result<Vec<hmac::Key>> {
    let each = secrets.split(|&byte| byte == b',' || byte.is_ascii_whitespace());
    let keys: Vec<_> = each
        .filter(|secret| !secret.is_empty())
        .map(key)
        .collect::<Result<_, _>>()?;
    anyhow::ensure!(!keys.is_empty(), "--webhook-secret is empty");
    Ok(keys)
}

fn key(secret: &[u8]) -> anyhow::Result<hmac::Key> {
    let encoded = secret.strip_prefix(b"whsec_").unwrap_or(secret);
    let bytes = BASE64_STANDARD
        .decode(encoded)
        .or_else(|_| BASE64_STANDARD_NO_PAD.decode(encoded));
    let bytes = bytes
        .ok()
        .filter(|bytes| bytes.len() >= MIN_KEY_BYTES)
        .with_context(|| {
            format!(
                "--webhook-secret must be whsec_ and at least {MIN_KEY_BYTES} bytes in base64; \
             make one with: echo whsec_$(head -c 32 /dev/urandom | base64)"
            )
        })?;
    Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes))
}

fn sign(key: &hmac::Key, id: &str, timestamp: u64, body: &[u8]) -> String {
    let mut signing = hmac::Context::with_key(key);
    signing.update(format!("{id}.{timestamp}.").as_bytes());
    signing.update(body);
    format!("v1,{}", BASE64_STANDARD.encode(signing.sign()))
}
