//! The files that events which are set aside still need, whether or not their follower is running.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::Path;

use forebay_engine::{EventKind, Receipt, StorePath};

use super::dead_letters::{DeadLetters, Tray};

pub(crate) struct SetAsidePaths {
    letters: [DeadLetters; 2],
    /// By the letter's name, which holds its event's id.
    known: HashMap<String, Vec<StorePath>>,
}

impl SetAsidePaths {
    pub(crate) fn new(store: &Path) -> Self {
        let state = store.join("state");
        Self {
            letters: ["ship", "webhook"].map(|follower| DeadLetters::at(&state, follower)),
            known: HashMap::new(),
        }
    }

    /// Blocks.
    pub(crate) fn read(&mut self) -> io::Result<HashSet<StorePath>> {
        let mut found = HashMap::new();
        for letters in &self.letters {
            // A letter may move either way while the trays are read.
            for tray in [Tray::Refused, Tray::Replay, Tray::Refused] {
                for name in letters.names(tray)? {
                    let paths = match self.known.remove(&name) {
                        _ if found.contains_key(&name) => continue,
                        Some(paths) => paths,
                        None => match std::fs::read(letters.folder(tray).join(&name)) {
                            Err(error) if error.kind() == ErrorKind::NotFound => continue,
                            json => stored_paths(&json?),
                        },
                    };
                    found.insert(name, paths);
                }
            }
        }
        self.known = found;
        Ok(self.known.values().flatten().cloned().collect())
    }
}

fn stored_paths(letter: &[u8]) -> Vec<StorePath> {
    let event = serde_json::from_slice::<Receipt>(letter).ok();
    let event = event.filter(|event| event.event() == EventKind::Stored);
    let files = event.iter().flat_map(Receipt::files);
    files.map(|file| file.path().clone()).collect()
}
