//! The log: one line on stderr for each request, and for each piece of trouble.
//!
//! A worker only puts a value in a bounded queue. The log's thread empties the queue on a timer, so
//! no line costs a wake-up, and a reader that stalls costs lines, which are counted, and no upload.
//! A line never holds a query string or a header, since those may be credentials.

use std::fmt::{self, Write as _};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use crossbeam_channel::{Receiver, Sender, bounded};
use forebay_engine::{ReplyRecord, Request};
use serde::Serialize;
use tracing::{Event, Level, Metadata, span};

use super::console;
use super::exposition::Exposition;

/// With [`BUSY_PAUSE`], room for 800,000 lines a second.
const QUEUE_LINES: usize = 8192;
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const IDLE_PAUSE: Duration = Duration::from_millis(50);
const BATCH_BYTES: usize = 64 << 10;
/// Bounds the queue's memory, since a client chooses a path's length.
const MAX_TEXT: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
    Off,
}

#[derive(Clone)]
pub(crate) struct Log {
    format: Format,
    queue: Sender<Entry>,
    dropped: Arc<AtomicU64>,
}

enum Entry {
    Request(RequestEntry),
    Message(SystemTime, Level, String),
    /// Hung up once all before it has been written.
    Flush(Sender<()>),
}

struct RequestEntry {
    at: SystemTime,
    peer: SocketAddr,
    /// `ID METHOD PATH`, in one allocation.
    request: Option<String>,
    status: u16,
    problem: Option<Box<ProblemFields>>,
    received: u64,
    sent: u64,
    duration: Duration,
}

#[derive(Serialize)]
struct ProblemFields {
    code: String,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<String>,
}

impl Log {
    /// Starts the log's thread, and makes the log the process's `tracing` subscriber.
    pub(crate) fn start(format: Format) -> anyhow::Result<Self> {
        let (queue, entries) = bounded(QUEUE_LINES);
        let log = Self {
            format,
            queue,
            dropped: Arc::default(),
        };
        let dropped = Arc::clone(&log.dropped);
        std::thread::Builder::new()
            .name("forebay-log".into())
            .spawn(move || write_entries(format, &entries, &dropped))?;
        tracing::subscriber::set_global_default(log.clone())?;
        Ok(log)
    }

    /// `redact` gives the part of a path that may be logged.
    pub(crate) fn request(&self, record: &ReplyRecord<'_>, redact: fn(&str) -> &str) {
        if self.format == Format::Off {
            return;
        }
        let request = record.request.map(|request| {
            [
                request.id(),
                clipped(request.method()),
                clipped(redact(request.path())),
            ]
            .join(" ")
        });
        let problem = record.problem.map(|problem| ProblemFields {
            code: problem.code().to_owned(),
            detail: clipped(problem.detail()).to_owned(),
            cause: problem.cause().map(ToString::to_string),
        });
        self.push(Entry::Request(RequestEntry {
            at: SystemTime::now(),
            peer: client_of(record),
            request,
            status: record.status,
            problem: problem.map(Box::new),
            received: record.received,
            sent: record.sent,
            duration: record.duration,
        }));
    }

    pub(crate) fn write_metrics(&self, out: &mut Exposition) {
        let help = "Log lines that found the log's queue full.";
        out.counter("log_dropped_lines_total", help, self.dropped.load(Relaxed));
    }

    /// Waits for what is queued to be written, but not for a reader that has stalled.
    pub(crate) fn flush(&self) {
        const TIMEOUT: Duration = Duration::from_secs(1);
        let (done, written) = bounded(0);
        if self.queue.send_timeout(Entry::Flush(done), TIMEOUT).is_ok() {
            let _ = written.recv_timeout(TIMEOUT);
        }
    }

    fn push(&self, entry: Entry) {
        if self.queue.try_send(entry).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

/// A proxy does not tell its client's port.
fn client_of(record: &ReplyRecord<'_>) -> SocketAddr {
    match record.request.map(Request::client) {
        Some(client) if client != record.peer.ip().to_canonical() => (client, 0).into(),
        _ => record.peer,
    }
}

fn clipped(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

fn write_entries(format: Format, entries: &Receiver<Entry>, dropped: &AtomicU64) {
    let (mut batch, mut reported) = (String::new(), 0);
    let write = |batch: &mut String| {
        console::to_stderr(batch);
        batch.clear();
    };
    // With no request lines there are few enough to wake for each.
    let next = || match format {
        Format::Off => entries.recv().ok(),
        _ => entries.try_recv().ok(),
    };
    loop {
        let mut pause = IDLE_PAUSE;
        while let Some(entry) = next() {
            pause = BUSY_PAUSE;
            match entry {
                Entry::Request(entry) => entry.write(format, &mut batch),
                Entry::Message(at, level, text) => message(format, at, level, &text, &mut batch),
                Entry::Flush(_done) => write(&mut batch),
            }
            if batch.len() >= BATCH_BYTES || format == Format::Off {
                write(&mut batch);
            }
        }
        let lost = dropped.load(Relaxed) - reported;
        if lost > 0 {
            reported += lost;
            let text = format!("{lost} lines were dropped, since the log was not read fast enough");
            message(format, SystemTime::now(), Level::WARN, &text, &mut batch);
        }
        write(&mut batch);
        std::thread::sleep(pause);
    }
}

#[derive(Serialize)]
struct RequestLine<'a> {
    time: fmt::Arguments<'a>,
    id: Option<&'a str>,
    peer: SocketAddr,
    method: Option<&'a str>,
    path: Option<&'a str>,
    status: u16,
    received: u64,
    sent: u64,
    duration_ms: f64,
    #[serde(flatten)]
    problem: Option<&'a ProblemFields>,
}

impl RequestEntry {
    fn write(&self, format: Format, out: &mut String) {
        let Self {
            peer,
            status,
            received,
            sent,
            ..
        } = *self;
        let time = humantime::format_rfc3339_millis(self.at);
        let mut words = self.request.iter().flat_map(|text| text.splitn(3, ' '));
        let (id, method, path) = (words.next(), words.next(), words.next());
        let (micros, problem) = (self.duration.as_micros() as u64, self.problem.as_deref());
        if format == Format::Json {
            let duration_ms = micros as f64 / 1000.0;
            let time = format_args!("{time}");
            let line = RequestLine {
                time,
                id,
                peer,
                method,
                path,
                status,
                received,
                sent,
                duration_ms,
                problem,
            };
            return json_line(&line, out);
        }
        let [id, method, path] = [id, method, path].map(|word| word.unwrap_or("-"));
        let (path, millis, rest) = (Printable(path), micros / 1000, micros % 1000);
        let _ = write!(
            out,
            "{time} {peer} {method} {path} {status} in={received} out={sent} ms={millis}.{rest:03} id={id}"
        );
        if let Some(ProblemFields {
            code,
            detail,
            cause,
        }) = problem
        {
            let _ = write!(out, " code={code} detail={detail:?}");
            if let Some(cause) = cause {
                let _ = write!(out, " cause={cause:?}");
            }
        }
        out.push('\n');
    }
}

fn message(format: Format, at: SystemTime, level: Level, text: &str, out: &mut String) {
    let time = humantime::format_rfc3339_millis(at).to_string();
    let level = level.as_str().to_ascii_lowercase();
    if format == Format::Json {
        json_line(
            &serde_json::json!({"time": time, "level": level, "message": text}),
            out,
        );
    } else {
        let _ = writeln!(out, "{time} {level}: {}", Printable(text));
    }
}

fn json_line(line: &impl Serialize, out: &mut String) {
    if let Ok(line) = serde_json::to_string(line) {
        out.push_str(&line);
        out.push('\n');
    }
}

/// Someone else's text, with its control characters escaped.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = self.0;
        while let Some((at, control)) = rest.match_indices(char::is_control).next() {
            write!(f, "{}{}", &rest[..at], control.escape_default())?;
            rest = &rest[at + control.len()..];
        }
        f.write_str(rest)
    }
}

/// Takes forebay's own events, whatever the format, and no spans.
impl tracing::Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
            && *metadata.level() <= Level::INFO
            && metadata.target().starts_with("forebay")
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(
            &mut |field: &tracing::field::Field, value: &dyn fmt::Debug| {
                let _ = match field.name() {
                    "message" => write!(text, "{value:?}"),
                    name => write!(text, " {name}={value:?}"),
                };
            },
        );
        self.push(Entry::Message(
            SystemTime::now(),
            *event.metadata().level(),
            text,
        ));
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
