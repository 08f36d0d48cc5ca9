//! A server's settings.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::time::Duration;

use super::Server;
use crate::api::{IsTrusted, Settings};
use crate::field::{SECRET_FIELDS, SecretFields};
use crate::form::Limits;
use crate::io::{Seam, descriptor_limit};
use crate::{Backend, Checksum, Http2, NameTemplate, RawPath, StorePath, Tls};

/// The settings of a [`Server`] that has not started yet.
#[must_use]
pub struct Builder {
    pub(super) dir: Option<PathBuf>,
    pub(super) address: SocketAddr,
    pub(super) workers: usize,
    pub(super) sync: bool,
    pub(super) is_spool: bool,
    pub(super) journal_retention: Option<Duration>,
    pub(super) live_folders: Vec<Option<StorePath>>,
    pub(super) backend: Option<Backend>,
    pub(super) memory_limit: Option<usize>,
    pub(super) is_trusted: Option<IsTrusted>,
    pub(super) connections_per_client: Option<usize>,
    pub(super) tls: Option<Tls>,
    pub(super) settings: Settings,
    pub(crate) seam: Seam,
}

impl Server {
    /// Begins a server whose store is in `dir`, which is made if it is missing.
    pub fn builder(dir: impl Into<PathBuf>) -> Builder {
        Builder::new(Some(dir.into()))
    }

    /// Begins a server that never touches the disk, for a handler that sends files to memory or to
    /// its own sinks. Files meant for the store are counted and **thrown away**, and receipts have
    /// the event `discarded`.
    pub fn without_store() -> Builder {
        Builder::new(None)
    }
}

impl Builder {
    fn new(dir: Option<PathBuf>) -> Self {
        Self {
            dir,
            address: (Ipv4Addr::LOCALHOST, 8080).into(),
            workers: std::thread::available_parallelism().map_or(1, usize::from),
            sync: true,
            is_spool: false,
            journal_retention: None,
            live_folders: Vec::new(),
            backend: None,
            memory_limit: None,
            is_trusted: None,
            connections_per_client: None,
            tls: None,
            settings: Settings {
                limits: Limits::default(),
                checksums: Vec::new(),
                secret_fields: SecretFields::new(SECRET_FIELDS.split(',')),
                name_template: NameTemplate::default(),
                files_url: "/files/".into(),
                resumable_url: "/resumable/".into(),
                resumable_expiry: Duration::from_secs(24 * 3600),
                raw_path: RawPath::Auto,
                http2: Http2::default(),
                inflate: false,
                idle_timeout: Duration::from_secs(60),
                head_timeout: Duration::from_secs(30),
                min_rate: 256,
                memory_budget: 32 << 20,
                min_free_space: 4 << 20,
                max_connections: (descriptor_limit() / 4 * 3).min(20_000) as usize,
            },
            seam: Seam::default(),
        }
    }

    /// The address to listen on. The default is `127.0.0.1:8080`, and port 0 picks a free one.
    pub fn listen(self, address: SocketAddr) -> Self {
        Self { address, ..self }
    }

    /// The number of worker threads, at least 1. The default is one for each usable core, within
    /// a container's CPU limit.
    pub fn workers(mut self, workers: usize) -> Self {
        self.workers = workers.max(1);
        self
    }

    /// Whether an upload is synced to disk before it is acknowledged, which is the default.
    /// Without, it survives the death of the process but not a power cut.
    pub fn sync(self, sync: bool) -> Self {
        Self { sync, ..self }
    }

    /// Whether files live on elsewhere once a follower has [freed](crate::Follower::free) them.
    /// [`Action::delete`](crate::Action::delete) then writes its event even if the store has no
    /// such file, and a 404 is the handler's to give. The default is no.
    pub fn spool(self, is_spool: bool) -> Self {
        Self { is_spool, ..self }
    }

    /// Drops journal segments whose last event is older than `age`, once every
    /// [`Follower`](crate::Follower) that has a cursor, running or not, has confirmed them. An
    /// event goes when it is between one and about two `age`s old. By default all are kept.
    pub fn journal_retention(mut self, age: Duration) -> Self {
        self.journal_retention = Some(age);
        self
    }

    /// Adds a folder for live media, where `None` is the whole store. Below it, a
    /// [download](crate::Action::download) of a file that is arriving, and has no stored version,
    /// follows it as it comes, and a deletion removes the folders that it empties.
    pub fn live_folder(mut self, folder: Option<StorePath>) -> Self {
        self.live_folders.push(folder);
        self
    }

    /// Insists on one back end. By default io_uring is used, or the portable one, with a
    /// [notice](Server::notices), where that is refused.
    pub fn backend(mut self, backend: Backend) -> Self {
        self.backend = Some(backend);
        self
    }

    /// Serves HTTPS in place of HTTP.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Whether to speak HTTP/2. The default is [`Http2::Accept`]. Hooks see its requests as they
    /// see HTTP/1.1's, with headers' names in lower case.
    pub fn http2(mut self, http2: Http2) -> Self {
        self.settings.http2 = http2;
        self
    }

    /// The sizes, counts and types that bodies must keep to.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.settings.limits = limits;
        self
    }

    /// The checksums to compute for every file. The default is none.
    pub fn checksums(mut self, checksums: impl IntoIterator<Item = Checksum>) -> Self {
        self.settings.checksums = checksums.into_iter().collect();
        self
    }

    /// A field whose name contains one of these words, in any letter case, is a secret. Hooks see its
    /// value, but its JSON has none, and so nor has the journal. The default is the server's.
    pub fn secret_fields(mut self, words: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.settings.secret_fields = SecretFields::new(words);
        self
    }

    /// Where files go that neither the client nor the handler gives a path.
    pub fn name_template(mut self, template: NameTemplate) -> Self {
        self.settings.name_template = template;
        self
    }

    /// What comes before a file's percent-encoded path in its receipt's `url`. The default is
    /// `/files/`.
    pub fn files_url(mut self, url: impl Into<String>) -> Self {
        self.settings.files_url = url.into();
        self
    }

    /// What comes before a resumable upload's id in its URL. The default is `/resumable/`.
    pub fn resumable_url(mut self, url: impl Into<String>) -> Self {
        self.settings.resumable_url = url.into();
        self
    }

    /// How long a resumable upload is kept after its last bytes came. An unfinished one is then
    /// removed, and a finished one's URL ends, while its file stays. The default is 24 hours.
    pub fn resumable_expiry(mut self, expiry: Duration) -> Self {
        self.settings.resumable_expiry = expiry;
        self
    }

    /// How raw bodies get from socket to file.
    pub fn raw_path(mut self, raw_path: RawPath) -> Self {
        self.settings.raw_path = raw_path;
        self
    }

    /// Whether a body with `Content-Encoding: gzip` is inflated. The default is not to.
    pub fn inflate(mut self, inflate: bool) -> Self {
        self.settings.inflate = inflate;
        self
    }

    /// How long a client may send nothing, or take nothing of a reply. The default is 60 s.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings.idle_timeout = timeout;
        self
    }

    /// How long a request head may take from its first byte, and never longer than the idle
    /// timeout. The default is 30 s.
    pub fn head_timeout(mut self, timeout: Duration) -> Self {
        self.settings.head_timeout = timeout;
        self
    }

    /// The bytes a second that a body or a reply must average. A client may fall behind that rate
    /// by as much as the idle timeout. The default is 256, and 0 sets no minimum.
    pub fn min_rate(mut self, bytes_per_second: u64) -> Self {
        self.settings.min_rate = bytes_per_second;
        self
    }

    /// The disk space that uploads must leave free, or get 507. The default of 4 MiB keeps room
    /// for the journal, so that files can still be deleted.
    pub fn min_free_space(mut self, bytes: u64) -> Self {
        self.settings.min_free_space = bytes;
        self
    }

    /// The memory that each worker may use for large heads, fields, receipts and files kept in
    /// memory, with 503 beyond it. Fields and receipts count twice, since they are also held as
    /// JSON. The default is 32 MiB.
    pub fn memory_budget(mut self, bytes: usize) -> Self {
        self.settings.memory_budget = bytes;
        self
    }

    /// The memory that buffers, sockets and requests are sized to fit in; docs/limits.md has the
    /// shares. The default is the limit of the process's control group, or the machine's memory.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.memory_limit = Some(bytes);
        self
    }

    /// The most open connections, with 503 beyond it. The default is 20,000, or three quarters of
    /// the process's descriptor limit if that is less.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.settings.max_connections = connections;
        self
    }

    /// The most connections that one address, or one IPv6 /64, may have, with 429 beyond it. Behind
    /// a [trusted proxy](Self::trusted_proxies) its requests in progress count. The default is no limit.
    pub fn max_connections_per_client(mut self, connections: usize) -> Self {
        self.connections_per_client = Some(connections);
        self
    }

    /// Says which addresses are proxies whose `Forwarded` or `X-Forwarded-For` gives the
    /// [client's](crate::Request::client). By default none is.
    pub fn trusted_proxies(
        mut self,
        is_trusted: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_trusted = Some(AssertUnwindSafe(Box::new(is_trusted)));
        self
    }
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Builder")
            .field("dir", &self.dir)
            .field("address", &self.address)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
