//! The flags of `forebay serve`, and the engine's settings that they stand for.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use forebay_engine::form::{Limits, OnReject};
use forebay_engine::{Backend, Builder, Checksum, Http2, RawPath, Server, Tls};

use ipnet::IpNet;

use super::media::MediaFlags;
use crate::access::{AccessFlags, BaseUrl, parse_origin};
use crate::application::ApplicationFlags;
use crate::follow::{FollowFlags, StoreSettings, Template};
use crate::observe::log;
use crate::routes::Filters;
use crate::settings::{listen_address, lists, network, units};

const AFTER_HELP: &str = "\
Each flag is also a variable (FOREBAY_MAX_FILE_SIZE=2GiB) and a key in --config (max-file-size = \"2GiB\"). \
A flag outranks a variable, and that a key. Sizes and times take units (500MB, 2GiB, 30s), or are bytes and seconds.

Examples:
  forebay serve
  forebay serve --listen 0.0.0.0:8080 --anonymous create --max-file-size 2GiB
  forebay serve --listen 0.0.0.0:443 --tls-cert chain.pem --tls-key key.pem --token-file token";

#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Flags {
    /// The store's folder
    #[arg(long, default_value = "./forebay-data")]
    pub(crate) dir: PathBuf,
    /// The address to listen on; 8080 is this machine alone, :8080 every address, and port 0 a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = listen_address)]
    pub(crate) listen: SocketAddr,
    /// Worker threads [default: one for each usable core]
    #[arg(long, value_name = "N")]
    pub(crate) workers: Option<NonZeroUsize>,
    /// Sync an upload to disk before acknowledging it
    #[arg(long, value_enum, default_value = "on")]
    pub(crate) sync: Switch,
    /// The I/O back end; auto is portable where io_uring is refused
    #[arg(long, value_enum, default_value = "auto")]
    io: Io,
    /// Whether to speak HTTP/2; accept picks HTTP/1.1 for a TLS client that offers both
    #[arg(long, value_enum, default_value = "accept")]
    http2: Http2Mode,
    /// How raw bodies get from socket to file
    #[arg(long, value_enum, default_value = "auto")]
    pub(crate) raw_path: Raw,
    /// Read and count uploads but store nothing, as a target for load tests
    #[arg(long)]
    pub(crate) discard: bool,
    /// The form of the line on stderr for each request; with off, only trouble is logged
    #[arg(long, value_enum, default_value = "text")]
    pub(crate) log: log::Format,
    /// How long uploads may go on after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = units::time)]
    pub(crate) shutdown_grace: Duration,

    /// Where posted files go, from {date} {time} {year} {month} {day} {hour} {minute} {id} {name}
    /// {stem} {ext} {path} {field}
    #[arg(
        long,
        value_name = "TEMPLATE",
        default_value = "{date}/{time}/{id}-{name}",
        help_heading = "Uploads"
    )]
    pub(crate) name_template: Template,
    /// Checksums for each file's receipt: crc32c, md5, sha1, sha256, sha512
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        value_parser = |text: &str| text.trim().parse::<Checksum>(),
        help_heading = "Uploads"
    )]
    checksum: Vec<Checksum>,
    /// Inflate gzip bodies, up to 200 times their size beyond 16 MiB
    #[arg(long, help_heading = "Uploads")]
    inflate: bool,
    /// The charset of names and fields that are not UTF-8 and declare none
    #[arg(
        long,
        value_name = "NAME",
        default_value = "windows-1252",
        help_heading = "Uploads"
    )]
    default_charset: String,
    /// Allow only these types, such as video/*, judged by content and label
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        help_heading = "Uploads"
    )]
    allow_type: Vec<String>,
    /// Allow only these extensions, such as jpg, judged by content and name
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        value_parser = lists::extension,
        help_heading = "Uploads"
    )]
    allow_ext: Vec<String>,
    /// What a file that is too large or not allowed does to the rest of its form
    #[arg(long, value_enum, default_value = "fail", help_heading = "Uploads")]
    on_reject: Reject,
    /// Store each piece from an uploader such as Dropzone as a file, for an application that joins them
    #[arg(long, help_heading = "Uploads")]
    pub(crate) allow_pieces: bool,
    /// How long a tus upload is kept after its last bytes came
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = units::positive_time, help_heading = "Uploads")]
    resumable_expiry: Duration,

    #[command(flatten, next_help_heading = "Live media and old files")]
    pub(crate) media: MediaFlags,
    #[command(flatten, next_help_heading = "Limits")]
    limits: LimitFlags,
    #[command(
        flatten,
        next_help_heading = "Access (needed on any address but loopback)"
    )]
    pub(crate) access: AccessFlags,
    #[command(flatten, next_help_heading = "Your application")]
    pub(crate) application: ApplicationFlags,
    #[command(flatten, next_help_heading = "TLS, browsers and proxies")]
    pub(crate) web: WebFlags,
    #[command(flatten, next_help_heading = "Handing uploads on")]
    pub(crate) follow: FollowFlags,
}

#[derive(Args)]
pub(crate) struct WebFlags {
    /// Serve HTTPS with this PEM certificate chain; SIGHUP reads it and the key again
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Origins whose pages may use the server, such as https://app.example.com, or *
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_origin)]
    pub(crate) cors_origin: Vec<String>,
    /// Let those origins' pages send cookies; not with *
    #[arg(long)]
    pub(crate) cors_credentials: bool,
    /// Proxies whose Forwarded or X-Forwarded-For gives the client's address, such as 10.0.0.0/8
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    trusted_proxy: Vec<IpNet>,
    /// The URL at which clients reach the server, for the links in receipts
    #[arg(long, value_name = "URL", value_parser = BaseUrl::parse)]
    pub(crate) public_url: Option<BaseUrl>,
}

impl WebFlags {
    pub(crate) fn tls(&self) -> anyhow::Result<Option<Tls>> {
        match (&self.tls_cert, &self.tls_key) {
            (Some(certificate), Some(key)) => Ok(Some(Tls::from_pem_files(certificate, key)?)),
            (None, None) => Ok(None),
            _ => bail!("give both --tls-cert and --tls-key, or neither"),
        }
    }
}

#[derive(Args)]
struct LimitFlags {
    /// The largest request body
    #[arg(long, value_name = "SIZE", default_value = "1TiB", value_parser = units::upload_size)]
    max_request_size: u64,
    /// The largest file
    #[arg(long, value_name = "SIZE", default_value = "1TiB", value_parser = units::upload_size)]
    max_file_size: u64,
    /// The most parts in a request
    #[arg(long, value_name = "N", default_value = "20000")]
    max_parts: usize,
    /// The most files in a request
    #[arg(long, value_name = "N", default_value = "10000")]
    max_files: usize,
    /// The largest field
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = units::memory_size)]
    max_field_size: usize,
    /// The most bytes in all fields of a request
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = units::memory_size)]
    max_fields_size: usize,
    /// Each worker's memory for large heads, fields and receipts, with 503 beyond it
    /// [default: 32MiB, or more where the limits above need it]
    #[arg(long, value_name = "SIZE", value_parser = units::memory_size)]
    memory_budget: Option<usize>,
    /// The memory that buffers, sockets and requests are sized to fit in [default: the container's
    /// limit, or the machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = units::memory_size)]
    memory_limit: Option<usize>,
    /// How long a client may send nothing
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::positive_time)]
    idle_timeout: Duration,
    /// How long a request head may take, and never longer than --idle-timeout
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = units::positive_time)]
    head_timeout: Duration,
    /// The bytes a second that a body must average, with --idle-timeout as leeway; 0 for no minimum
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = units::rate)]
    min_rate: u64,
    /// The most open connections, with 503 beyond it [default: 20000, or three quarters of the
    /// descriptor limit]
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZeroUsize>,
    /// The most connections from one address or IPv6 /64, with 429 beyond it [default: no limit]
    #[arg(long, value_name = "N")]
    max_connections_per_client: Option<NonZeroUsize>,
    /// The disk space that uploads must leave free, or get 507
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = units::size)]
    min_free_space: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, ValueEnum)]
enum Io {
    Auto,
    Uring,
    Portable,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Raw {
    Auto,
    Splice,
    Buffers,
}

#[derive(Clone, Copy, ValueEnum)]
enum Http2Mode {
    Off,
    Accept,
    Prefer,
}

#[derive(Clone, Copy, ValueEnum)]
enum Reject {
    Fail,
    Skip,
}

impl Flags {
    pub(crate) fn builder(&self) -> anyhow::Result<Builder> {
        let limits = &self.limits;
        let mut builder = if self.discard {
            Server::without_store()
        } else {
            Server::builder(&self.dir)
        }
        .listen(self.listen)
        .sync(self.sync == Switch::On)
        .raw_path(match self.raw_path {
            Raw::Auto => RawPath::Auto,
            Raw::Splice => RawPath::Splice,
            Raw::Buffers => RawPath::Buffers,
        })
        .http2(match self.http2 {
            Http2Mode::Off => Http2::Off,
            Http2Mode::Accept => Http2::Accept,
            Http2Mode::Prefer => Http2::Prefer,
        })
        .name_template(self.name_template.parsed.clone())
        .spool(self.follow.spool)
        .checksums(self.checksum.iter().copied())
        .inflate(self.inflate)
        .resumable_expiry(self.resumable_expiry)
        .limits(self.form_limits()?)
        .memory_budget(
            limits
                .memory_budget
                .unwrap_or_else(|| limits.needed_memory()),
        )
        .idle_timeout(limits.idle_timeout)
        .head_timeout(limits.head_timeout)
        .min_rate(limits.min_rate)
        .min_free_space(limits.min_free_space);
        builder = self.media.add_live_folders(builder);
        if let Some(url) = &self.web.public_url {
            builder = builder
                .files_url(url.join("/files/"))
                .resumable_url(url.join(crate::routes::RESUMABLE));
        }
        if let Some(age) = self.follow.journal_retention {
            builder = builder.journal_retention(age);
        }
        if let Some(workers) = self.workers {
            builder = builder.workers(workers.get());
        }
        if let Some(bytes) = limits.memory_limit {
            builder = builder.memory_limit(bytes);
        }
        if let Some(connections) = limits.max_connections {
            builder = builder.max_connections(connections.get());
        }
        if let Some(connections) = limits.max_connections_per_client {
            builder = builder.max_connections_per_client(connections.get());
        }
        let proxies = self.web.trusted_proxy.clone();
        if !proxies.is_empty() {
            builder = builder.trusted_proxies(move |address| {
                proxies.iter().any(|network| network.contains(&address))
            });
        }
        Ok(match self.io {
            Io::Auto => builder,
            Io::Uring => builder.backend(Backend::Uring),
            Io::Portable => builder.backend(Backend::Portable),
        })
    }

    /// Notes on settings that may be meant, but more likely refuse uploads by mistake.
    pub(crate) fn likely_slips(&self) -> impl Iterator<Item = String> {
        let types = self
            .allow_type
            .iter()
            .filter(|item| lists::is_unregistered_type(item));
        types
            .map(|item| format!("--allow-type {item} is no registered kind of type, as image/* is"))
            .chain(self.zero_limits())
            .chain(self.proxy_slips())
    }

    fn proxy_slips(&self) -> Option<String> {
        let (proxies, is_limited) = (
            &self.web.trusted_proxy,
            self.limits.max_connections_per_client.is_some(),
        );
        if let Some(all) = proxies.iter().find(|network| network.prefix_len() == 0) {
            return Some(format!(
                "with --trusted-proxy {all}, any client can give any address as its own"
            ));
        }
        (is_limited && proxies.is_empty() && self.web.public_url.is_some()).then(|| {
            "behind a proxy, --max-connections-per-client counts all clients as one, unless --trusted-proxy names it".into()
        })
    }

    pub(crate) fn filters(&self) -> Filters {
        let items = |list: &[String]| {
            list.iter()
                .map(|item| item.trim().to_owned())
                .filter(|item| !item.is_empty())
                .collect()
        };
        Filters {
            types: items(&self.allow_type),
            extensions: items(&self.allow_ext),
        }
    }

    fn zero_limits(&self) -> impl Iterator<Item = String> {
        let limits = &self.limits;
        [
            ("max-parts", limits.max_parts, "every form"),
            ("max-files", limits.max_files, "every file"),
            (
                "max-field-size",
                limits.max_field_size,
                "every field that has a value",
            ),
            ("max-fields-size", limits.max_fields_size, "every field"),
            (
                "memory-budget",
                limits.memory_budget.unwrap_or(1),
                "every large head or form",
            ),
        ]
        .into_iter()
        .filter(|&(_, limit, _)| limit == 0)
        .map(|(flag, _, what)| format!("--{flag} 0 refuses {what}; it does not mean no limit"))
    }

    pub(crate) fn store_settings(&self) -> StoreSettings<'_> {
        StoreSettings {
            discard: self.discard,
            name_template: &self.name_template,
            max_file_size: self.limits.max_file_size,
        }
    }

    fn form_limits(&self) -> anyhow::Result<Limits> {
        let limits = &self.limits;
        let extensions: Vec<_> = self
            .allow_ext
            .iter()
            .filter(|item| !item.is_empty())
            .collect();
        ensure!(
            self.allow_ext.is_empty() || !extensions.is_empty(),
            "--allow-ext is empty, and would refuse every file; to allow all, leave it out"
        );
        Limits::default()
            .setting_prefix("--")
            .max_request_size(limits.max_request_size)
            .max_file_size(limits.max_file_size)
            .max_parts(limits.max_parts)
            .max_files(limits.max_files)
            .max_field_size(limits.max_field_size)
            .max_fields_size(limits.max_fields_size)
            .on_reject(match self.on_reject {
                Reject::Fail => OnReject::Fail,
                Reject::Skip => OnReject::Skip,
            })
            .allow_extensions(extensions)
            .allow_types(&self.allow_type)
            .context("--allow-type")?
            .default_charset(&self.default_charset)
            .context("--default-charset")
    }
}

impl LimitFlags {
    /// Enough for one request at its limits, so that raising a limit does not end in a 503.
    fn needed_memory(&self) -> usize {
        let entries = self
            .max_files
            .saturating_mul(1024)
            .saturating_add(self.max_parts.saturating_mul(128));
        self.max_fields_size
            .saturating_mul(2)
            .saturating_add(entries)
            .max(32 << 20)
    }
}
