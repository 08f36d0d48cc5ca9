//! `forebay serve`: starts the engine, says where it is, and passes signals on to it.

use std::io::Write;
use std::time::Duration;

use anyhow::Context;
use forebay_engine::{Backend, Server};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::flags::{Flags, Raw, Switch};
use crate::log::Log;
use crate::routes::Routes;

pub(crate) fn run(flags: Flags) -> anyhow::Result<()> {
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
    // SIGXFSZ is caught so that a file past `ulimit -f` fails its request and not the process.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGXFSZ]).context("cannot catch signals")?;
    let log = Log::start(flags.log)?;
    let server = flags.builder()?.start(Routes { log: log.clone() })?;
    announce(&server, &flags);
    let (stopper, mut grace) = (server.stopper(), flags.shutdown_grace);
    let pass_on = move || {
        for _ in signals.forever().filter(|&signal| signal != SIGXFSZ) {
            // The second signal finds no time left.
            stopper.stop(std::mem::replace(&mut grace, Duration::ZERO));
        }
    };
    std::thread::Builder::new()
        .name("forebay-signals".into())
        .spawn(pass_on)
        .context("cannot start a thread")?;
    let ended = server.wait();
    log.flush();
    Ok(ended?)
}

fn announce(server: &Server, flags: &Flags) {
    for notice in server.notices() {
        let _ = writeln!(std::io::stderr(), "forebay: note: {notice}");
    }
    let url = format!("http://{}", server.local_addr());
    let dir = std::path::absolute(&flags.dir).unwrap_or_else(|_| flags.dir.clone());
    let folder = match (flags.discard, flags.sync) {
        (true, _) => "none: --discard throws every upload away".to_owned(),
        (false, Switch::On) => format!("{}, synced before each reply", dir.display()),
        (false, Switch::Off) => format!("{}, not synced", dir.display()),
    };
    let stats = server.stats();
    let backend = match server.backend() {
        Backend::Uring => format!(
            "io_uring, {} of {} buffers registered",
            stats.buffers_registered, stats.buffers
        ),
        other => other.to_string(),
    };
    let raw = match flags.raw_path {
        Raw::Auto => "auto",
        Raw::Splice => "splice",
        Raw::Buffers => "buffers",
    };
    let workers = stats.uploads_by_worker.len();
    // A closed stdout is no reason not to serve.
    let _ = write!(
        std::io::stdout(),
        "forebay is listening on {url}\n  folder   {folder}\n  I/O      {backend}; raw path {raw}; workers: {workers}\n  try      curl -F file=@/etc/os-release {url}/files/\n"
    );
}
