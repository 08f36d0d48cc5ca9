//! Events that a follower has set aside: `state/NAME-refused/SEQ-ID.json`. Moving one to
//! `state/NAME-replay/` has it tried again.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use forebay_engine::Receipt;

use crate::blocking::blocking;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tray {
    Refused,
    Replay,
}

const TRAYS: [Tray; 2] = [Tray::Refused, Tray::Replay];

pub(super) struct DeadLetters {
    state: PathBuf,
    follower: &'static str,
    /// Of each tray, as last seen, since the operator changes them too.
    counts: [AtomicU64; 2],
}

pub(super) fn letter_name(event: &Receipt) -> String {
    format!("{:020}-{}.json", event.seq(), event.id())
}

pub(super) fn letter_seq(name: &str) -> Option<u64> {
    name.split('-').next()?.parse().ok()
}

/// Makes a folder in `state/`, and `state/` itself if need be, but never a store that has gone.
pub(super) fn make_folder(folder: &Path) -> io::Result<()> {
    for folder in folder.parent().into_iter().chain([folder]) {
        match fs::create_dir(folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
            Ok(()) => File::open(folder.join(".."))?.sync_all()?,
        }
    }
    Ok(())
}

impl DeadLetters {
    pub(super) fn at(state: &Path, follower: &'static str) -> Self {
        Self {
            state: state.to_owned(),
            follower,
            counts: Default::default(),
        }
    }

    /// Blocks. It works on a full disk too, since the folders are made again when they are needed.
    pub(super) fn open(state: &Path, follower: &'static str) -> Self {
        let letters = Self::at(state, follower);
        for tray in TRAYS {
            let _ = make_folder(&letters.folder(tray)).and(letters.names(tray));
        }
        letters
    }

    pub(super) fn folder_name(&self, tray: Tray) -> String {
        let suffix = if tray == Tray::Refused {
            "refused"
        } else {
            "replay"
        };
        format!("{}-{suffix}", self.follower)
    }

    pub(super) fn folder(&self, tray: Tray) -> PathBuf {
        self.state.join(self.folder_name(tray))
    }

    pub(super) fn count(&self, tray: Tray) -> u64 {
        self.counts[tray as usize].load(Relaxed)
    }

    /// Runs `work` off the runtime, and has its error name the folder.
    async fn in_tray<T: Send + 'static>(
        self: &Arc<Self>,
        tray: Tray,
        work: impl FnOnce(&Self, PathBuf) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let letters = Arc::clone(self);
        let done = blocking(move || work(&letters, letters.folder(tray))).await;
        let named = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!("state/{}: {error}", self.folder_name(tray)),
            )
        };
        done.map_err(named)
    }

    /// Durably, since the cursor passes the event next.
    pub(super) async fn set_aside(
        self: &Arc<Self>,
        tray: Tray,
        name: String,
        body: Bytes,
    ) -> io::Result<()> {
        self.in_tray(tray, move |letters, folder| {
            make_folder(&folder)?;
            // Outside both folders, so that nobody moves half a file.
            let draft = letters
                .state
                .join(format!("{}-{name}.new", letters.follower));
            let write = || {
                let mut file = File::create(&draft)?;
                file.write_all(&body)?;
                file.sync_all()?;
                fs::rename(&draft, folder.join(&name))
            };
            write().inspect_err(|_| drop(fs::remove_file(&draft)))?;
            letters.counts[tray as usize].fetch_add(1, Relaxed);
            File::open(&folder)?.sync_all()
        })
        .await
    }

    /// Oldest first. It also counts both trays anew.
    pub(super) async fn replays(self: &Arc<Self>) -> io::Result<Vec<String>> {
        let list = |letters: &Self, _| {
            letters
                .names(Tray::Refused)
                .and(letters.names(Tray::Replay))
        };
        self.in_tray(Tray::Replay, list).await
    }

    pub(super) async fn read_replay(self: &Arc<Self>, name: String) -> io::Result<Vec<u8>> {
        self.in_tray(Tray::Replay, move |_, folder| fs::read(folder.join(name)))
            .await
    }

    /// The letter `name`, in either tray.
    pub(super) async fn find(self: &Arc<Self>, name: String) -> Option<Vec<u8>> {
        let read = move |letters: &Self, _| {
            Ok(TRAYS
                .iter()
                .find_map(|&tray| fs::read(letters.folder(tray).join(&name)).ok()))
        };
        self.in_tray(Tray::Refused, read).await.ok()?
    }

    /// Blocks.
    pub(super) fn read_all(&self) -> impl Iterator<Item = Vec<u8>> {
        TRAYS.into_iter().flat_map(move |tray| {
            let names = self.names(tray).unwrap_or_default().into_iter();
            names.filter_map(move |name| fs::read(self.folder(tray).join(name)).ok())
        })
    }

    /// Removes a letter that was taken, and puts any other back among the refused.
    pub(super) async fn end_replay(
        self: &Arc<Self>,
        name: String,
        is_taken: bool,
    ) -> io::Result<()> {
        self.in_tray(Tray::Replay, move |letters, folder| {
            if is_taken {
                return fs::remove_file(folder.join(name));
            }
            let refused = letters.folder(Tray::Refused);
            make_folder(&refused)?;
            fs::rename(folder.join(&name), refused.join(&name))?;
            letters.counts[Tray::Refused as usize].fetch_add(1, Relaxed);
            Ok(())
        })
        .await
    }

    pub(super) fn names(&self, tray: Tray) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        match fs::read_dir(self.folder(tray)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            entries => {
                for entry in entries? {
                    let name = entry?.file_name().into_string().ok();
                    names.extend(name.filter(|name| name.ends_with(".json")));
                }
            }
        }
        names.sort();
        self.counts[tray as usize].store(names.len() as u64, Relaxed);
        Ok(names)
    }
}
