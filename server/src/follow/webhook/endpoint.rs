//! One signed POST to the application, and what its answer means.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use bytes::Bytes;
use reqwest::{Client, Url};
use ring::hmac;

use crate::follow::client;
use crate::settings::Secret;

/// Standard Webhooks asks for 24 to 64.
const MIN_KEY_BYTES: usize = 24;
/// Reading an answer to its end lets its connection be used again.
const MAX_ANSWER: usize = 64 << 10;

pub(in crate::follow) struct Endpoint {
    client: Client,
    url: Url,
    key: Option<hmac::Key>,
    timeout: Duration,
    pub(super) refusals: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FailureKind {
    /// The application was not reached, or asked for patience.
    Outage,
    /// The application found fault with this event.
    Event,
    /// It may be this event, or it may be that the application would take none.
    Unclear,
}

pub(super) struct Failure {
    pub(super) kind: FailureKind,
    pub(super) cause: String,
}

impl Endpoint {
    pub(in crate::follow) fn new(
        url: &Secret,
        secret: Option<Secret>,
        timeout: Duration,
        refusals: NonZeroU32,
    ) -> anyhow::Result<Self> {
        let url = client::parse_url(url.bytes()).context("--webhook is not a usable URL")?;
        Ok(Self {
            client: client::build(Some(&url), Vec::new())?,
            url,
            key: secret.map(|secret| key(secret.bytes())).transpose()?,
            timeout,
            refusals: refusals.get(),
        })
    }

    pub(super) async fn post(&self, id: &str, body: &Bytes) -> Result<(), Failure> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut request = self
            .client
            .post(self.url.clone())
            .timeout(self.timeout)
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now.as_secs());
        if let Some(key) = &self.key {
            request = request.header("webhook-signature", sign(key, id, now.as_secs(), body));
        }
        let sent = request.body(body.clone()).send().await;
        let mut answer = sent.map_err(|error| Failure {
            kind: FailureKind::Outage,
            cause: format!("{:#}", anyhow!(error.without_url())),
        })?;
        let mut read = 0;
        while read < MAX_ANSWER
            && let Ok(Some(chunk)) = answer.chunk().await
        {
            read += chunk.len();
        }
        let kind = match answer.status().as_u16() {
            200..300 => return Ok(()),
            400 | 409 | 413 | 415 | 422 => FailureKind::Event,
            408 | 425 | 429 => FailureKind::Outage,
            400..=500 => FailureKind::Unclear,
            _ => FailureKind::Outage,
        };
        let cause = format!("the application answered {}", answer.status());
        Err(Failure { kind, cause })
    }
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
