//! The flags of `forebay serve`, and the engine's settings that they stand for.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{ArgAction, ArgMatches, Args};
use forebay_engine::form::{Limits, OnReject};
use forebay_engine::programs::SECRET_FIELDS;
use forebay_engine::{Backend, Builder, Checksum, Http2, NameTemplate, RawPath, Server};

use super::limits::LimitFlags;
use super::media::MediaFlags;
use super::web::WebFlags;
use crate::access::AccessFlags;
use crate::application::ApplicationFlags;
use crate::follow::FollowFlags;
use crate::observe::lines::Format;
use crate::routes::Filters;
use crate::settings::{OneOf, listen_address, lists, units};

const SWITCH: OneOf<bool> = OneOf(&[("on", true), ("off", false)]);
const IO: OneOf<ForcedBackend> = OneOf(&[
    ("auto", None),
    ("uring", Some(Backend::Uring)),
    ("portable", Some(Backend::Portable)),
]);
const HTTP2: OneOf<Http2> = OneOf(&[
    ("off", Http2::Off),
    ("accept", Http2::Accept),
    ("prefer", Http2::Prefer),
]);
const RAW_PATH: OneOf<RawPath> = OneOf(&[
    ("auto", RawPath::Auto),
    ("splice", RawPath::Splice),
    ("buffers", RawPath::Buffers),
]);
const ON_REJECT: OneOf<OnReject> = OneOf(&[("fail", OnReject::Fail), ("skip", OnReject::Skip)]);

/// Under its own name, clap would take the `Option` to mean that the flag may be absent.
type ForcedBackend = Option<Backend>;

#[derive(Args)]
pub(crate) struct ServeFlags {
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
    #[arg(long, value_parser = SWITCH, action = ArgAction::Set, default_value = "on")]
    pub(crate) sync: bool,
    /// The I/O back end; auto is portable where io_uring is refused
    #[arg(long, value_parser = IO, default_value = "auto")]
    io: ForcedBackend,
    /// Whether to speak HTTP/2; accept picks HTTP/1.1 for a TLS client that offers both
    #[arg(long, value_parser = HTTP2, default_value = "accept")]
    http2: Http2,
    /// How raw bodies get from socket to file
    #[arg(long, value_parser = RAW_PATH, default_value = "auto")]
    pub(crate) raw_path: RawPath,
    /// Read and count uploads but store nothing, as a target for load tests
    #[arg(long)]
    pub(crate) discard: bool,
    /// The form of the line on stderr for each request; with off, only trouble is logged
    #[arg(long, value_enum, default_value = "text")]
    pub(crate) log: Format,
    /// How long uploads may go on after SIGTERM
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = units::time)]
    pub(crate) shutdown_grace: Duration,

    /// Where posted files go, from {date} {time} {year} {month} {day} {hour} {minute} {id} {name}
    /// {stem} {ext} {path} {field}
    #[arg(
        long,
        value_name = "TEMPLATE",
        default_value = "{date}/{time}/{id}-{name}",
        value_parser = |text: &str| text.parse::<NameTemplate>().map(|_| text.to_owned())
    )]
    pub(crate) name_template: String,
    /// Checksums for each file's receipt: crc32, crc32c, crc64nvme, md5, sha1, sha256, sha512
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        value_parser = |text: &str| text.trim().parse::<Checksum>()
    )]
    checksum: Vec<Checksum>,
    /// Fields and metadata whose names contain one of these have no value in receipts and the journal
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = SECRET_FIELDS)]
    secret_fields: Vec<String>,
    /// Inflate gzip bodies, up to 200 times their size beyond 16 MiB
    #[arg(long)]
    inflate: bool,
    /// The charset of names and fields that are not UTF-8 and declare none
    #[arg(long, value_name = "NAME", default_value = "windows-1252")]
    default_charset: String,
    /// Allow only these types, such as video/*, judged by content and label
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    allow_type: Vec<String>,
    /// Allow only these extensions, such as jpg, judged by content and name
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        value_parser = lists::extension
    )]
    allow_ext: Vec<String>,
    /// What a file that is too large or not allowed does to the rest of its form
    #[arg(long, value_parser = ON_REJECT, default_value = "fail")]
    on_reject: OnReject,
    /// Store each piece from an uploader such as Dropzone as a file, for an application that joins them
    #[arg(long)]
    pub(crate) allow_pieces: bool,
    /// How long a resumable upload is kept after its last bytes came
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = units::positive_time)]
    resumable_expiry: Duration,

    #[command(flatten)]
    pub(crate) media: MediaFlags,
    #[command(flatten)]
    pub(super) limits: LimitFlags,
    #[command(flatten)]
    pub(crate) access: AccessFlags,
    #[command(flatten)]
    pub(crate) application: ApplicationFlags,
    #[command(flatten)]
    pub(crate) web: WebFlags,
    #[command(flatten)]
    pub(crate) follow: FollowFlags,
}

impl ServeFlags {
    pub(crate) fn builder(&self) -> anyhow::Result<Builder> {
        let mut builder = if self.discard {
            Server::without_store()
        } else {
            Server::builder(&self.dir)
        }
        .listen(self.listen)
        .sync(self.sync)
        .raw_path(self.raw_path)
        .http2(self.http2)
        .name_template(self.name_template.parse()?)
        .spool(self.follow.spool)
        .checksums(self.checksum.iter().copied())
        .secret_fields(&self.secret_fields)
        .inflate(self.inflate)
        .resumable_expiry(self.resumable_expiry)
        .limits(self.form_limits()?);
        builder = self.limits.apply(builder);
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
        let proxies = self.web.trusted_proxy.clone();
        if !proxies.is_empty() {
            builder = builder.trusted_proxies(move |address| {
                proxies.iter().any(|network| network.contains(&address))
            });
        }
        Ok(self.io.into_iter().fold(builder, Builder::backend))
    }

    /// Notes on settings that may be meant, but more likely refuse uploads by mistake.
    pub(crate) fn likely_slips(&self) -> impl Iterator<Item = String> {
        let types = self
            .allow_type
            .iter()
            .filter(|item| lists::is_unregistered_type(item));
        types
            .map(|item| format!("--allow-type {item} is no registered kind of type, as image/* is"))
            .chain(self.limits.zeros())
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

    /// The banner's lines about what is switched on, each a label and its text.
    pub(super) fn describe(
        &self,
        given: &ArgMatches,
    ) -> impl Iterator<Item = (&'static str, String)> {
        let Filters { types, extensions } = self.filters();
        let filters = [("allow-type", types), ("allow-ext", extensions)]
            .into_iter()
            .filter(|(_, list)| !list.is_empty())
            .map(|(flag, list)| format!("{flag} {}", list.join(",").escape_debug()));
        let mut limits = LimitFlags::changed(given);
        limits.extend(filters);
        let limits = (!limits.is_empty()).then(|| ("limits", limits.join("; ")));
        (self.application.describe().into_iter())
            .chain(self.web.describe())
            .chain(limits)
            .chain(self.media.describe())
            .chain(self.follow.describe())
    }

    fn form_limits(&self) -> anyhow::Result<Limits> {
        let Filters { extensions, .. } = self.filters();
        ensure!(
            self.allow_ext.is_empty() || !extensions.is_empty(),
            "--allow-ext is empty, and would refuse every file; to allow all, leave it out"
        );
        self.limits
            .of_forms()
            .on_reject(self.on_reject)
            .allow_extensions(extensions)
            .allow_types(&self.allow_type)
            .context("--allow-type")?
            .default_charset(&self.default_charset)
            .context("--default-charset")
    }
}
