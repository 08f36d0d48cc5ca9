//! One signed POST to the application, and what its answer means.

use std::num::NonZeroU32;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use bytes::Bytes;
use reqwest::{Client, Url};
use ring::hmac;
use tokio::time::Instant;

use crate::follow::client;
use crate::follow::mutex::lock;
use crate::settings::Secret;

/// Standard Webhooks asks for 24 to 64.
const MIN_KEY_BYTES: usize = 24;
/// Reading an answer to its end lets its connection be used again.
const MAX_ANSWER: usize = 64 << 10;
/// A longer `Retry-After` is taken for a mistake, which must not stop the events for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub(in crate::follow) struct Endpoint {
    client: Client,
    url: Url,
    /// Each signs, so that the application may know any one of them.
    keys: Vec<hmac::Key>,
    /// The application has asked for nothing to be sent before this.
    not_before: Mutex<Instant>,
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
            keys: secret.map_or(Ok(Vec::new()), |secret| keys(secret.bytes()))?,
            not_before: Mutex::new(Instant::now()),
            timeout,
            refusals: refusals.get(),
        })
    }

    pub(super) async fn post(&self, id: &str, body: &Bytes) -> Result<(), Failure> {
        let not_before = *lock(&self.not_before);
        if not_before > Instant::now() {
            tokio::time::sleep_until(not_before).await;
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut request = self
            .client
            .post(self.url.clone())
            .timeout(self.timeout)
            .header("content-type", "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now.as_secs());
        if !self.keys.is_empty() {
            let signatures = self
                .keys
                .iter()
                .map(|key| sign(key, id, now.as_secs(), body));
            request = request.header(
                "webhook-signature",
                signatures.collect::<Vec<_>>().join(" "),
            );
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
        let asked = answer.headers().get("retry-after");
        if let Some(pause) = asked.and_then(|value| retry_after(value.to_str().ok()?)) {
            *lock(&self.not_before) = Instant::now() + pause.min(MAX_RETRY_AFTER);
        }
        let cause = format!("the application answered {}", answer.status());
        Err(Failure { kind, cause })
    }
}

/// Seconds, or a date.
fn retry_after(value: &str) -> Option<Duration> {
    match value.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(value)
            .ok()?
            .duration_since(SystemTime::now())
            .ok(),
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
