//! Keeps the shipping of one path in the order of its events, and also that of paths which can clash
//! in the bucket: those that a store may fold into one, and a file and the files below its name.

use std::collections::BTreeMap;
use std::sync::Arc;

use forebay_engine::StorePath;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::follow::mirror::{folded, folders_above};

/// The last unfinished turn of each folded path. Its channel closes when it is finished.
#[derive(Default)]
pub(super) struct Order(Mutex<BTreeMap<String, watch::Receiver<()>>>);

/// A place in line for some paths, given up when it is dropped.
pub(super) struct Turn {
    order: Arc<Order>,
    paths: Vec<String>,
    earlier: Vec<watch::Receiver<()>>,
    own: watch::Receiver<()>,
    _running: watch::Sender<()>,
}

impl Order {
    pub(super) fn join<'a>(self: &Arc<Self>, paths: impl Iterator<Item = &'a StorePath>) -> Turn {
        let paths: Vec<_> = paths.map(|path| folded(path.as_str())).collect();
        let ((running, own), mut last) = (watch::channel(()), self.0.lock());
        let mut earlier = Vec::new();
        for path in &paths {
            // `0` is the character after the slash.
            let below = last.range(format!("{path}/")..format!("{path}0"));
            let above = folders_above(path).filter_map(|folder| last.get(folder));
            earlier.extend(below.map(|(_, turn)| turn).chain(above).cloned());
            earlier.extend(last.insert(path.clone(), own.clone()));
        }
        earlier.retain(|other| !other.same_channel(&own));
        Turn {
            earlier,
            order: Arc::clone(self),
            paths,
            own,
            _running: running,
        }
    }
}

impl Turn {
    /// Waits until the turns before this one have been dropped.
    pub(super) async fn wait(mut self) -> Self {
        for other in &mut self.earlier {
            let _ = other.changed().await;
        }
        self
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut last = self.order.0.lock();
        for path in &self.paths {
            let is_own = |last: &watch::Receiver<()>| last.same_channel(&self.own);
            if last.get(path).is_some_and(is_own) {
                last.remove(path);
            }
        }
    }
}
