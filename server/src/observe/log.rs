//! The log: one line on stderr for each request, and for each piece of trouble.
//!
//! A worker only puts its line in a bounded queue, so a reader that stalls costs lines, which are
//! counted, and no upload. A line never holds a query string or a header, since those may be
//! credentials.

use std::fmt::{Debug, Write as _};
use std::io::{self, BufWriter, Stderr, Write as _};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context as _;
use forebay_engine::ReplyRecord;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{ErrorCounter, NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::exposition::Exposition;
use super::lines::{self, Format};
use crate::blocking::check_room_for;

/// With [`BUSY_PAUSE`], room for 800,000 lines a second.
const QUEUE_LINES: usize = 8192;
const PAUSE: Duration = Duration::from_millis(50);
/// The pause after a batch of more than [`BUSY_LINES`].
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const BUSY_LINES: usize = 100;
/// The most bytes that a pipe keeps together when others write to it too.
const PIPE_BUF: usize = 4096;

#[derive(Clone)]
pub(crate) struct Log {
    format: Format,
    queue: NonBlocking,
}

impl Log {
    /// Starts the log's thread, and sends it forebay's own `tracing` events, whatever the format.
    pub(crate) fn start(format: Format) -> anyhow::Result<(Self, WorkerGuard)> {
        check_room_for(1).context("cannot start a thread")?;
        let dropped = Arc::<OnceLock<_>>::default();
        let output = Output {
            format,
            stderr: BufWriter::with_capacity(PIPE_BUF, io::stderr()),
            dropped: Arc::clone(&dropped),
            reported: 0,
            batch_lines: 0,
        };
        let (queue, thread) = NonBlockingBuilder::default()
            .buffered_lines_limit(QUEUE_LINES)
            .thread_name("forebay-log")
            .finish(output);
        dropped.get_or_init(|| queue.error_counter());
        let log = Self { format, queue };
        let own = Targets::new().with_target("forebay", Level::INFO);
        let subscriber = tracing_subscriber::registry().with(own).with(log.clone());
        tracing::subscriber::set_global_default(subscriber)?;
        Ok((log, thread))
    }

    /// Waits for what is queued to be written, but not for a reader that has stalled.
    pub(crate) fn stop(thread: WorkerGuard) {
        // A guard that finds the queue full prints to stdout, which may have the same reader.
        let (running, ended) = std::sync::mpsc::channel::<()>();
        let _ = std::thread::Builder::new().spawn(move || drop((thread, running)));
        let _ = ended.recv_timeout(Duration::from_secs(1));
    }

    /// `redact` gives the part of a path that may be logged.
    pub(crate) fn request(&self, record: &ReplyRecord<'_>, redact: fn(&str) -> &str) {
        if self.format != Format::Off {
            self.push(&lines::request(self.format, record, redact));
        }
    }

    pub(crate) fn write_metrics(&self, out: &mut Exposition) {
        let help = "Log lines that found the log's queue full.";
        let dropped = self.queue.error_counter().dropped_lines();
        out.counter("log_dropped_lines_total", help, dropped as u64);
    }

    fn push(&self, line: &str) {
        let _ = self.queue.clone().write(line.as_bytes());
    }
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        let level = *event.metadata().level();
        self.push(&lines::message(self.format, level, &text));
    }
}

/// What the log's thread writes to. It is given one line at a time, so no write ends in mid-line.
struct Output {
    format: Format,
    stderr: BufWriter<Stderr>,
    dropped: Arc<OnceLock<ErrorCounter>>,
    reported: usize,
    batch_lines: usize,
}

impl io::Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A closed stderr is no reason not to serve.
        let _ = self.stderr.write_all(line);
        self.batch_lines += 1;
        Ok(line.len())
    }

    /// Called whenever the queue has run empty.
    fn flush(&mut self) -> io::Result<()> {
        let lost = self.dropped.get().map_or(0, ErrorCounter::dropped_lines) - self.reported;
        if lost > 0 {
            self.reported += lost;
            let text = format!("{lost} lines were dropped, since the log was not read fast enough");
            self.write_all(lines::message(self.format, Level::WARN, &text).as_bytes())?;
        }
        let _ = self.stderr.flush();
        // Lines gather meanwhile, since waking this thread for each would cost more than the line.
        let is_busy = std::mem::take(&mut self.batch_lines) > BUSY_LINES;
        std::thread::sleep(if is_busy { BUSY_PAUSE } else { PAUSE });
        Ok(())
    }
}
