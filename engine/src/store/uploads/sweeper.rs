//! The thread that frees the space of expired uploads.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError};

use super::{UploadId, Uploads};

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
                loop {
                    if let Err(error) = sweep(&uploads, &stopped) {
                        tracing::warn!("cannot look for expired uploads: {error}");
                    }
                    if stopped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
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

fn sweep(uploads: &Uploads, stopped: &Receiver<()>) -> io::Result<()> {
    let names = uploads.area.names()?;
    let ids: HashSet<_> = names
        .iter()
        .filter_map(|name| UploadId::parse(name.to_str()?.split_once('.')?.0))
        .collect();
    for id in ids
        .iter()
        .take_while(|_| stopped.try_recv() == Err(TryRecvError::Empty))
    {
        // An upload that is in use is not abandoned.
        let Some(_lock) = uploads.locks.take_if_idle(id) else {
            continue;
        };
        let swept = uploads.load(id).and_then(|record| match record {
            None => sweep_unrecorded(uploads, id),
            Some(record) if record.receipt.is_some() || record.role == super::Role::Spent => {
                uploads.remove_leftovers(id)
            }
            Some(_) => Ok(()),
        });
        if let Err(error) = swept {
            tracing::warn!("cannot expire a resumable upload: {error}");
        }
    }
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
