//! The files that events which are set aside still need, whether or not their follower is running.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use forebay_engine::{EventKind, Receipt, StorePath};

use super::dead_letters::{Tray, letters_in};
use super::state::if_found;

pub(crate) struct SetAsidePaths {
    state: PathBuf,
    /// By the letter's name, which holds its event's id.
    known: HashMap<String, Vec<StorePath>>,
}

impl SetAsidePaths {
    pub(crate) fn new(store: &Path) -> Self {
        let (state, known) = (store.join("state"), HashMap::new());
        Self { state, known }
    }

    /// Blocks.
    pub(crate) fn read(&mut self) -> io::Result<HashSet<StorePath>> {
        let mut found = HashMap::new();
        for follower in ["ship", "webhook"] {
            // A letter may move either way while the trays are read.
            for tray in [Tray::Refused, Tray::Replay, Tray::Refused] {
                let folder = self.state.join(tray.name(follower));
                for name in letters_in(&folder)? {
                    let paths = match self.known.remove(&name) {
                        _ if found.contains_key(&name) => continue,
                        Some(paths) => Some(paths),
                        None => if_found(fs::read(folder.join(&name)))?.map(stored_paths),
                    };
                    found.extend(paths.map(|paths| (name, paths)));
                }
            }
        }
        self.known = found;
        Ok(self.known.values().flatten().cloned().collect())
    }
}

fn stored_paths(letter: Vec<u8>) -> Vec<StorePath> {
    let event = serde_json::from_slice::<Receipt>(&letter).ok();
    let event = event.filter(|event| event.event() == EventKind::Stored);
    let files = event.iter().flat_map(Receipt::files);
    files.map(|file| file.path().clone()).collect()
}
