//! Events that a follower has set aside. Each is a letter, `SEQ-ID.json`, in one of two trays:
//! in `state/NAME-refused/` it waits for the operator, and in `state/NAME-replay/` it is tried again.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use forebay_engine::Receipt;
use forebay_engine::programs::TimeConstant;
use futures_util::{StreamExt, stream};
use tokio::sync::RwLock;

use super::retry::NextTry;
use super::state::{make_folder, names_in, write_durably};
use super::subscription::Subscription;
use crate::blocking::blocking;

/// How often the followers look for work that no event brings.
pub(super) static UPKEEP_INTERVAL: TimeConstant =
    TimeConstant::new("upkeep_interval", Duration::from_secs(1));
/// The pauses before a replay that has failed is tried again, since each may read large files.
static FIRST_PAUSE: TimeConstant = TimeConstant::new("replay_pause", Duration::from_secs(2));
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
pub(super) enum Tray {
    Refused,
    Replay,
}

impl Tray {
    pub(super) fn name(self, follower: &str) -> String {
        format!("{follower}-{}", ["refused", "replay"][self as usize])
    }
}

const TRAYS: [Tray; 2] = [Tray::Refused, Tray::Replay];

pub(super) enum Replayed {
    Taken,
    /// It is no event, or is refused again, for this cause.
    Refused(String),
    /// Another try may work.
    Failed,
}

impl Replayed {
    pub(super) fn unreadable() -> Self {
        Self::Refused("it cannot be read as an event".into())
    }
}

pub(super) struct DeadLetters {
    state: PathBuf,
    follower: &'static str,
    /// Of each tray, as last seen, since the operator changes them too.
    counts: [AtomicU64; 2],
    /// Keeps a listing from counting a letter that is about to count itself.
    counting: RwLock<()>,
}

pub(super) fn letter_name(event: &Receipt) -> String {
    format!("{:020}-{}.json", event.seq(), event.id())
}

impl DeadLetters {
    /// Blocks. It works on a full disk too, since the folders are made again when they are needed.
    pub(super) fn open(state: &Path, follower: &'static str) -> Self {
        let counts = TRAYS.map(|tray| {
            let folder = state.join(tray.name(follower));
            let _ = make_folder(&folder);
            AtomicU64::new(letters_in(&folder).map_or(0, |names| names.len() as u64))
        });
        Self {
            state: state.to_owned(),
            follower,
            counts,
            counting: RwLock::default(),
        }
    }

    fn folder(&self, tray: Tray) -> PathBuf {
        self.state.join(tray.name(self.follower))
    }

    pub(super) fn count(&self, tray: Tray) -> u64 {
        self.counts[tray as usize].load(Relaxed)
    }

    /// Runs `work` off the runtime, and has its error name the folder.
    async fn in_tray<T: Send + 'static>(
        &self,
        tray: Tray,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let folder = self.folder(tray);
        let named =
            |error| io::Error::other(format!("state/{}: {error}", tray.name(self.follower)));
        blocking(move || work(&folder)).await.map_err(named)
    }

    /// Durably, since the cursor passes the event next.
    pub(super) async fn set_aside(&self, tray: Tray, name: &str, body: Bytes) -> io::Result<()> {
        // The draft is outside both trays, so that nobody moves half a file.
        let draft = self.state.join(format!("{}-{name}.new", self.follower));
        let (file, _counting) = (self.folder(tray).join(name), self.counting.read().await);
        let write = move |folder: &Path| {
            make_folder(folder).and_then(|()| write_durably(&file, &draft, &body))
        };
        self.in_tray(tray, write).await?;
        self.counts[tray as usize].fetch_add(1, Relaxed);
        Ok(())
    }

    /// The names in `tray`, oldest first.
    pub(super) async fn list(&self, tray: Tray) -> io::Result<Vec<String>> {
        let _counting = self.counting.write().await;
        let names = self.in_tray(tray, letters_in).await?;
        self.counts[tray as usize].store(names.len() as u64, Relaxed);
        Ok(names)
    }

    pub(super) async fn read(&self, tray: Tray, name: &str) -> io::Result<Vec<u8>> {
        let file = self.folder(tray).join(name);
        self.in_tray(tray, |_| fs::read(file)).await
    }

    /// Blocks.
    pub(super) fn read_all(&self) -> impl Iterator<Item = Vec<u8>> {
        TRAYS.into_iter().flat_map(|tray| {
            let folder = self.folder(tray);
            let names = letters_in(&folder).unwrap_or_default().into_iter();
            names.filter_map(move |name| fs::read(folder.join(name)).ok())
        })
    }

    /// Gives `replay` each letter that appears in the replay tray, oldest first and `at_once` at a time.
    pub(super) async fn replay_for_ever<F: Future<Output = Replayed>>(
        &self,
        subscription: &Subscription,
        at_once: usize,
        replay: impl Fn(Bytes) -> F,
    ) {
        let mut failed = HashMap::<String, NextTry>::new();
        loop {
            // The refused are listed only to be counted.
            let list = || async {
                self.list(Tray::Refused)
                    .await
                    .and(self.list(Tray::Replay).await)
            };
            let mut names = subscription.retry("replay", list).await;
            failed.retain(|name, _| names.binary_search(name).is_ok());
            names.retain(|name| failed.get(name).is_none_or(NextTry::is_due));
            let replay = |name: String| async { (self.replay(&name, &replay).await, name) };
            let mut replays = stream::iter(names).map(replay).buffer_unordered(at_once);
            while let Some((result, name)) = replays.next().await {
                if let Err(error) = &result {
                    subscription.note_failure(format_args!("cannot replay {name:?}: {error}"));
                }
                if !matches!(result, Ok(true)) {
                    let next = failed
                        .entry(name)
                        .and_modify(|next| next.put_off(LONGEST_PAUSE));
                    next.or_insert(NextTry::after(FIRST_PAUSE.get()));
                }
            }
            tokio::time::sleep(UPKEEP_INTERVAL.get()).await;
        }
    }

    /// True if the letter has left the replay tray.
    async fn replay<F: Future<Output = Replayed>>(
        &self,
        name: &str,
        replay: impl Fn(Bytes) -> F,
    ) -> io::Result<bool> {
        let [refused, file] = TRAYS.map(|tray| self.folder(tray).join(name));
        match replay(self.read(Tray::Replay, name).await?.into()).await {
            Replayed::Failed => return Ok(false),
            Replayed::Taken => {
                self.in_tray(Tray::Replay, |_| fs::remove_file(file))
                    .await?
            }
            Replayed::Refused(cause) => {
                let (follower, folder) = (self.follower, Tray::Refused.name(self.follower));
                tracing::error!("{follower}: {name:?} goes back to state/{folder}/: {cause}");
                let put_back = |folder: &Path| make_folder(folder).and(fs::rename(file, refused));
                self.in_tray(Tray::Refused, put_back).await?;
            }
        }
        Ok(true)
    }
}

/// Blocks.
pub(super) fn letters_in(folder: &Path) -> io::Result<Vec<String>> {
    let mut names = names_in(folder)?;
    names.retain(|name| name.ends_with(".json"));
    Ok(names)
}
