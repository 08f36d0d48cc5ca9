//! Hands a body to h2 a batch at a time, and follows how far h2 has written it.
//!
//! The next batch follows as soon as the last has been written, not acknowledged, so only the
//! server's window and the socket's buffer bound what is in flight.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::time::Instant;

use bytes::{Buf, Bytes};
use h2::SendStream;
use tokio::sync::Notify;

use crate::content::Extent;
use crate::wire::request::Body;
use crate::wire::socket::file_shrank;
use crate::wire::span::{SPANS_AHEAD, Span};

/// How far one stream has come. h2 tells nobody when it has written something, so `Data` does.
pub(super) struct StreamProgress {
    /// Handed to h2 and not yet written.
    unwritten_bytes: Cell<usize>,
    /// Whether h2 has thrown some of those away, as it does when the stream dies.
    is_cut_off: Cell<bool>,
    settled: Notify,
    written_at: Cell<Instant>,
    /// When the server last sent anything, or when a pause of our own ends.
    excused_at: Cell<Instant>,
}

impl StreamProgress {
    pub(super) fn new() -> Rc<Self> {
        Rc::new(Self {
            unwritten_bytes: Cell::new(0),
            is_cut_off: Cell::new(false),
            settled: Notify::new(),
            written_at: Cell::new(Instant::now()),
            excused_at: Cell::new(Instant::now()),
        })
    }

    /// When the last byte so far was written; before any, when the stream was opened.
    pub(super) fn written_at(&self) -> Instant {
        self.written_at.get()
    }

    pub(super) fn silent_since(&self) -> Instant {
        self.written_at.get().max(self.excused_at.get())
    }

    /// Has no time before `until` count as the server's silence.
    pub(super) fn excuse(&self, until: Instant) {
        self.excused_at.update(|before| before.max(until));
    }

    /// Waits until h2 has written all that it was handed (true), or never will (false).
    pub(super) async fn written(&self) -> bool {
        while self.unwritten_bytes.get() > 0 && !self.is_cut_off.get() {
            self.settled.notified().await;
        }
        !self.is_cut_off.get()
    }
}

/// A stretch of a body in h2's hands.
pub(in crate::wire) struct Data {
    bytes: Bytes,
    progress: Rc<StreamProgress>,
}

impl Buf for Data {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        let progress = &self.progress;
        progress.unwritten_bytes.update(|bytes| bytes - count);
        progress.written_at.set(Instant::now());
        if progress.unwritten_bytes.get() == 0 {
            progress.settled.notify_one();
        }
    }
}

impl Drop for Data {
    fn drop(&mut self) {
        if !self.bytes.is_empty() {
            self.progress.is_cut_off.set(true);
            self.progress.settled.notify_one();
        }
    }
}

/// Hands over up to `most` bytes of `body`, and says how many. Its last byte ends the stream.
pub(super) fn feed(
    stream: &mut SendStream<Data>,
    body: &mut Body,
    most: u64,
    progress: &Rc<StreamProgress>,
) -> io::Result<u64> {
    let mut fed = 0;
    for _ in 0..SPANS_AHEAD {
        let Some(span) = body.next_span(most - fed) else {
            break;
        };
        let bytes = bytes_of(span)?;
        fed += bytes.len() as u64;
        progress
            .unwritten_bytes
            .update(|before| before + bytes.len());
        let data = Data {
            bytes,
            progress: progress.clone(),
        };
        // A dead stream drops the data, which `progress` then shows.
        if stream.send_data(data, body.is_taken()).is_err() || fed == most {
            break;
        }
    }
    Ok(fed)
}

fn bytes_of(span: Span<'static>) -> io::Result<Bytes> {
    match span {
        Span::Bytes(bytes) => Ok(bytes),
        Span::Extent(Extent {
            memory: Some(bytes),
            ..
        }) => Ok(Bytes::from_static(bytes)),
        Span::Extent(extent) => {
            let mut bytes = vec![0; extent.len];
            match extent.file.read_exact_at(&mut bytes, extent.offset) {
                Ok(()) => Ok(bytes.into()),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(file_shrank()),
                Err(error) => Err(error),
            }
        }
    }
}
