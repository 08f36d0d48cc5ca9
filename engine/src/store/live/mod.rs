//! Live media: viewers follow a file while it arrives.
//!
//! An upload that nobody watches goes the usual way. From its first viewer on it is read as it
//! comes, and its newest bytes are kept in memory until they are in the staged file. Each viewer
//! takes from those two at its own pace, and the upload never waits for one.

pub(super) mod broadcast;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use broadcast::Broadcast;

use crate::StorePath;

/// Each path's uploads, oldest first.
type Arriving = HashMap<StorePath, Vec<Arc<Broadcast>>>;

pub(crate) struct Live {
    /// `None` is the whole store.
    folders: Vec<Option<StorePath>>,
    arriving: Mutex<Arriving>,
}

impl Live {
    pub(crate) fn new(folders: Vec<Option<StorePath>>) -> Arc<Self> {
        Arc::new(Self {
            folders,
            arriving: Mutex::default(),
        })
    }

    /// Whether any path is live.
    pub(crate) fn has_folders(&self) -> bool {
        !self.folders.is_empty()
    }

    /// The innermost live folder that `path` is below, if there is one.
    pub(crate) fn folder_of(&self, path: &StorePath) -> Option<Option<&StorePath>> {
        let folders = self.folders.iter().map(Option::as_ref);
        folders.filter(|&folder| path.is_below(folder)).max()
    }

    /// Lets viewers find an upload to `path`, if that is live.
    pub(crate) fn publish(
        self: &Arc<Self>,
        path: &StorePath,
        content_encoding: &Option<String>,
    ) -> Option<Publication> {
        self.folder_of(path)?;
        let broadcast = Arc::new(Broadcast::new(content_encoding.clone()));
        let mut arriving = self.arriving.lock();
        let uploads = arriving.entry(path.clone()).or_default();
        uploads.push(Arc::clone(&broadcast));
        Some(Publication {
            live: Arc::clone(self),
            path: path.clone(),
            broadcast,
        })
    }

    /// The newest upload to `path`. An older one is likely to be an encoder's broken first try.
    pub(crate) fn find(&self, path: &StorePath) -> Option<Arc<Broadcast>> {
        self.folder_of(path)?;
        self.arriving.lock().get(path)?.last().cloned()
    }
}

/// An upload that viewers can find. Unless it has been stored when this is dropped, it has failed.
pub(crate) struct Publication {
    live: Arc<Live>,
    pub(crate) path: StorePath,
    pub(crate) broadcast: Arc<Broadcast>,
}

impl Publication {
    pub(crate) fn note_stored(self) {
        self.broadcast.end(true);
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        let mut arriving = self.live.arriving.lock();
        if let Some(uploads) = arriving.get_mut(&self.path) {
            uploads.retain(|other| !Arc::ptr_eq(other, &self.broadcast));
            if uploads.is_empty() {
                arriving.remove(&self.path);
            }
        }
        drop(arriving);
        self.broadcast.end(false);
    }
}
