//! Hands uploads on: the journal's followers, on a small runtime of their own that exists only if
//! one of them is configured.
//!
//! The shipper comes first. The webhook acts on an event once the shipper's durable cursor has
//! passed it, so no crash can make it early. The spool frees a file once the bucket has it.

mod dead_letters;
mod flags;
mod mirror;
mod retry;
mod s3;
mod set_aside;
mod ship;
mod spool;
mod state;
mod subscription;
mod webhook;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, ensure};
use forebay_engine::Server;
use futures_util::future::OptionFuture;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::SetOnce;
use tokio::task::JoinSet;

pub(crate) use flags::FollowFlags;
pub(crate) use set_aside::SetAsidePaths;
pub(crate) use spool::{FileLocation, PinGuard, Spool};

use crate::blocking::{check_room_for, reserve_threads};
use crate::observe::exposition::Exposition;
use crate::outbound::Signer;
use s3::Bucket;
use ship::Shipper;
use subscription::Subscription;
use webhook::{Endpoint, Webhook};

const WORKERS: usize = 2;

/// Followers that have yet to be started.
pub(crate) struct Prepared {
    endpoint: Option<Endpoint>,
    bucket: Option<Bucket>,
    is_spool: bool,
    runtime: Runtime,
    pub(crate) followers: FollowersCell,
}

/// The followers need the running server, whose handler needs them: the first requests wait.
pub(crate) type FollowersCell = Arc<SetOnce<Followers>>;

#[derive(Default)]
pub(crate) struct Followers {
    webhook: Option<Arc<Webhook>>,
    shipper: Option<Arc<Shipper>>,
    pub(crate) spool: Option<Arc<Spool>>,
    subscriptions: Vec<Arc<Subscription>>,
}

pub(crate) struct Running {
    runtime: Runtime,
    subscriptions: Vec<Arc<Subscription>>,
    died: Arc<SetOnce<()>>,
}

impl Prepared {
    /// `None` if nothing is to follow the journal. It must come before the engine's start, while
    /// nothing else in the process makes threads.
    pub(crate) fn new(flags: &FollowFlags, signer: Signer) -> anyhow::Result<Option<Self>> {
        if !flags.has_followers() {
            return Ok(None);
        }
        let (endpoint, bucket) = (flags.endpoint(signer)?, flags.bucket()?);
        let followers = [endpoint.is_some(), bucket.is_some(), flags.spool].map(usize::from);
        // Each follower keeps one thread waiting for the journal.
        let runtime = reserve_threads(followers.iter().sum::<usize>() + 1).and_then(|()| {
            check_room_for(WORKERS)?;
            let mut builder = Builder::new_multi_thread();
            builder
                .worker_threads(WORKERS)
                .thread_name("forebay-follow")
                .enable_all()
                .build()
        });
        Ok(Some(Self {
            endpoint,
            bucket,
            is_spool: flags.spool,
            runtime: runtime.context("cannot start the followers' threads")?,
            followers: Arc::default(),
        }))
    }

    /// A follower that dies stops the server.
    pub(crate) fn start(self, server: &Server, dir: &Path) -> anyhow::Result<Running> {
        let (runtime, state) = (self.runtime, &dir.join("state"));
        let (entered, mut all, mut tasks) = (runtime.enter(), Followers::default(), JoinSet::new());
        if let Some(bucket) = self.bucket {
            let shipper = Shipper::new(server, bucket, self.is_spool, state)?;
            all.subscriptions.push(Arc::clone(shipper.subscription()));
            tasks.spawn(Arc::clone(&shipper).run());
            if self.is_spool {
                let spool = all.spool.insert(Spool::new(server, &shipper, state)?);
                all.subscriptions.push(Arc::clone(&spool.subscription));
                tasks.spawn(Arc::clone(spool).run());
            }
            all.shipper = Some(Arc::clone(&shipper));
            let spool = all.spool.clone();
            tasks.spawn(async move {
                let free = |letter| {
                    OptionFuture::from(spool.as_ref().map(|spool| spool.free_replayed(letter)))
                };
                shipper.keep_up(free).await;
            });
        }
        if let Some(endpoint) = self.endpoint {
            let webhook = Webhook::new(server, endpoint, all.shipper.clone(), state)?;
            all.subscriptions.push(Arc::clone(&webhook.subscription));
            tasks.spawn(Arc::clone(all.webhook.insert(webhook)).run());
        }
        for subscription in &all.subscriptions {
            tasks.spawn(Arc::clone(subscription).save_cursor_on_change());
        }
        drop(entered);
        let (stopper, died) = (server.stopper(), Arc::new(SetOnce::new()));
        let dying = Arc::clone(&died);
        runtime.spawn(async move {
            // Each task runs for ever, unless it fails.
            tasks.join_next().await;
            let _ = dying.set(());
            stopper.stop(Duration::ZERO);
        });
        let subscriptions = all.subscriptions.clone();
        let _ = self.followers.set(all);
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
        for subscription in self.subscriptions {
            if let Err(error) = subscription.save_cursor() {
                tracing::warn!("{}: cannot save the cursor: {error}", subscription.name);
            }
        }
        ensure!(
            !died,
            "a follower of the journal died, so the server was stopped"
        );
        Ok(())
    }
}

impl Followers {
    pub(crate) fn write_metrics(&self, out: &mut Exposition) {
        let each = |value: fn(&Subscription) -> u64| {
            let subscriptions = self.subscriptions.iter();
            subscriptions.map(move |subscription| (subscription.name, value(subscription)))
        };
        out.labelled(
            "follower_lag_events",
            "Journal events that a follower has yet to deal with.",
            "follower",
            each(|subscription| subscription.follower.lag()),
        );
        out.labelled(
            "follower_failures_total",
            "A follower's attempts that failed.",
            "follower",
            each(|subscription| subscription.failures.load(Relaxed)),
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
