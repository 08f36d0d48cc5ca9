//! One signed POST to the application, and what its answer means.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::{Client, Url};
use tokio::time::Instant;

use crate::outbound::{Signer, client};
use crate::settings::Secret;

/// A longer answer's connection is closed, and not read to its end.
const MAX_ANSWER: usize = 64 << 10;
/// A longer `Retry-After` is taken for a mistake, which must not stop the events for days.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub(crate) struct Endpoint {
    client: Client,
    url: Url,
    signer: Signer,
    /// The application has asked for nothing to be sent before this.
    not_before: Mutex<Instant>,
    /// The application has answered 410, by which it asks for nothing more.
    is_gone: AtomicBool,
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
    pub(crate) fn new(
        url: &Secret,
        signer: Signer,
        timeout: Duration,
        refusals: NonZeroU32,
    ) -> anyhow::Result<Self> {
        let url = client::parse_url(url.bytes()).context("--webhook is not a usable URL")?;
        Ok(Self {
            client: client::build(Some(&url), Vec::new())?,
            url,
            signer,
            not_before: Mutex::new(Instant::now()),
            is_gone: AtomicBool::new(false),
            timeout,
            refusals: refusals.get(),
        })
    }

    pub(super) fn is_gone(&self) -> bool {
        self.is_gone.load(Relaxed)
    }

    /// Never ends once the endpoint is gone, so its events stay in the journal for the next start.
    pub(super) async fn post(&self, id: &str, body: &Bytes) -> Result<(), Failure> {
        let not_before = *self.not_before.lock();
        if not_before > Instant::now() {
            tokio::time::sleep_until(not_before).await;
        }
        if self.is_gone() {
            return std::future::pending().await;
        }
        let request = self.client.post(self.url.clone()).timeout(self.timeout);
        let sent = self.signer.sign(request, id, body).send().await;
        let answer = sent.map_err(|error| Failure {
            kind: FailureKind::Outage,
            cause: format!("{:#}", anyhow!(error.without_url())),
        })?;
        let (status, asked) = (
            answer.status(),
            answer.headers().get("retry-after").cloned(),
        );
        let _ = client::read_body(answer, MAX_ANSWER).await;
        let kind = match status.as_u16() {
            200..300 => return Ok(()),
            400 | 409 | 413 | 415 | 422 => FailureKind::Event,
            410 => {
                self.is_gone.store(true, Relaxed);
                tracing::error!(
                    "webhook: the application answered 410 Gone, so nothing more is sent until the server is restarted; the events wait in the journal"
                );
                FailureKind::Outage
            }
            408 | 425 | 429 => FailureKind::Outage,
            400..=500 => FailureKind::Unclear,
            _ => FailureKind::Outage,
        };
        if let Some(pause) = asked.and_then(|value| retry_after(value.to_str().ok()?)) {
            *self.not_before.lock() = Instant::now() + pause.min(MAX_RETRY_AFTER);
        }
        let cause = format!("the application answered {status}");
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
