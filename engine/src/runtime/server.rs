//! The handle of a running server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use std::{fmt, io};

use tokio::sync::oneshot;
use tokio::sync::watch;

use super::Stats;
use super::unfinished::Unfinished;
use crate::api::Shared;
use crate::io::Abilities;
use crate::store::Store;
use crate::{Backend, Follower, Keep, StoreError};

/// A server could not start, or did not end well.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// The store could not be opened.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The address could not be bound.
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The address asked for.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// io_uring was insisted on, and cannot be used.
    #[error("io_uring cannot be used: {0}. {URING_ADVICE}")]
    Uring(io::Error),
    /// A thread or its runtime could not be made.
    #[error("cannot start a worker: {0}")]
    Worker(io::Error),
    /// One of the server's threads died, and the others were stopped.
    #[error("a thread of the server died, so the server was stopped")]
    Died,
    /// The time for stopping ran out before these requests' `complete` or `error` hooks had
    /// returned, and their clients got no reply. What they stored stays, and is in the journal.
    #[error("the server stopped before these requests had finished: {}", .requests.join(", "))]
    #[non_exhaustive]
    Unfinished {
        /// Each one's [`Request::id`](crate::Request::id), which is its receipt's too.
        requests: Vec<String>,
    },
}

pub(super) const URING_ADVICE: &str = "It needs Linux 5.15 or later, the sysctl kernel.io_uring_disabled at 0, \
    and in a container a seccomp profile that allows io_uring_setup, io_uring_enter and io_uring_register";

/// A running server. Dropping it stops the server at once.
///
/// ```no_run
/// let server = forebay_engine::Server::builder("uploads").start(())?;
/// println!("POST to http://{}/", server.local_addr());
/// server.wait()?;
/// # Ok::<(), forebay_engine::ServerError>(())
/// ```
#[must_use = "dropping the server stops it"]
pub struct Server {
    pub(super) address: SocketAddr,
    pub(super) backend: Backend,
    pub(super) abilities: Abilities,
    pub(super) notices: Vec<String>,
    pub(super) stopper: Stopper,
    /// Joins the other threads, and says whether all ended well.
    pub(super) supervisor: Option<JoinHandle<bool>>,
    /// Closed when the supervisor is about to end.
    pub(super) ended: oneshot::Receiver<()>,
    pub(super) unfinished: Arc<Unfinished>,
}

impl Server {
    /// The address that the server listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The back end in use.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// How bytes are read and written, as tried at start. It is for people, and its words may change.
    #[cfg(feature = "programs")]
    #[doc(hidden)]
    pub fn data_path(&self) -> String {
        let Abilities {
            fixed_reads,
            fixed_writes,
            alignment,
            ..
        } = self.abilities;
        let is_registered = self.stats().buffers_registered > 0;
        let reads = if fixed_reads && is_registered {
            "fixed reads"
        } else {
            "plain reads"
        };
        let writes = match (alignment, fixed_writes && is_registered) {
            _ if self.stopper.shared.store.is_none() => "no writes",
            (Some(_), true) => "direct writes from registered buffers",
            (Some(_), false) => "direct writes",
            (None, _) => "writes through the page cache",
        };
        match &self.stopper.shared.store {
            Some(store) => format!("{reads}, {writes}, {}", store.describe_syncs()),
            None => format!("{reads}, {writes}"),
        }
    }

    /// What the operator should know about this start, a line each: a slower path than was hoped
    /// for, or something that recovery could not mend. Later trouble is reported through `tracing`.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    /// Why a power cut would lose uploads although they are synced, as on tmpfs, where the mount shows that.
    #[cfg(feature = "programs")]
    #[doc(hidden)]
    pub fn why_volatile(&self) -> Option<&'static str> {
        self.stopper.shared.store.as_ref()?.why_volatile()
    }

    /// The server's counters.
    pub fn stats(&self) -> Stats {
        Stats::gather(&self.stopper.shared)
    }

    /// Starts or resumes the follower `name`, of 1 to 64 letters, digits, `-` and `_`. Its cursor
    /// is `state/NAME.cursor`, and a new one begins with the oldest event in the journal. It fails
    /// if that follower is running, or the server has no store.
    pub fn follow(&self, name: &str) -> io::Result<Follower> {
        self.store()?.follow(name)
    }

    /// Deletes the files that the server has stored as they reach their age, from now until it
    /// stops, each with an [event](crate::Receipt::is_expiry). A file stays while any follower has
    /// yet to confirm its event, so start new followers first. A later call replaces the rules.
    pub fn keep(&self, rules: Keep) -> io::Result<()> {
        self.store()?.keep(rules)
    }

    fn store(&self) -> io::Result<&Store> {
        let no_store = || io::Error::new(io::ErrorKind::Unsupported, "the server has no store");
        self.stopper.shared.store.as_deref().ok_or_else(no_store)
    }

    /// A handle that can stop the server from any thread.
    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Blocks until the server has stopped and closed its store.
    pub fn wait(mut self) -> Result<(), ServerError> {
        let Some(Ok(true)) = self.supervisor.take().map(JoinHandle::join) else {
            return Err(ServerError::Died);
        };
        match self.unfinished.take() {
            requests if requests.is_empty() => Ok(()),
            requests => Err(ServerError::Unfinished { requests }),
        }
    }

    /// [`wait`](Self::wait) for async code, on any runtime.
    pub async fn stopped(mut self) -> Result<(), ServerError> {
        let _ = (&mut self.ended).await;
        self.wait()
    }

    /// [`Stopper::stop`], and then [`wait`](Self::wait).
    pub fn shutdown(self, grace: Duration) -> Result<(), ServerError> {
        self.stopper.stop(grace);
        self.wait()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(supervisor) = self.supervisor.take() {
            self.stopper.stop(Duration::ZERO);
            let _ = supervisor.join();
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("address", &self.address)
            .field("backend", &self.backend)
            .finish_non_exhaustive()
    }
}

/// Stops a [`Server`].
#[derive(Clone)]
pub struct Stopper {
    pub(super) shared: Arc<Shared>,
    /// When requests in progress will be cut off.
    pub(super) deadline: watch::Sender<Option<Instant>>,
}

impl Stopper {
    /// Stops accepting connections and new uploads, and lets requests in progress finish for up to
    /// `grace`. Uploads that remain get 503 and leave nothing behind. A request that is already being
    /// committed, or is in its last hook, gets a second more, and is then dropped and named in
    /// [`ServerError::Unfinished`]. It returns at once, and a later call can shorten the time.
    pub fn stop(&self, grace: Duration) {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        let wanted = Instant::now() + grace.min(YEAR);
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.deadline.send_modify(|deadline| {
            *deadline = Some(deadline.map_or(wanted, |earlier| earlier.min(wanted)))
        });
    }
}

impl fmt::Debug for Stopper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stopper").finish_non_exhaustive()
    }
}
