//! The thread that frees the space of expired uploads.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError};

use super::{Role, UploadId, Uploads};

/// Stops the thread when it is dropped.
pub(crate) struct Sweeper {
    stop: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Sweeper {
    pub(crate) fn start(uploads: Arc<Uploads>) -> io::Result<Self> {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let interval =
            (uploads.expiry / 4).clamp(Duration::from_millis(250), Duration::from_secs(600));
        let thread = std::thread::Builder::new()
            .name("forebay-expire".into())
            .spawn(move || {
                let mut all_read_at: Option<Instant> = None;
                loop {
                    // Most records are those of finished uploads, and take next to no space.
                    let reads_all = all_read_at.is_none_or(|at| at.elapsed() >= uploads.expiry / 4)
                        || !uploads.is_swept.load(Ordering::Acquire);
                    match sweep(&uploads, reads_all, &stopped) {
                        Ok(()) if reads_all => all_read_at = Some(Instant::now()),
                        Ok(()) => {}
                        Err(error) => tracing::warn!("cannot look for expired uploads: {error}"),
                    }
                    let woken = stopped.recv_timeout(interval);
                    uploads.write_stored();
                    if woken != Err(RecvTimeoutError::Timeout) {
                        return;
                    }
                }
            })?;
        Ok(Self {
            stop: Some(stop),
            thread: Some(thread),
        })
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.stop = None;
        self.thread.take().map(JoinHandle::join);
    }
}

/// Unless it `reads_all`, it passes over the uploads that have nothing but a record.
fn sweep(uploads: &Uploads, reads_all: bool, stopped: &Receiver<()>) -> io::Result<()> {
    let mut ids = HashMap::<UploadId, bool>::new();
    for name in uploads.area.names()? {
        if let Some((id, ending)) = name.to_str().and_then(|name| name.split_once('.'))
            && (reads_all || ending != "json")
            && let Some(id) = UploadId::parse(id)
        {
            *ids.entry(id).or_default() |= ending != "json";
        }
    }
    let mut is_whole = reads_all;
    for (id, &has_data) in &ids {
        if stopped.try_recv() != Err(TryRecvError::Empty) {
            return Ok(());
        }
        // An upload that is in use is not abandoned.
        let Some(_lock) = uploads.locks.take_if_idle(id) else {
            continue;
        };
        let swept = uploads.load(id).and_then(|record| match record {
            None => sweep_unrecorded(uploads, id),
            Some(record)
                if has_data && (record.receipt.is_some() || record.role == Role::Spent) =>
            {
                uploads.remove_leftovers(id)
            }
            Some(_) => Ok(()),
        });
        if let Err(error) = swept {
            tracing::warn!("cannot expire a resumable upload: {error}");
            is_whole = false;
        }
    }
    uploads.is_swept.fetch_or(is_whole, Ordering::Release);
    Ok(())
}

fn sweep_unrecorded(uploads: &Uploads, id: &UploadId) -> io::Result<()> {
    let saved_at = match uploads.area.open()?.open_to_read(&id.record_name()) {
        // The files are what a crash left of an upload's making or removal.
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return uploads.remove_leftovers(id);
        }
        record => record?.as_std().metadata()?.modified()?,
    };
    // A record that cannot be read may be a later version's, so it gets its time like any other.
    if saved_at.elapsed().is_ok_and(|age| age >= uploads.expiry) {
        uploads.remove(id)?;
    }
    Ok(())
}
