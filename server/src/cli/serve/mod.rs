//! `forebay serve`: puts the handler together, starts the engine, and passes signals on to it.

mod banner;
mod flags;
pub(super) mod help;
mod limits;
mod media;
mod web;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::ArgMatches;
use forebay_engine::{ServerError, Stopper, Tls};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

pub(super) use self::flags::ServeFlags;
use crate::access::{Access, Origins};
use crate::follow::{Prepared, SetAsidePaths};
use crate::observe::log::Log;
use crate::observe::metrics::Metrics;
use crate::routes::{Page, Routes, Storage};

pub(crate) fn run(
    flags: &ServeFlags,
    given: &ArgMatches,
    notices: Vec<String>,
) -> anyhow::Result<()> {
    for resource in [Resource::Nofile, Resource::Memlock] {
        let limit = getrlimit(resource);
        let _ = setrlimit(
            resource,
            Rlimit {
                current: limit.maximum,
                ..limit
            },
        );
    }
    let (log, log_thread) = Log::start(flags.log)?;
    let ended = serve(flags, given, &log, notices);
    Log::stop(log_thread);
    ended
}

fn serve(
    flags: &ServeFlags,
    given: &ArgMatches,
    log: &Log,
    mut notices: Vec<String>,
) -> anyhow::Result<()> {
    // SIGXFSZ is caught so that a file past `ulimit -f` fails its request and not the process.
    let signals =
        Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ]).context("cannot catch signals")?;
    notices.extend(flags.likely_slips());
    flags
        .media
        .check(flags.discard, flags.follow.spool, &mut notices)?;
    let workers = flags
        .workers
        .or_else(|| std::thread::available_parallelism().ok());
    let workers = workers.unwrap_or(NonZeroUsize::MIN);
    let signer = flags.follow.signer(flags.application.has_calls())?;
    let (approver, replier) = flags.application.callers(&signer, workers.get())?;
    let web = &flags.web;
    let origins = Origins::new(
        &web.cors_origin,
        web.public_url.as_ref(),
        web.cors_credentials,
    )?;
    let exposure = web.exposure(flags.listen);
    let access = Access::new(&flags.access, origins, approver, exposure, &mut notices)?;
    let access = Arc::new(access);
    let tls = flags.web.tls()?;
    let max_file_size = flags.limits.max_file_size;
    flags
        .follow
        .check(flags.discard, &flags.name_template, max_file_size)?;
    let prepared = Prepared::new(&flags.follow, signer)?;
    let followers = prepared.as_ref().map(|prepared| prepared.followers.clone());
    let routes = Routes {
        page: Page::new(&access),
        metrics: Metrics::new(),
        log: log.clone(),
        storage: Storage { followers },
        allows_pieces: flags.allow_pieces,
        filters: flags.filters(),
        replier,
        access: Arc::clone(&access),
    };
    let mut builder = flags.builder()?;
    if let Some(tls) = &tls {
        builder = builder.tls(tls.clone());
    }
    let server = builder.start(routes)?;
    let followers = prepared
        .map(|prepared| prepared.start(&server, &flags.dir))
        .transpose()?;
    // After the followers, whose files it must spare.
    if let Some(keep) = flags.media.keep() {
        let mut letters = SetAsidePaths::new(&flags.dir);
        let keep = keep.hold(move || letters.read());
        server.keep(keep).context("cannot start --keep")?;
    }
    let (stopper, grace) = (server.stopper(), flags.shutdown_grace);
    std::thread::Builder::new()
        .name("forebay-signals".into())
        .spawn(move || handle_signals(signals, &stopper, grace, tls.as_ref()))
        .context("cannot start a thread")?;
    // Last, since it tells whoever waits for it that the start cannot fail any more.
    banner::print(flags, given, &access, &server, notices);
    let ended = server.wait();
    followers.map_or(Ok(()), |followers| followers.stop())?;
    match ended {
        // The engine has logged each, and the stop was asked for.
        Err(ServerError::Unfinished { .. }) => Ok(()),
        other => Ok(other?),
    }
}

fn handle_signals(mut signals: Signals, stopper: &Stopper, mut grace: Duration, tls: Option<&Tls>) {
    for signal in signals.forever() {
        match signal {
            // The second signal finds no time left.
            SIGTERM | SIGINT => stopper.stop(std::mem::take(&mut grace)),
            SIGHUP => match tls.map(Tls::reload) {
                Some(Ok(())) => tracing::info!("the TLS certificate has been reloaded"),
                Some(Err(error)) => tracing::error!("{error}; the old certificate stays in use"),
                None => tracing::info!("SIGHUP reloads the TLS certificate, and there is none"),
            },
            _ => {}
        }
    }
}
