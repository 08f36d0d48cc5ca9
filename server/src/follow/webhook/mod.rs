//! Posts each event to the application, one at a time and at least once.
//!
//! An event is set aside only on evidence that the fault is its own: the application says so by
//! its status, or takes a later event and then still refuses this one.

mod endpoint;

use std::collections::{HashSet, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use forebay_engine::{Receipt, TimeConstant};
use serde::Deserialize;

pub(super) use endpoint::Endpoint;

use super::dead_letters::{DeadLetters, Tray, letter_name};
use super::retry::Backoff;
use super::ship::{Shipper, marked_receipt};
use super::subscription::Subscription;
use crate::observe::exposition::Exposition;
use endpoint::{Failure, FailureKind};

const REFUSED: &str = "webhook-refused";
const REPLAY: &str = "webhook-replay";
static REPLAY_INTERVAL: TimeConstant =
    TimeConstant::new("webhook_replay_interval", Duration::from_secs(1));
/// How far past a refused event another is looked for that the application takes.
const MAX_AHEAD: usize = 64;

pub(super) struct Webhook {
    subscription: Arc<Subscription>,
    endpoint: Endpoint,
    shipper: Option<Arc<Shipper>>,
    dead_letters: Arc<DeadLetters>,
}

impl Webhook {
    pub(super) fn new(
        subscription: Arc<Subscription>,
        endpoint: Endpoint,
        shipper: Option<Arc<Shipper>>,
        state: &Path,
    ) -> Arc<Self> {
        Arc::new(Self {
            subscription,
            endpoint,
            shipper,
            dead_letters: Arc::new(DeadLetters::open(state, "webhook")),
        })
    }

    pub(super) async fn run(self: Arc<Self>) {
        tokio::join!(self.follow(), self.replay());
    }

    async fn follow(&self) {
        let mut ahead = VecDeque::new();
        loop {
            let event = match ahead.pop_front() {
                Some(event) => Some(event),
                None => self.subscription.next(Duration::from_secs(1)).await,
            };
            if let Some(event) = event {
                self.deliver(&event, &mut ahead).await;
                self.subscription.finish(event.seq());
            }
        }
    }

    async fn deliver(&self, event: &Receipt, ahead: &mut VecDeque<Receipt>) {
        let body = self.body(event).await;
        let (mut backoff, mut refusals, mut others_pass) = (Backoff::default(), 0, false);
        while let Err(Failure { kind, cause }) = self.post(event.id(), &body).await {
            refusals += u32::from(kind != FailureKind::Outage);
            let spent = refusals.checked_sub(self.endpoint.refusals);
            others_pass = match (kind, spent) {
                (FailureKind::Outage, _) | (_, None) => false,
                (FailureKind::Unclear, Some(turn)) if !others_pass => {
                    self.takes_another(event, ahead, turn as usize).await
                }
                _ => return self.give_up(event, body, &cause).await,
            };
            if !others_pass {
                backoff.pause().await;
            }
        }
    }

    async fn body(&self, event: &Receipt) -> Bytes {
        let unshipped = match &self.shipper {
            Some(shipper) => shipper.outcome(event, &self.subscription).await,
            None => None,
        };
        marked_receipt(event, &unshipped.unwrap_or_default())
    }

    async fn post(&self, id: &str, body: &Bytes) -> Result<(), Failure> {
        self.endpoint.post(id, body).await.inspect_err(|failure| {
            self.subscription
                .note_failure(format_args!("cannot deliver {id}: {}", failure.cause));
        })
    }

    /// Tries one later event, the newest first and another each `turn`, and never one that would
    /// overtake a change to its own path. It is sent again when it is due.
    async fn takes_another(
        &self,
        event: &Receipt,
        ahead: &mut VecDeque<Receipt>,
        turn: usize,
    ) -> bool {
        while ahead.len() < MAX_AHEAD
            && let Some(later) = self.subscription.next(Duration::ZERO).await
        {
            ahead.push_back(later);
        }
        let mut named: HashSet<_> = event.files().iter().map(|file| file.path()).collect();
        let mut free = Vec::new();
        for later in ahead.iter() {
            let paths = later.files().iter().map(|file| file.path());
            if paths.fold(true, |is_free, path| named.insert(path) & is_free) {
                free.push(later);
            }
        }
        // With all of the window on its paths, the choice is to overtake or to block for ever.
        if free.is_empty() && ahead.len() == MAX_AHEAD {
            free.extend(ahead.iter());
        }
        match free.iter().rev().cycle().nth(turn % MAX_AHEAD) {
            Some(later) => self.post(later.id(), &self.body(later).await).await.is_ok(),
            None => false,
        }
    }

    async fn give_up(&self, event: &Receipt, body: Bytes, cause: &str) {
        let name = letter_name(event);
        let keep = || {
            self.dead_letters
                .set_aside(Tray::Refused, name.clone(), body.clone())
        };
        self.subscription.retry("set an event aside", keep).await;
        tracing::error!(
            "webhook: {cause}, so an event is set aside as state/{REFUSED}/{name}; move it to state/{REPLAY}/ to have it sent again"
        );
    }

    /// Runs beside the journal's events, so that a replay needs no quiet moment.
    async fn replay(&self) {
        let mut backoff = Backoff::default();
        loop {
            let began = Instant::now();
            match self.replay_all().await {
                Ok(true) => backoff = Backoff::default(),
                Ok(false) => backoff.pause().await,
                Err(error) => {
                    self.subscription
                        .note_failure(format_args!("cannot replay: {error}"));
                    backoff.pause().await;
                }
            }
            tokio::time::sleep_until((began + REPLAY_INTERVAL.get()).into()).await;
        }
    }

    /// False if an outage cut it short.
    async fn replay_all(&self) -> std::io::Result<bool> {
        #[derive(Deserialize)]
        struct Saved {
            id: String,
        }
        for name in self.dead_letters.replays().await? {
            let body = self.dead_letters.read_replay(name.clone());
            let body = Bytes::from(body.await.unwrap_or_default());
            let id = serde_json::from_slice(&body).map(|saved: Saved| saved.id);
            let refusal = match id {
                Ok(id) if id.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                    match self.post(&id, &body).await {
                        Err(failure) if failure.kind == FailureKind::Outage => return Ok(false),
                        result => result.err().map(|failure| failure.cause),
                    }
                }
                _ => Some("it cannot be read as an event".into()),
            };
            if let Some(cause) = &refusal {
                tracing::error!("webhook: {name:?} goes back to state/{REFUSED}/: {cause}");
            }
            self.dead_letters
                .end_replay(name, refusal.is_none())
                .await?;
        }
        Ok(true)
    }

    pub(super) fn write_metrics(&self, out: &mut Exposition) {
        out.gauge(
            "webhook_disabled",
            "1 if the application has answered 410, and is sent nothing until a restart.",
            u64::from(self.endpoint.is_gone()),
        );
        out.gauge(
            "webhook_refused_events",
            "Events that are set aside in state/webhook-refused.",
            self.dead_letters.count(Tray::Refused),
        );
    }
}
