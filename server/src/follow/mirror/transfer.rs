//! Copies one open file to one key, whole or in parts.
//!
//! On a full disk shipping must go on, since that is what makes room. So an upload's note is only
//! a help to the next process, and nothing here fails for want of it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::metadata::Stamp;
use super::progress::{MultipartUpload, Note};
use crate::blocking::blocking;
use crate::follow::s3::{Bucket, Error, Expected, Key, Labels, Source};

const MIB: u64 = 1 << 20;
/// S3 takes up to 10,000 parts of 5 MiB to 5 GiB.
const MAX_PARTS: u64 = 10_000;
pub(crate) const MIN_PART: u64 = 8 * MIB;
pub(crate) const MAX_OBJECT: u64 = MAX_PARTS * (5 << 30);
const PARTS_AT_ONCE: usize = 8;

pub(crate) struct Transfer<'a> {
    pub(crate) bucket: &'a Bucket,
    pub(crate) bytes_sent: &'a AtomicU64,
    pub(crate) file: Arc<File>,
    pub(crate) size: u64,
    pub(crate) stamp: Stamp,
    pub(crate) request: &'a str,
    pub(crate) key: Key,
    pub(crate) labels: Labels,
}

/// What one attempt at a file leaves for the next.
pub(crate) struct Resumption {
    note: Note,
    upload: Option<MultipartUpload>,
    /// The most parts that the store has had at once.
    pub(crate) most_parts: usize,
    /// Whether an upload has been begun in place of one that the store denied.
    has_replaced_denied: bool,
}

fn part_len(size: u64) -> u64 {
    size.div_ceil(MAX_PARTS).next_multiple_of(MIB).max(MIN_PART)
}

impl Resumption {
    pub(crate) fn new(note: Note) -> Self {
        Self {
            note,
            upload: None,
            most_parts: 0,
            has_replaced_denied: false,
        }
    }

    async fn on_note<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Note) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        let note = self.note.clone();
        blocking(move || work(&note)).await.ok()
    }

    async fn write_note(&self, upload: &MultipartUpload) {
        let upload = upload.clone();
        self.on_note(move |note| note.begin(&upload)).await;
    }

    async fn take_upload(&mut self) -> Option<MultipartUpload> {
        match self.upload.take() {
            Some(upload) => Some(upload),
            None => self.on_note(Note::read).await.flatten(),
        }
    }

    /// Has the store drop the parts, if there are any. After a failure the note stays, for another try.
    pub(crate) async fn abort(&mut self, bucket: &Bucket) -> Result<(), Error> {
        if let Some(MultipartUpload { key, upload, .. }) = self.take_upload().await {
            match bucket.abort_upload(&key, &upload).await {
                // Parts that are left behind cost money, but asking again would not help.
                Err(error) if error.is_refusal() => {
                    tracing::warn!("ship: cannot abort a multipart upload: {error}");
                }
                other => other?,
            }
        }
        self.on_note(Note::remove).await;
        Ok(())
    }
}

impl Transfer<'_> {
    pub(crate) async fn run(
        &self,
        expected: Expected<'_>,
        state: &mut Resumption,
    ) -> Result<(), Error> {
        if self.size <= MIN_PART {
            let source = self.source(0..self.size);
            self.bucket
                .put(&self.key, &source, &self.labels, expected)
                .await?;
            self.bytes_sent.fetch_add(self.size, Relaxed);
            return Ok(());
        }
        let mut upload = self.resume_or_begin(state).await?;
        let mut result = self.send_parts(&mut upload, state).await;
        state.most_parts = state.most_parts.max(upload.parts.len());
        if result.is_ok() {
            result = self.complete(&upload, expected).await;
        }
        match &result {
            Err(error) if error.is_unknown_upload() => {}
            Err(error) if error.has_code("AccessDenied") => {
                state.upload = Some(upload);
                self.replace_denied(state).await;
                return result;
            }
            Err(error) => {
                // The note may be what is wrong, or the file may have changed. After a race with
                // another write, S3 wants a new upload.
                let starts_again = error.is_refusal()
                    || error.has_code("NotImplemented")
                    || matches!(
                        error,
                        Error::Local(_)
                            | Error::Conflict {
                                is_own_answer: false
                            }
                    );
                state.upload = Some(upload);
                if starts_again {
                    let _ = state.abort(self.bucket).await;
                }
                return result;
            }
            Ok(()) => {}
        }
        state.on_note(Note::remove).await;
        result
    }

    fn source(&self, range: Range<u64>) -> Source {
        Source::File(Arc::clone(&self.file), range)
    }

    async fn resume_or_begin(&self, state: &mut Resumption) -> Result<MultipartUpload, Error> {
        let part_len = part_len(self.size);
        if let Some(upload) = state.take_upload().await {
            let is_unchanged = upload
                .stamp
                .as_ref()
                .is_none_or(|stamp| *stamp == self.stamp);
            if is_unchanged
                && (&*upload.request, &upload.key, upload.part_len)
                    == (self.request, &self.key, part_len)
            {
                return Ok(upload);
            }
            state.upload = Some(upload);
            state.abort(self.bucket).await?;
        }
        let upload = self.begin().await?;
        state.write_note(&upload).await;
        Ok(upload)
    }

    async fn begin(&self) -> Result<MultipartUpload, Error> {
        let (upload, checksum) = self.bucket.begin_upload(&self.key, &self.labels).await?;
        Ok(MultipartUpload {
            request: self.request.to_owned(),
            key: self.key.clone(),
            upload,
            part_len: part_len(self.size),
            checksum: Some(checksum),
            stamp: Some(self.stamp.clone()),
            parts: Default::default(),
        })
    }

    /// Some stores deny an upload that they have forgotten. If a new one may begin, the fault was
    /// not in the credentials, so the next attempt uses that. Otherwise the parts are kept.
    ///
    /// It happens once, since a policy can also allow the beginning and deny the rest.
    async fn replace_denied(&self, state: &mut Resumption) {
        if !state.has_replaced_denied
            && let Ok(upload) = self.begin().await
        {
            let _ = state.abort(self.bucket).await;
            state.write_note(&upload).await;
            (state.upload, state.has_replaced_denied) = (Some(upload), true);
        }
    }

    /// After a failure no part is begun, and those on their way are waited for.
    async fn send_parts(
        &self,
        upload: &mut MultipartUpload,
        state: &Resumption,
    ) -> Result<(), Error> {
        let (part_len, id, checksum) = (upload.part_len, upload.upload.clone(), upload.id().1);
        let count = self.size.div_ceil(part_len) as usize;
        let missing: Vec<_> = (0..count)
            .filter(|index| !upload.parts.contains_key(index))
            .collect();
        let id = (&*id, checksum);
        let send = |index: usize| async move {
            let start = index as u64 * part_len;
            let source = self.source(start..self.size.min(start + part_len));
            let part = self.bucket.put_part(&self.key, id, index, &source).await?;
            self.bytes_sent.fetch_add(source.len(), Relaxed);
            let noted = part.clone();
            state.on_note(move |note| note.add_part(index, noted)).await;
            Ok::<_, Error>((index, part))
        };
        let (mut missing, mut running, mut result) =
            (missing.into_iter(), FuturesUnordered::new(), Ok(()));
        loop {
            while result.is_ok()
                && running.len() < PARTS_AT_ONCE
                && let Some(index) = missing.next()
            {
                running.push(send(index));
            }
            match running.next().await {
                Some(Ok((index, part))) => drop(upload.parts.insert(index, part)),
                Some(Err(error)) => result = result.and(Err(error)),
                None => return result,
            }
        }
    }

    async fn complete(
        &self,
        upload: &MultipartUpload,
        expected: Expected<'_>,
    ) -> Result<(), Error> {
        let file = Arc::clone(&self.file);
        if Stamp::of(&blocking(move || file.metadata()).await?) != self.stamp {
            return Err(io::Error::other("the file was changed while it was shipped").into());
        }
        let parts: Vec<_> = upload.parts.values().cloned().collect();
        self.bucket
            .complete_upload(&self.key, upload.id(), &parts, expected)
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_keep_to_the_limits_of_s3_up_to_the_largest_file() {
        let edge = MAX_PARTS * MIN_PART;
        for size in [MIN_PART + 1, edge, edge + 1, 1 << 40, 5 << 40, MAX_OBJECT] {
            assert!((5 * MIB..=5 << 30).contains(&part_len(size)), "{size}");
            assert!(size.div_ceil(part_len(size)) <= 10_000, "{size}");
        }
        assert_eq!(part_len(1 << 40), 105 * MIB);
    }
}
