//! What all requests of a server, and of one worker, have in common.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::clients::{AtLimit, Clients};
use super::problem::ProblemKind;
use crate::field::SecretFields;
use crate::form::Limits;
use crate::io::{Abilities, Counters, Http2, Io, Lane, Memory};
use crate::store::{Live, NameTemplate, Order, Store};
use crate::{Checksum, Problem};

/// A look at the disk's free space serves for this long, while it shows this much to spare.
const FREE_SPACE_LIFE: Duration = Duration::from_millis(200);
const AMPLE_SPACE: u64 = 1 << 30;

/// How a raw body that nothing has to read gets from socket to file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum RawPath {
    /// Whichever is cheaper for the body's size and the file system; docs/performance.md has the rule.
    #[default]
    Auto,
    /// Through a pipe and the page cache, without entering user space.
    Splice,
    /// Through the pool's buffers, as multipart files go.
    Buffers,
}

impl RawPath {
    pub(crate) fn splices(self, len: u64, abilities: Abilities) -> bool {
        abilities.splices
            && match self {
                Self::Auto => abilities.alignment.is_none() && len >= 256 << 10,
                Self::Splice => true,
                Self::Buffers => false,
            }
    }
}

/// The builder documents each of these.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) checksums: Vec<Checksum>,
    pub(crate) secret_fields: SecretFields,
    pub(crate) name_template: NameTemplate,
    pub(crate) files_url: String,
    pub(crate) resumable_url: String,
    pub(crate) resumable_expiry: Duration,
    pub(crate) raw_path: RawPath,
    pub(crate) http2: Http2,
    pub(crate) inflate: bool,
    pub(crate) idle_timeout: Duration,
    pub(crate) head_timeout: Duration,
    pub(crate) min_rate: u64,
    pub(crate) memory_budget: usize,
    pub(crate) min_free_space: u64,
    pub(crate) max_connections: usize,
}

pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) store: Option<Arc<Store>>,
    pub(crate) memory: Arc<Memory>,
    pub(crate) order: Arc<Order>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) live: Arc<Live>,
    /// Each worker's.
    pub(crate) counters: Vec<Arc<Counters>>,
    pub(crate) connections: AtomicUsize,
    /// Connections past the limit that wait for their 503.
    pub(crate) refusals: AtomicUsize,
    pub(crate) stopping: AtomicBool,
}

pub(crate) struct Context {
    pub(crate) io: Rc<Io>,
    pub(crate) shared: Arc<Shared>,
    /// Set when the grace time for stopping has run out.
    cut_off: watch::Sender<bool>,
    /// The disk's free space, and when it was asked for.
    free_space: Cell<Option<(u64, Instant)>>,
    /// What the `request` hook that is being polled has made its deadline. Its request is lent to
    /// it, so this is the only way to know.
    new_deadline: Cell<Option<Option<Instant>>>,
}

impl Context {
    pub(crate) fn new(io: Rc<Io>, shared: Arc<Shared>) -> Self {
        Self {
            io,
            shared,
            free_space: Cell::new(None),
            new_deadline: Cell::new(None),
            cut_off: watch::Sender::new(false),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// A builder method's name as a refusal should give it.
    pub(crate) fn setting(&self, method: &str) -> String {
        self.settings().limits.setting(method)
    }

    pub(crate) fn refuse_client(&self, AtLimit(limit): AtLimit) -> Problem {
        let setting = self.setting("max_connections_per_client");
        let detail = format!("this client has the {limit} connections allowed by {setting}");
        Problem::of(ProblemKind::TooManyClientConnections, detail)
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.shared.stopping.load(Ordering::Relaxed)
    }

    pub(crate) fn cut_off_requests(&self) {
        self.cut_off.send_replace(true);
    }

    /// Ends when `deadline` passes or the server will wait no longer.
    pub(crate) fn interruption(
        &self,
        deadline: Option<Instant>,
    ) -> impl Future<Output = Problem> + use<> {
        let mut cut_off = self.cut_off.subscribe();
        async move {
            tokio::select! {
                biased;
                _ = cut_off.wait_for(|&cut| cut) => shutting_down(),
                () = async { reach(deadline.unwrap_or_else(Instant::now)).await }, if deadline.is_some() => timed_out(),
            }
        }
    }

    /// Runs `work` until it ends or is [interrupted](Self::interruption).
    pub(crate) async fn bounded<T>(
        &self,
        deadline: Option<Instant>,
        work: impl Future<Output = Result<T, Problem>> + Unpin,
    ) -> Result<T, Problem> {
        tokio::select! {
            biased;
            result = work => result,
            problem = async { self.interruption(deadline).await } => Err(problem),
        }
    }

    pub(super) fn announce_deadline(&self, deadline: Option<Instant>) {
        self.new_deadline.set(Some(deadline));
    }

    /// As `bounded`, for the `request` hook, which sets its own deadline.
    pub(crate) async fn bounded_by_itself<T>(
        &self,
        mut hook: Pin<&mut impl Future<Output = Result<T, Problem>>>,
    ) -> Result<T, Problem> {
        let mut timer = None;
        let watched = poll_fn(|cx| {
            let result = hook.as_mut().poll(cx);
            if let Some(deadline) = self.new_deadline.take() {
                timer = deadline.map(|deadline| Box::pin(tokio::time::sleep_until(deadline)));
            }
            match (result, &mut timer) {
                // A hook that blocks gives the timer no chance.
                (Poll::Ready(Ok(_)), Some(timer)) if timer.deadline() <= Instant::now() => {
                    Poll::Ready(Err(timed_out()))
                }
                (Poll::Pending, Some(timer)) => timer.as_mut().poll(cx).map(|()| Err(timed_out())),
                (result, _) => result,
            }
        });
        self.bounded(None, pin!(watched)).await
    }

    /// Refuses to write `len` more bytes if that would leave too little room.
    pub(crate) async fn check_space(&self, len: u64) -> Result<(), Problem> {
        let reserve = self.settings().min_free_space;
        let needed = len.saturating_add(reserve);
        let is_ample = |(free, at): (u64, Instant)| {
            free.saturating_sub(needed) >= AMPLE_SPACE && at.elapsed() < FREE_SPACE_LIFE
        };
        let store = self.shared.store.as_ref();
        let Some(store) = store
            .filter(|_| !self.free_space.get().is_some_and(is_ample))
            .cloned()
        else {
            return Ok(());
        };
        // Requests that come meanwhile go by the last look, and need not each have one of their own.
        self.free_space
            .update(|last| last.map(|(free, _)| (free, Instant::now())));
        let free = self
            .io
            .blocking(Lane::Read, move || store.free_space())
            .await;
        let free = free.ok().flatten().unwrap_or(u64::MAX);
        self.free_space.set(Some((free, Instant::now())));
        if free < needed {
            let setting = self.setting("min_free_space");
            let detail = format!(
                "the server's disk has no room for the upload beside the {reserve} bytes kept free by {setting}"
            );
            return Err(Problem::of(ProblemKind::NoSpace, detail));
        }
        Ok(())
    }

    /// Requests that change the store are refused once the server is stopping.
    pub(crate) fn check_running(&self) -> Result<(), Problem> {
        if self.is_stopping() {
            Err(shutting_down())
        } else {
            Ok(())
        }
    }
}

/// Sleeps until `time`. A timer that is due fires only when the worker next waits, which a fast
/// body might put off, so this also reads the clock.
pub(crate) async fn reach(time: Instant) {
    let mut timer = pin!(tokio::time::sleep_until(time));
    poll_fn(|cx| match Instant::now() >= time {
        true => Poll::Ready(()),
        false => timer.as_mut().poll(cx),
    })
    .await;
}

fn timed_out() -> Problem {
    let detail = "the request took longer than the time allowed for it";
    Problem::of(ProblemKind::RequestTimeout, detail)
}

fn shutting_down() -> Problem {
    Problem::of(ProblemKind::ShuttingDown, "the server is shutting down")
}
