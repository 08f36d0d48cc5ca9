//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use serde::Serialize;

use crate::judge::Requirement;
use crate::units::{self, SizeMix};

const EXAMPLES: &str = "\
Examples, with URL=http://127.0.0.1:8080/files/:
  forebay-load $URL -c 32 -z 10s --size 2MiB
  forebay-load $URL --mode raw -n 4 --size 1GiB --verify
  forebay-load $URL --rate 200 -z 1m --size 32KiB --report run.html
  forebay-load $URL --compare before.json --require 'p99<+10%'
  forebay-load $URL -c 4 --ramp 512 -z 5s --require 'p99<250ms'

Exit status: 0 if all is well; 1 if a requirement was missed, a check failed, or an upload failed \
and no --require on failures allows it; 2 if the run could not start; 130 if it was interrupted. \
A ramp exits with 1 only if no step held or a check failed.";

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    /// A multipart/form-data POST, as from a browser or `curl -F`
    Multipart,
    /// The file as the whole body of a PUT, as from `curl -T`
    Raw,
    /// A tus 1.0 creation, then PATCH
    Tus,
}

/// A load tester for HTTP upload servers.
#[derive(Debug, Parser)]
#[command(version, args_override_self = true, max_term_width = 80, after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Where to upload. {number} is the upload's number, {id} a word unique to it, {name} its file's
    /// name. A raw PUT to a URL that ends in / gets the name appended
    pub(crate) url: String,

    /// Connections, each with one upload at a time unless --streams is given
    #[arg(
        short,
        long,
        default_value = "8",
        value_name = "N",
        help_heading = "Load"
    )]
    pub(crate) connections: NonZeroUsize,
    /// Uploads at once on each connection, as far as the server allows; needs --http2
    #[arg(
        long,
        default_value = "1",
        value_name = "N",
        requires = "http2",
        help_heading = "Load"
    )]
    pub(crate) streams: NonZeroUsize,
    /// Stop after this many uploads [default: 200, unless -z is given]
    #[arg(short = 'n', long, value_name = "N", help_heading = "Load", value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) uploads: Option<u64>,
    /// Start no upload after this time, such as 30s
    #[arg(short = 'z', long, value_name = "TIME", help_heading = "Load", value_parser = units::parse_time)]
    pub(crate) duration: Option<Duration>,
    /// How long uploads may go on after -z before they count as failed
    #[arg(long, default_value = "30s", value_name = "TIME", help_heading = "Load", value_parser = units::parse_time)]
    pub(crate) grace: Duration,
    /// Uploads due each second; latency then counts from when each was due
    #[arg(short, long, value_name = "N", help_heading = "Load", value_parser = units::parse_rate)]
    pub(crate) rate: Option<f64>,
    /// Raise -c, or --rate if that is given, step by step up to this, until a step fails or misses
    /// a --require. Each step runs for -z or -n [default: 10s]
    #[arg(long, value_name = "TOP", help_heading = "Load", value_parser = units::parse_level)]
    pub(crate) ramp: Option<f64>,
    /// What each step of --ramp adds [default: it doubles the load]
    #[arg(long, value_name = "N", requires = "ramp", help_heading = "Load", value_parser = units::parse_level)]
    pub(crate) ramp_step: Option<f64>,
    /// Most bytes a second on each connection, such as 100KB
    #[arg(long, value_name = "SIZE", help_heading = "Load", value_parser = units::parse_positive_size)]
    pub(crate) bandwidth: Option<u64>,
    /// Share of uploads to break off midway, such as 10%
    #[arg(long, default_value = "0", value_name = "SHARE", help_heading = "Load", value_parser = units::parse_share)]
    pub(crate) abort: f64,
    /// Threads that send [default: one for each usable core]
    #[arg(long, value_name = "N", help_heading = "Load")]
    pub(crate) threads: Option<NonZeroUsize>,

    /// The kind of upload
    #[arg(long, value_enum, default_value = "multipart", help_heading = "Body")]
    pub(crate) mode: Mode,
    /// Size of generated files: one (2MiB), a range (1MB-5MB) or a weighted mix (32KiB:9,1GiB:1)
    #[arg(
        short,
        long,
        default_value = "1MiB",
        value_name = "SIZES",
        help_heading = "Body"
    )]
    pub(crate) size: SizeMix,
    /// Send this file, or those in this folder, in place of generated ones; repeat to take turns
    #[arg(
        short,
        long,
        value_name = "PATH",
        conflicts_with = "size",
        help_heading = "Body"
    )]
    pub(crate) file: Vec<PathBuf>,
    /// Files in each form
    #[arg(long, default_value = "1", value_name = "N", help_heading = "Body")]
    pub(crate) files: usize,
    /// A field to send before the files (with tus, as metadata); repeatable
    #[arg(short = 'F', long, value_name = "NAME=VALUE", help_heading = "Body")]
    pub(crate) field: Vec<String>,
    /// As -F, for a value that may start with @ or <
    #[arg(long, value_name = "NAME=VALUE", help_heading = "Body")]
    pub(crate) form_string: Vec<String>,
    /// Generated short fields to add to each form
    #[arg(long, default_value = "0", value_name = "N", help_heading = "Body")]
    pub(crate) fields: usize,
    /// The form field that the files belong to
    #[arg(
        long,
        default_value = "file",
        value_name = "NAME",
        help_heading = "Body"
    )]
    pub(crate) file_field: String,
    /// The files' media type
    #[arg(
        short = 'T',
        long,
        default_value = "application/octet-stream",
        value_name = "TYPE",
        help_heading = "Body"
    )]
    pub(crate) content_type: String,
    /// Use chunked transfer coding in place of Content-Length; with --http2, just send no length
    #[arg(long, help_heading = "Body")]
    pub(crate) chunked: bool,
    /// With tus, the bytes in each PATCH [default: all]; else in each chunk [default: 64KiB]
    #[arg(long, value_name = "SIZE", help_heading = "Body", value_parser = units::parse_positive_size)]
    pub(crate) chunk_size: Option<u64>,

    /// Use HTTP/2: by prior knowledge for http://, by ALPN for https://
    #[arg(long, help_heading = "Request")]
    pub(crate) http2: bool,
    /// The method [default: PUT for raw, else POST]
    #[arg(short, long, short_alias = 'X', help_heading = "Request")]
    pub(crate) method: Option<http::Method>,
    /// A header for every request; repeatable. Takes {number}, {id} and {name}
    #[arg(
        short = 'H',
        long,
        value_name = "NAME: VALUE",
        help_heading = "Request"
    )]
    pub(crate) header: Vec<String>,
    /// Basic credentials for every request
    #[arg(short, long, value_name = "USER:PASSWORD", help_heading = "Request")]
    pub(crate) user: Option<String>,
    /// Fail an upload when the server takes and sends nothing for this long
    #[arg(short, long, default_value = "60s", value_name = "TIME", help_heading = "Request", value_parser = units::parse_time)]
    pub(crate) timeout: Duration,
    /// Open a new connection for each request
    #[arg(long, help_heading = "Request")]
    pub(crate) no_keepalive: bool,
    /// TCP congestion control, such as cubic [default: the system's]
    #[arg(long, value_name = "NAME", help_heading = "Request")]
    pub(crate) congestion: Option<String>,
    /// Trust the certificates in this PEM file in place of the system's
    #[arg(long, value_name = "FILE", help_heading = "Request")]
    pub(crate) cacert: Option<PathBuf>,
    /// Accept any certificate
    #[arg(short = 'k', long, conflicts_with = "cacert", help_heading = "Request")]
    pub(crate) insecure: bool,

    /// Afterwards, download every accepted file and compare it with what was sent
    #[arg(long, help_heading = "Results")]
    pub(crate) verify: bool,
    /// Afterwards, find every accepted file's bytes, under any name, in this local folder
    #[arg(
        long,
        value_name = "DIR",
        conflicts_with = "verify",
        help_heading = "Results"
    )]
    pub(crate) verify_dir: Option<PathBuf>,
    /// Show the change since an earlier run, given the output of its --json
    #[arg(long, value_name = "BEFORE.json", help_heading = "Results")]
    pub(crate) compare: Option<PathBuf>,
    /// Exit with 1 unless this holds; repeatable. Such as 'p99<250ms', 'throughput>100MiB/s',
    /// 'uploads>200/s', 'failures<1%', or with --compare 'p99<+10%'
    #[arg(long, value_name = "BOUND", help_heading = "Results")]
    pub(crate) require: Vec<Requirement>,
    /// Print the results as JSON
    #[arg(long, help_heading = "Results")]
    pub(crate) json: bool,
    /// Also write a self-contained page with plots
    #[arg(long, value_name = "FILE.html", help_heading = "Results")]
    pub(crate) report: Option<PathBuf>,
}
