//! Hands uploads on: the journal's followers, on a small runtime of their own that exists only if
//! one of them is configured.
//!
//! The shipper comes first. The webhook acts on an event once the shipper's durable cursor has
//! passed it, so no crash can make it early. The spool frees a file once the bucket has it.

mod dead_letters;
mod flags;
mod mirror;
mod retry;
mod runtime;
mod s3;
mod set_aside;
mod ship;
mod spool;
mod subscription;
mod upkeep;
mod webhook;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use forebay_engine::Server;
use tokio::runtime::Runtime;
use tokio::sync::SetOnce;
use tokio::task::JoinSet;

pub(crate) use flags::{FollowFlags, StoreSettings, Template};
pub(crate) use set_aside::SetAsidePaths;
pub(crate) use spool::{FileLocation, PinGuard, Spool};

use crate::observe::exposition::Exposition;
use crate::outbound::Signer;
use flags::Targets;
use ship::Shipper;
use subscription::Subscription;
use upkeep::Upkeep;
use webhook::Webhook;

/// Followers that have yet to be started.
pub(crate) struct Prepared {
    targets: Targets,
    runtime: Runtime,
    pub(crate) followers: FollowersCell,
}

/// The followers need the running server, whose handler needs them: the first requests wait.
pub(crate) type FollowersCell = Arc<SetOnce<Followers>>;

pub(crate) struct Followers {
    subscriptions: Vec<Arc<Subscription>>,
    webhook: Option<Arc<Webhook>>,
    shipper: Option<Arc<Shipper>>,
    pub(crate) spool: Option<Arc<Spool>>,
}

pub(crate) struct Running {
    runtime: Runtime,
    subscriptions: Vec<Arc<Subscription>>,
    died: Arc<SetOnce<()>>,
}

impl Prepared {
    /// `None` if nothing is to follow the journal.
    pub(crate) fn new(
        flags: &FollowFlags,
        store: &StoreSettings<'_>,
        signer: Signer,
    ) -> anyhow::Result<Option<Self>> {
        let Some(targets) = Targets::new(flags, store, signer)? else {
            return Ok(None);
        };
        let runtime =
            runtime::start(targets.count()).context("cannot start the followers' threads")?;
        Ok(Some(Self {
            targets,
            runtime,
            followers: Arc::default(),
        }))
    }

    pub(crate) fn start(self, server: &Server, dir: &Path) -> anyhow::Result<Running> {
        let runtime = self.runtime;
        let entered = runtime.enter();
        let (state, mut subscriptions, mut tasks) = (dir.join("state"), Vec::new(), JoinSet::new());
        let mut subscription = |name| {
            let subscription = Arc::new(Subscription::new(server, name)?);
            subscriptions.push(Arc::clone(&subscription));
            anyhow::Ok(subscription)
        };
        let (mut shipper, mut spool, mut webhook) = (None, None, None);
        if let Some(bucket) = self.targets.bucket {
            let shipper = shipper.insert(Shipper::new(
                subscription("ship")?,
                bucket,
                self.targets.spool,
                &state,
            ));
            tasks.spawn(Arc::clone(shipper).run());
            if self.targets.spool {
                let node = std::fs::read_to_string(state.join("node"))
                    .map_err(|error| anyhow::anyhow!("cannot read state/node: {error}"))?;
                let spool = spool.insert(Spool::new(
                    subscription("spool")?,
                    Arc::clone(shipper),
                    node.trim(),
                ));
                tasks.spawn(Arc::clone(spool).run());
            }
            let (shipper, spool) = (Arc::clone(shipper), spool.clone());
            tasks.spawn(Upkeep { shipper, spool }.run());
        }
        if let Some(endpoint) = self.targets.endpoint {
            let made = Webhook::new(subscription("webhook")?, endpoint, shipper.clone(), &state);
            tasks.spawn(Arc::clone(webhook.insert(made)).run());
        }
        for subscription in &subscriptions {
            tasks.spawn(Arc::clone(subscription).save_cursor_on_change());
        }
        let (stopper, died) = (server.stopper(), Arc::new(SetOnce::new()));
        let dying = Arc::clone(&died);
        runtime.spawn(async move {
            tasks.join_next().await;
            let _ = dying.set(());
            stopper.stop(Duration::ZERO);
        });
        let _ = self.followers.set(Followers {
            subscriptions: subscriptions.clone(),
            webhook,
            shipper,
            spool,
        });
        drop(entered);
        Ok(Running {
            runtime,
            subscriptions,
            died,
        })
    }
}

impl Running {
    /// Work in progress is dropped, and taken up again at the next start.
    pub(crate) fn stop(self) -> anyhow::Result<()> {
        let died = self.died.initialized();
        self.runtime.shutdown_background();
        self.subscriptions
            .iter()
            .for_each(|subscription| subscription.save_now());
        if died {
            bail!("a follower of the journal died, so the server was stopped");
        }
        Ok(())
    }
}

impl Followers {
    pub(crate) fn write_metrics(&self, out: &mut Exposition) {
        let each = |value: fn(&Subscription) -> u64| {
            let subscriptions = self.subscriptions.iter();
            subscriptions.map(move |subscription| (subscription.name, value(subscription)))
        };
        out.gauges(
            "follower_lag_events",
            "Journal events that a follower has yet to deal with.",
            "follower",
            each(|subscription| subscription.follower.lag()),
        );
        out.counters(
            "follower_failures_total",
            "A follower's attempts that failed.",
            "follower",
            each(Subscription::failures),
        );
        if let Some(webhook) = &self.webhook {
            webhook.write_metrics(out);
        }
        if let Some(shipper) = &self.shipper {
            shipper.write_metrics(out);
        }
        if let Some(spool) = &self.spool {
            spool.write_metrics(out);
        }
    }
}
