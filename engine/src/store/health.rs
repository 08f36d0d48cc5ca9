//! Whether the store could commit now.
//!
//! A node that is reported as failing may get no more requests, so the answer cannot rest on how
//! the last one went. After a failure the disk is tried afresh, until a trial succeeds.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::layout::Layout;
use crate::io::{Area, Dir};

/// What others are told while the committer is stuck. The cause may name a client's path.
pub(super) const STUCK: &str = "a failed request cannot be taken back yet; the log has the cause";

#[derive(Default)]
pub(super) struct Health {
    /// Whether commits are refused until a failed one has been taken back.
    is_stuck: AtomicBool,
    /// How often something has failed, and how many of those came before a good trial.
    failures: AtomicU64,
    cleared: AtomicU64,
    trying: Mutex<()>,
}

impl Health {
    pub(super) fn set_stuck(&self, is_stuck: bool) {
        self.is_stuck.store(is_stuck, SeqCst);
    }

    pub(super) fn note_failure(&self) {
        self.failures.fetch_add(1, SeqCst);
    }

    /// Whether `check` will write.
    pub(super) fn is_suspect(&self) -> bool {
        self.failures.load(SeqCst) > self.cleared.load(SeqCst)
    }

    /// Blocks. The error names no path but the store's own folders.
    pub(super) fn check(&self, layout: &Layout) -> io::Result<()> {
        layout.check_address()?;
        layout.check_mount(&layout.files)?;
        for area in [&layout.files, &layout.staging, &layout.journal] {
            match area.find()? {
                Some(dir) => dir.check_writable()?,
                // A link to nowhere keeps the folder from being made.
                None if layout.root.stat(area.name())?.is_some() => drop(area.open()?),
                None => layout.root.check_writable()?,
            }
        }
        if self.is_stuck.load(SeqCst) {
            return Err(io::Error::other(STUCK));
        }
        let failures = self.failures.load(SeqCst);
        if failures > self.cleared.load(SeqCst) {
            let _trying = self.trying.lock();
            try_writing(&layout.staging).and_then(|()| try_writing(&layout.journal))?;
            self.cleared.fetch_max(failures, SeqCst);
        }
        Ok(())
    }
}

fn try_writing(area: &Area) -> io::Result<()> {
    const NAME: &str = "probe";
    let write = |dir: &Dir| {
        let file = dir.create(NAME)?;
        file.write_at(&[0; 4096], 0)?;
        file.sync()
    };
    area.remove(NAME)?;
    area.add(|dir| write(dir).and(dir.remove(NAME)))
}
