//! Events that were set aside: `state/webhook-refused/SEQ-ID.json`, each the body that was sent.
//! Moving one to `state/webhook-replay/` has it sent again. All of this blocks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub(super) const REFUSED: &str = "webhook-refused";
pub(super) const REPLAY: &str = "webhook-replay";

pub(super) struct DeadLetters {
    refused: PathBuf,
    replay: PathBuf,
    /// Outside both folders, so that nobody moves half a file.
    draft: PathBuf,
}

impl DeadLetters {
    pub(super) fn open(state: &Path) -> io::Result<Self> {
        let [refused, replay] = [REFUSED, REPLAY].map(|name| state.join(name));
        fs::create_dir_all(&refused)?;
        fs::create_dir_all(&replay)?;
        File::open(state)?.sync_all()?;
        Ok(Self {
            refused,
            replay,
            draft: state.join("webhook-refused.new"),
        })
    }

    /// Durably, since the cursor passes the event next.
    pub(super) fn set_aside(&self, name: &str, body: &[u8]) -> io::Result<()> {
        fs::create_dir_all(&self.refused)?;
        let mut file = File::create(&self.draft)?;
        file.write_all(body)?;
        file.sync_all()?;
        fs::rename(&self.draft, self.refused.join(name))?;
        File::open(&self.refused)?.sync_all()
    }

    pub(super) fn count(&self) -> io::Result<usize> {
        names(&self.refused).map(|names| names.len())
    }

    /// Oldest first.
    pub(super) fn replays(&self) -> io::Result<Vec<String>> {
        names(&self.replay)
    }

    pub(super) fn read_replay(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.replay.join(name))
    }

    pub(super) fn end_replay(&self, name: &str, accepted: bool) -> io::Result<()> {
        if accepted {
            return fs::remove_file(self.replay.join(name));
        }
        fs::create_dir_all(&self.refused)?;
        fs::rename(self.replay.join(name), self.refused.join(name))
    }
}

fn names(folder: &Path) -> io::Result<Vec<String>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let mut names = Vec::new();
    for entry in entries {
        let name = entry?.file_name().into_string().ok();
        names.extend(name.filter(|name| name.ends_with(".json")));
    }
    names.sort();
    Ok(names)
}
