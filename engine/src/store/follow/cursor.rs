//! A follower's cursor: `state/NAME.cursor`, which holds the number of its last confirmed event.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::access::JournalAccess;
use super::feed::report_gap;
use crate::store::durability::is_full;
use crate::store::journal::segments::{self, Position};
use crate::store::layout::Layout;

const SUFFIX: &str = ".cursor";
const MAX_NAME: usize = 64;

pub(super) struct Cursor {
    access: JournalAccess,
    file: String,
    seq: AtomicU64,
    writing: Mutex<()>,
}

impl Cursor {
    /// A new cursor stands before the oldest event that the journal still has.
    pub(super) fn take(access: &JournalAccess, name: &str) -> io::Result<Self> {
        let layout = &access.layout;
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if name.is_empty() || name.len() > MAX_NAME || !name.bytes().all(is_plain) {
            let detail = format!("{name:?} is not 1 to {MAX_NAME} letters, digits, - and _");
            return Err(io::Error::new(ErrorKind::InvalidInput, detail));
        }
        let (file, mut running) = (format!("{name}{SUFFIX}"), access.running.lock());
        if running.contains(&file) {
            let detail = format!("the follower {name} is running already");
            return Err(io::Error::new(ErrorKind::AlreadyExists, detail));
        }
        let oldest = segments::numbers(&layout.journal)?.first().copied();
        let before_oldest = oldest.unwrap_or(1).saturating_sub(1);
        let seq = match read(layout, &file)? {
            Some(seq) if seq >= before_oldest => seq,
            found => {
                if let Some(first) = found.map(|seq| seq + 1) {
                    report_gap(name, first, before_oldest);
                }
                match write(layout, &file, before_oldest) {
                    // A follower must start on a full disk, since it may be what frees files.
                    Err(error) if is_full(&error) => {}
                    other => other?,
                }
                before_oldest
            }
        };
        running.insert(file.clone());
        Ok(Self {
            access: access.clone(),
            file,
            seq: seq.into(),
            writing: Mutex::default(),
        })
    }

    pub(super) fn get(&self) -> u64 {
        self.seq.load(Ordering::Acquire)
    }

    pub(super) fn advance(&self, seq: u64) -> io::Result<()> {
        let _writing = self.writing.lock();
        if seq > self.get() {
            write(&self.access.layout, &self.file, seq)?;
            self.seq.store(seq, Ordering::Release);
        }
        Ok(())
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.access.running.lock().remove(&self.file);
    }
}

fn read(layout: &Layout, file: &str) -> io::Result<Option<u64>> {
    let parse = |bytes: Vec<u8>| {
        let seq = String::from_utf8_lossy(bytes.trim_ascii()).parse();
        let detail = || format!("state/{file} must hold the number of an event");
        seq.map_err(|_| io::Error::new(ErrorKind::InvalidData, detail()))
    };
    layout.state.read(file)?.map(parse).transpose()
}

/// Always synced, since a cursor that a power cut has emptied would stop its follower.
fn write(layout: &Layout, file: &str, seq: u64) -> io::Result<()> {
    let text = format!("{seq}\n");
    (layout.names).write_whole(&layout.state, file, text.as_bytes(), true)
}

fn files(layout: &Layout) -> io::Result<impl Iterator<Item = String>> {
    let names = layout.state.names()?.into_iter();
    Ok(names
        .filter_map(|name| name.into_string().ok())
        .filter(|name| name.ends_with(SUFFIX)))
}

/// The last event that every follower has confirmed, running or not.
pub(crate) fn slowest(layout: &Layout, running: &HashSet<String>) -> io::Result<u64> {
    let mut files = files(layout)?.chain(running.iter().cloned());
    files.try_fold(u64::MAX, |least, file| {
        // A running follower's file may have been removed, or may have found no room.
        let unsaved = running.contains(&file).then_some(0);
        Ok(read(layout, &file)?
            .or(unsaved)
            .map_or(least, |seq| seq.min(least)))
    })
}

/// With sync off, a power cut can take events that a follower has confirmed. Their numbers will be
/// given out again, so this comes before the first commit.
pub(in crate::store) fn rewind_cursors(
    layout: &Layout,
    end: Position,
    notices: &mut Vec<String>,
) -> io::Result<()> {
    let last = end.seq - 1;
    for file in files(layout)? {
        match read(layout, &file) {
            Ok(Some(seq)) if seq > last => {
                write(layout, &file, last)?;
                notices.push(format!(
                    "state/{file} was at event {seq}, beyond the journal's last; it goes on after {last}"
                ));
            }
            // A damaged cursor is reported when its follower starts.
            Err(error) if error.kind() == ErrorKind::InvalidData => {}
            other => drop(other?),
        }
    }
    Ok(())
}
