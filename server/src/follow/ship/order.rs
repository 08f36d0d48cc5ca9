//! Keeps the shipping of one path in the order of its events.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use forebay_engine::StorePath;
use tokio::sync::watch;

use crate::follow::mutex::lock;

/// The last unfinished turn of each path. Its channel closes when it is finished.
#[derive(Default)]
pub(super) struct Order(Mutex<HashMap<StorePath, watch::Receiver<()>>>);

/// A place in line for some paths, given up when it is dropped.
pub(super) struct Turn {
    order: Arc<Order>,
    paths: Vec<StorePath>,
    earlier: Vec<watch::Receiver<()>>,
    own: watch::Receiver<()>,
    _running: watch::Sender<()>,
}

impl Order {
    pub(super) fn join(self: &Arc<Self>, paths: Vec<StorePath>) -> Turn {
        let ((running, own), mut last) = (watch::channel(()), lock(&self.0));
        let earlier = paths
            .iter()
            .filter_map(|path| last.insert(path.clone(), own.clone()));
        Turn {
            earlier: earlier.filter(|other| !other.same_channel(&own)).collect(),
            order: Arc::clone(self),
            paths,
            own,
            _running: running,
        }
    }
}

impl Turn {
    pub(super) async fn wait(&mut self) {
        for other in &mut self.earlier {
            let _ = other.changed().await;
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut last = lock(&self.order.0);
        for path in &self.paths {
            if last
                .get(path)
                .is_some_and(|last| last.same_channel(&self.own))
            {
                last.remove(path);
            }
        }
    }
}
