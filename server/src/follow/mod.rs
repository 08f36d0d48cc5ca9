//! Hands uploads on: the journal's followers, on a small runtime of their own that exists only if
//! one of them is configured.
//!
//! The shipper comes first. The webhook and the spool's freer each act on an event only once the
//! shipper's durable cursor has passed it, so no crash can make either of them early.

mod backoff;
mod blocking;
mod client;
mod flags;
mod ship;
mod spool;
mod track;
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
pub(crate) use spool::{Hold, Place, Spool};

use crate::observe::exposition::Exposition;
use flags::Targets;
use ship::Shipper;
use track::Track;
use webhook::Webhook;

const THREADS: usize = 2;

/// Followers that have yet to be started.
pub(crate) struct Plan {
    targets: Targets,
    pub(crate) followers: Late,
}

/// The followers need the running server, whose handler needs them: the first requests wait.
pub(crate) type Late = Arc<SetOnce<Followers>>;

pub(crate) struct Followers {
    tracks: Vec<Arc<Track>>,
    webhook: Option<Arc<Webhook>>,
    shipper: Option<Arc<Shipper>>,
    pub(crate) spool: Option<Arc<Spool>>,
}

pub(crate) struct Running {
    runtime: Runtime,
    tracks: Vec<Arc<Track>>,
    died: Arc<SetOnce<()>>,
}

impl Plan {
    /// `None` if nothing is to follow the journal.
    pub(crate) fn new(
        flags: &FollowFlags,
        store: &StoreSettings<'_>,
    ) -> anyhow::Result<Option<Self>> {
        Ok(Targets::new(flags, store)?.map(|targets| Self {
            targets,
            followers: Arc::default(),
        }))
    }

    pub(crate) fn start(self, server: &Server, dir: &Path) -> anyhow::Result<Running> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(THREADS)
            .thread_name("forebay-follow")
            .enable_all()
            .build()
            .context("cannot start the followers' threads")?;
        let entered = runtime.enter();
        let (state, mut tracks, mut tasks) = (dir.join("state"), Vec::new(), JoinSet::new());
        let mut track = |name| {
            let track = Arc::new(Track::new(server, name)?);
            tracks.push(Arc::clone(&track));
            anyhow::Ok(track)
        };
        let (mut shipper, mut spool, mut webhook) = (None, None, None);
        if let Some(bucket) = self.targets.bucket {
            let shipper = shipper.insert(Shipper::new(track("ship")?, bucket, &state)?);
            tasks.spawn(Arc::clone(shipper).run());
            if self.targets.spool {
                let spool = spool.insert(Spool::new(track("spool")?, Arc::clone(shipper)));
                tasks.spawn(Arc::clone(spool).run());
            }
        }
        if let Some(endpoint) = self.targets.endpoint {
            let made = Webhook::new(track("webhook")?, endpoint, shipper.clone(), &state)?;
            tasks.spawn(Arc::clone(webhook.insert(made)).run());
        }
        for track in &tracks {
            tasks.spawn(Arc::clone(track).keep_cursor());
        }
        let (stopper, died) = (server.stopper(), Arc::new(SetOnce::new()));
        let dying = Arc::clone(&died);
        runtime.spawn(async move {
            tasks.join_next().await;
            let _ = dying.set(());
            stopper.stop(Duration::ZERO);
        });
        let _ = self.followers.set(Followers {
            tracks: tracks.clone(),
            webhook,
            shipper,
            spool,
        });
        drop(entered);
        Ok(Running {
            runtime,
            tracks,
            died,
        })
    }
}

impl Running {
    /// Work in progress is dropped, and taken up again at the next start.
    pub(crate) fn stop(self) -> anyhow::Result<()> {
        let died = self.died.initialized();
        self.runtime.shutdown_background();
        self.tracks.iter().for_each(|track| track.save_now());
        if died {
            bail!("a follower of the journal died, so the server was stopped");
        }
        Ok(())
    }
}

impl Followers {
    pub(crate) fn measure(&self, out: &mut Exposition) {
        let each = |value: fn(&Track) -> u64| {
            let label = |track: &Track| format!(r#"{{follower="{}"}}"#, track.name);
            let tracks = self.tracks.iter();
            tracks.map(move |track| (label(track), value(track)))
        };
        out.family(
            "follower_lag_events",
            "gauge",
            "Journal events that a follower has yet to deal with.",
            each(|track| track.follower.lag()),
        );
        out.family(
            "follower_failures_total",
            "counter",
            "A follower's attempts that failed.",
            each(Track::failures),
        );
        if let Some(webhook) = &self.webhook {
            webhook.measure(out);
        }
        if let Some(shipper) = &self.shipper {
            shipper.measure(out);
        }
    }
}
