//! The thread that writes the records of finished uploads, and frees the space of expired ones.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Role, UploadId, Uploads};
use crate::TimeConstant;
use crate::store::periodic::Periodic;

/// How long finished records gather, so that they share their sync.
static RECORD_INTERVAL: TimeConstant = TimeConstant::new("record_interval", Duration::from_secs(1));
/// The uploads that are looked at before finished records get another turn.
const SLICE: usize = 1024;

pub(in crate::store) fn start_sweeper(uploads: Arc<Uploads>) -> io::Result<Periodic> {
    let full_interval = uploads.expiry / 4;
    let interval = full_interval.clamp(Duration::from_millis(250), Duration::from_secs(600));
    let is_due = |last: Option<Instant>, interval| last.is_none_or(|at| at.elapsed() >= interval);
    let (mut queue, mut listed_at, mut all_listed_at) = (Vec::new(), None, None);
    let job = move || {
        uploads.write_finished();
        if queue.is_empty() && is_due(listed_at, interval) {
            // Most records are those of finished uploads, and take next to no space.
            let lists_all = is_due(all_listed_at, full_interval);
            listed_at = Some(Instant::now());
            all_listed_at = listed_at.filter(|_| lists_all).or(all_listed_at);
            match list(&uploads, lists_all) {
                Ok(found) => queue.extend(found),
                Err(error) => tracing::warn!("cannot look for expired uploads: {error}"),
            }
        }
        for (id, has_data) in queue.drain(queue.len().saturating_sub(SLICE)..) {
            if let Err(error) = sweep(&uploads, &id, has_data) {
                tracing::warn!("cannot expire a resumable upload: {error}");
            }
        }
        !queue.is_empty()
    };
    Periodic::start("forebay-expire", interval.min(RECORD_INTERVAL.get()), job)
}

/// The uploads, each with whether it has more than a record. Unless it `lists_all`, only those.
fn list(uploads: &Uploads, lists_all: bool) -> io::Result<HashMap<UploadId, bool>> {
    let mut ids = HashMap::new();
    for name in uploads.area.names()? {
        if let Some((id, ending)) = UploadId::of_file(&name)
            && (lists_all || ending != "json")
        {
            *ids.entry(id).or_default() |= ending != "json";
        }
    }
    Ok(ids)
}

fn sweep(uploads: &Uploads, id: &UploadId, has_data: bool) -> io::Result<()> {
    // An upload that is in use is not abandoned.
    let lock = uploads.locks.take_if_idle(id);
    let Some(_lock) = lock.filter(|_| uploads.finishes.check_decided(id).is_ok()) else {
        return Ok(());
    };
    match uploads.read(id)? {
        None => sweep_unrecorded(uploads, id),
        Some(record) if record.has_expired() => uploads.remove(id),
        Some(record) if has_data && (record.receipt.is_some() || record.role == Role::Spent) => {
            uploads.remove_leftovers(id)
        }
        Some(_) => Ok(()),
    }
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
