//! How far a large file's multipart upload has got, for the next attempt and the next process.
//!
//! Its note is `state/ship-uploads/SEQ.N`. A line of JSON names the upload, and one follows for each
//! part. A part whose line is lost is only sent again. On a full disk shipping must go on, since that
//! is what makes room, so nothing fails for want of a note.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::metadata::Stamp;
use crate::blocking::blocking;
use crate::follow::s3::{Bucket, Error, MultipartUpload, Part};
use crate::follow::state::{json, make_folder};

#[derive(Default)]
pub(crate) struct Progress {
    note: PathBuf,
    pub(super) begun: Option<Begun>,
    /// The most parts that the store has had at once.
    pub(crate) most_parts: usize,
    /// Whether an upload has been begun in place of one that the store denied.
    pub(super) has_replaced_denied: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Begun {
    /// The request whose file it is. After a power cut with sync off, another may have its number.
    pub(super) request: String,
    #[serde(flatten)]
    pub(super) upload: MultipartUpload,
    pub(super) part_len: u64,
    pub(super) stamp: Option<Stamp>,
    /// By their indices.
    #[serde(skip)]
    pub(super) parts: BTreeMap<usize, Part>,
}

impl Progress {
    pub(crate) fn new(note: PathBuf) -> Self {
        Self {
            note,
            ..Self::default()
        }
    }

    async fn on_note<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let note = self.note.clone();
        blocking(move || work(&note)).await.ok()
    }

    /// The upload that an earlier attempt or process has left.
    pub(super) async fn take(&mut self) -> Option<Begun> {
        if self.begun.is_some() {
            return self.begun.take();
        }
        let note = self.on_note(|note| fs::read(note)).await?;
        let mut lines = note.split(|&byte| byte == b'\n');
        let mut begun: Begun = serde_json::from_slice(lines.next()?).ok()?;
        let parts = lines.filter_map(|line| serde_json::from_slice::<Part>(line).ok());
        begun.parts.extend(parts.map(|part| (part.index, part)));
        Some(begun)
    }

    pub(super) async fn note_beginning(&self, begun: &Begun) {
        let line = json(begun);
        let write = move |note: &Path| {
            note.parent().map_or(Ok(()), make_folder)?;
            let mut file = File::create(note)?;
            file.write_all(&line)?;
            file.sync_all()
        };
        self.on_note(write).await;
    }

    pub(super) async fn note_part(&self, part: &Part) {
        // The line break comes first, so that a torn line does not spoil the next.
        let mut line = vec![b'\n'];
        line.extend(json(&(part.index, &part.etag, &part.checksum)));
        let append = move |note: &Path| File::options().append(true).open(note)?.write_all(&line);
        self.on_note(append).await;
    }

    pub(super) async fn remove_note(&self) {
        self.on_note(|note| fs::remove_file(note)).await;
    }

    /// Has the store drop the parts, if there are any. After a failure the note stays, for another try.
    pub(crate) async fn abort(&mut self, bucket: &Bucket) -> Result<(), Error> {
        if let Some(begun) = self.take().await {
            match bucket.abort_upload(&begun.upload).await {
                // Parts that are left behind cost money, but asking again would not help.
                Err(error) if error.is_refusal() => {
                    tracing::warn!("ship: cannot abort a multipart upload: {error}");
                }
                other => other?,
            }
        }
        self.remove_note().await;
        Ok(())
    }
}
