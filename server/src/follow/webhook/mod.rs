//! Posts each event to the application, one at a time and at least once.
//!
//! An event is set aside only on evidence that the fault is its own: the application says so by
//! its status, or takes a later event and then still refuses this one.

mod endpoint;

use std::collections::{HashSet, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use forebay_engine::{Receipt, Server};

pub(super) use endpoint::Endpoint;

use super::dead_letters::{DeadLetters, Replayed, Tray, letter_name};
use super::mirror::MarkedReceipt;
use super::retry::Streak;
use super::ship::Shipper;
use super::state::json;
use super::subscription::Subscription;
use crate::observe::exposition::Exposition;
use endpoint::{Failure, FailureKind};

/// How far past a refused event another is looked for that the application takes.
const MAX_AHEAD: usize = 64;

pub(super) struct Webhook {
    pub(super) subscription: Arc<Subscription>,
    endpoint: Endpoint,
    shipper: Option<Arc<Shipper>>,
    dead_letters: DeadLetters,
}

impl Webhook {
    pub(super) fn new(
        server: &Server,
        endpoint: Endpoint,
        shipper: Option<Arc<Shipper>>,
        state: &Path,
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            subscription: Arc::new(Subscription::new(server, "webhook")?),
            endpoint,
            shipper,
            dead_letters: DeadLetters::open(state, "webhook"),
        }))
    }

    pub(super) async fn run(self: Arc<Self>) {
        let replay = |letter| self.replay(letter);
        let replays = self
            .dead_letters
            .replay_for_ever(&self.subscription, 1, replay);
        tokio::join!(self.follow(), replays);
    }

    async fn follow(&self) {
        let mut ahead = VecDeque::new();
        loop {
            ahead.extend(self.subscription.next_events(Duration::from_secs(1)).await);
            while let Some(event) = ahead.pop_front() {
                self.deliver(&event, &mut ahead).await;
                self.subscription.finish(event.seq());
            }
        }
    }

    /// `ahead` has the later events that have been read.
    async fn deliver(&self, event: &Receipt, ahead: &mut VecDeque<Receipt>) {
        let body = self.body(event).await;
        let (mut streak, mut refusals, mut others_pass) = (Streak::default(), 0, false);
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
                streak.pause().await;
            }
        }
    }

    async fn body(&self, event: &Receipt) -> Bytes {
        let unshipped = match &self.shipper {
            Some(shipper) => shipper.outcome(event, &self.subscription).await,
            None => None,
        };
        json(&MarkedReceipt::new(event, unshipped.unwrap_or_default())).into()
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
            && let later = self.subscription.next_events(Duration::ZERO).await
            && !later.is_empty()
        {
            ahead.extend(later);
        }
        let mut named: HashSet<_> = event.files().iter().map(|file| file.path()).collect();
        let mut free = Vec::new();
        for later in ahead.iter().take(MAX_AHEAD) {
            let paths = later.files().iter().map(|file| file.path());
            if paths.fold(true, |is_free, path| named.insert(path) & is_free) {
                free.push(later);
            }
        }
        // If all of them would overtake, one must, or this event would hold up the rest for ever.
        if free.is_empty() && ahead.len() >= MAX_AHEAD {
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
                .set_aside(Tray::Refused, &name, body.clone())
        };
        self.subscription.retry("set an event aside", keep).await;
        tracing::error!(
            "webhook: {cause}, so an event is set aside as state/webhook-refused/{name}; move it to state/webhook-replay/ to have it sent again"
        );
    }

    /// It waits an outage out, so that the letters keep their order.
    async fn replay(&self, letter: Bytes) -> Replayed {
        let is_plain = |id: &&str| id.bytes().all(|byte| byte.is_ascii_alphanumeric());
        let receipt = MarkedReceipt::parse(&letter);
        let Some(id) = receipt.as_ref().map(|own| own.event.id()).filter(is_plain) else {
            return Replayed::unreadable();
        };
        let mut streak = Streak::default();
        while let Err(Failure { kind, cause }) = self.post(id, &letter).await {
            if kind != FailureKind::Outage {
                return Replayed::Refused(cause);
            }
            streak.pause().await;
        }
        Replayed::Taken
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
