//! What one upload shares with its viewers, on whichever workers they are.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use tokio::sync::{Notify, watch};

use crate::io::{File, Writer};

/// The most that a viewer who does not read keeps in memory.
const MAX_PIECE: usize = 32 << 10;
/// Shorter runs are joined, so that a trickle takes no more memory than its bytes.
const MIN_RUN: usize = 1 << 10;
/// Bytes stay in memory for this far behind the file's end, to spare prompt viewers the disk.
const OVERLAP: u64 = 64 << 10;
/// With more than this unwritten, viewers wait for the disk.
const MAX_TAIL: usize = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum LivePhase {
    #[default]
    Unwatched,
    Open,
    Stored,
    Failed,
    /// It ended before it was opened.
    Missed,
}

/// What viewers can see of the file.
#[derive(Default)]
pub(crate) struct LiveFile {
    pub(crate) phase: LivePhase,
    /// The staged file, and how much of it may be read.
    pub(crate) written: Option<(Arc<File>, u64)>,
    /// The newest bytes, each run with its offset.
    pub(crate) tail: VecDeque<(u64, Bytes)>,
    pub(crate) len: u64,
}

impl LiveFile {
    fn append(&mut self, offset: u64, bytes: &[u8]) {
        match self.tail.back_mut() {
            Some((_, last)) if last.len() + bytes.len() <= MIN_RUN => {
                *last = [last, bytes].concat().into()
            }
            _ => {
                let runs = bytes.chunks(MAX_PIECE).map(Bytes::copy_from_slice);
                self.tail.extend((offset..).step_by(MAX_PIECE).zip(runs));
            }
        }
        self.len = offset + bytes.len() as u64;
        self.forget_before(self.len.saturating_sub(MAX_TAIL as u64));
    }

    fn forget_before(&mut self, offset: u64) {
        let is_before = |(start, run): &(u64, Bytes)| start + run.len() as u64 <= offset;
        self.tail.drain(..self.tail.partition_point(is_before));
    }
}

#[derive(Default)]
pub(crate) struct Broadcast {
    pub(crate) state: watch::Sender<LiveFile>,
    pub(crate) content_encoding: Option<String>,
    is_wanted: AtomicBool,
    first_viewer: Notify,
}

impl Broadcast {
    pub(super) fn new(content_encoding: Option<String>) -> Self {
        Self {
            content_encoding,
            ..Self::default()
        }
    }

    pub(crate) fn add_viewer(&self) -> watch::Receiver<LiveFile> {
        if !self.is_wanted.swap(true, Relaxed) {
            self.first_viewer.notify_one();
        }
        self.state.subscribe()
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    /// Ends once, when the first viewer has come.
    pub(crate) async fn first_viewer(&self) {
        self.first_viewer.notified().await;
    }

    /// Begins to share the file of `writer`, whose later bytes must all be [added](Self::add).
    pub(crate) fn open(self: &Arc<Self>, writer: &mut Writer) {
        let (offset, unwritten) = writer.unsubmitted();
        self.state.send_modify(|state| {
            state.phase = LivePhase::Open;
            state.append(offset, unwritten);
        });
        let broadcast = Arc::clone(self);
        writer.share(move |file, len| broadcast.note_written(file, len));
    }

    /// Says how many of `bytes` it has copied.
    pub(crate) fn add(&self, bytes: &[u8]) -> usize {
        let (skipped, kept) = bytes.split_at(bytes.len().saturating_sub(MAX_TAIL));
        self.state
            .send_modify(|state| state.append(state.len + skipped.len() as u64, kept));
        kept.len()
    }

    fn note_written(&self, file: &Arc<File>, len: u64) {
        self.state.send_if_modified(|state| {
            if state.phase != LivePhase::Open {
                return false;
            }
            let before = state.written.replace((Arc::clone(file), len));
            let in_memory_from = state.tail.front().map_or(state.len, |&(start, _)| start);
            state.forget_before(len.saturating_sub(OVERLAP));
            // Only a viewer between the file and the tail is waiting for this.
            before.map_or(0, |(_, end)| end) < in_memory_from
        });
    }

    /// Only the first call counts.
    pub(super) fn end(&self, is_stored: bool) {
        self.state.send_modify(|state| {
            state.tail = VecDeque::new();
            state.phase = match state.phase {
                LivePhase::Unwatched => LivePhase::Missed,
                LivePhase::Open if is_stored => LivePhase::Stored,
                LivePhase::Open => {
                    state.written = None;
                    LivePhase::Failed
                }
                ended => ended,
            };
        });
    }
}
