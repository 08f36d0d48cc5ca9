//! Copies one open file to one key, whole or in parts, within a budget of memory that all share.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{Attributes, Error, ObjectStore, PutPayload};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::bucket::{Bucket, call, describe, if_found, within};
use super::note::{MultipartUpload, Note};
use crate::follow::blocking::blocking;

const MIB: u64 = 1 << 20;
/// S3 takes up to 10,000 parts of 5 MiB to 5 GiB.
const MAX_PARTS: u64 = 10_000;
const MIN_PART: u64 = 8 * MIB;
pub(in crate::follow) const MAX_OBJECT: u64 = MAX_PARTS * (5 << 30);
/// A part that is larger than this has all of it.
const MEMORY_KIB: u32 = 128 << 10;
const PARTS_AT_ONCE: usize = 8;

pub(super) struct Transfers {
    bucket: Bucket,
    memory: Semaphore,
    pub(super) bytes_sent: AtomicU64,
}

pub(super) struct Source<'a> {
    pub(super) file: Arc<File>,
    pub(super) size: u64,
    pub(super) request: &'a str,
    pub(super) attributes: Attributes,
}

fn part_len(size: u64) -> u64 {
    size.div_ceil(MAX_PARTS).next_multiple_of(MIB).max(MIN_PART)
}

impl Transfers {
    pub(super) fn new(bucket: Bucket) -> Self {
        Self {
            bucket,
            memory: Semaphore::new(MEMORY_KIB as usize),
            bytes_sent: AtomicU64::new(0),
        }
    }

    pub(super) async fn copy(
        &self,
        source: &Source<'_>,
        key: &Path,
        note: &Note,
    ) -> anyhow::Result<()> {
        if source.size > MIN_PART {
            return self.copy_in_parts(source, key, note).await;
        }
        let (bytes, _memory) = self.read(source, 0, source.size).await?;
        let options = source.attributes.clone().into();
        call(source.size, self.bucket.store.put_opts(key, bytes, options)).await?;
        self.bytes_sent.fetch_add(source.size, Relaxed);
        Ok(())
    }

    async fn copy_in_parts(
        &self,
        source: &Source<'_>,
        key: &Path,
        note: &Note,
    ) -> anyhow::Result<()> {
        let multipart = &self.resume_or_begin(source, key, note).await?;
        let count = source.size.div_ceil(multipart.part_len) as usize;
        let parts: Vec<_> = stream::iter(0..count)
            .map(|index| self.send_part(source, key, note, multipart, index))
            .buffered(PARTS_AT_ONCE)
            .try_collect()
            .await?;
        let complete = self
            .bucket
            .store
            .complete_multipart(key, &multipart.upload, parts);
        // Joining the parts can take the store minutes.
        if let Err(error) = within(source.size / 1024, complete).await? {
            // The note may be what is wrong. In an outage the abort fails too, and the note stays.
            let _ = self.abort(note).await;
            return Err(describe(error));
        }
        Ok(on_note(note, Note::remove).await?)
    }

    async fn resume_or_begin(
        &self,
        source: &Source<'_>,
        key: &Path,
        note: &Note,
    ) -> anyhow::Result<MultipartUpload> {
        let part_len = part_len(source.size);
        match on_note(note, Note::read).await? {
            Some(multipart)
                if (&*multipart.request, &*multipart.key, multipart.part_len)
                    == (source.request, key.as_ref(), part_len) =>
            {
                return Ok(multipart);
            }
            Some(_) => self.abort(note).await?,
            None => {}
        }
        let options = source.attributes.clone().into();
        let multipart = MultipartUpload {
            request: source.request.to_owned(),
            key: key.to_string(),
            upload: call(0, self.bucket.store.create_multipart_opts(key, options)).await?,
            part_len,
            parts: Default::default(),
        };
        let upload = multipart.upload.clone();
        let noted = on_note(note, move |note| note.begin(&multipart).map(|()| multipart)).await;
        if noted.is_err() {
            let _ = call(0, self.bucket.store.abort_multipart(key, &upload)).await;
        }
        Ok(noted?)
    }

    async fn send_part(
        &self,
        source: &Source<'_>,
        key: &Path,
        note: &Note,
        multipart: &MultipartUpload,
        index: usize,
    ) -> anyhow::Result<PartId> {
        if let Some(content_id) = multipart.parts.get(&index).cloned() {
            return Ok(PartId { content_id });
        }
        let offset = index as u64 * multipart.part_len;
        let len = multipart.part_len.min(source.size - offset);
        let (bytes, _memory) = self.read(source, offset, len).await?;
        let put = self
            .bucket
            .store
            .put_part(key, &multipart.upload, index, bytes);
        let Some(part) = if_found(len, put).await? else {
            on_note(note, Note::remove).await?;
            anyhow::bail!("the store no longer has the multipart upload, so it begins again");
        };
        self.bytes_sent.fetch_add(len, Relaxed);
        let answer = part.content_id.clone();
        // On a full disk shipping must go on, since that is what makes room.
        let _ = on_note(note, move |note| note.add_part(index, &answer)).await;
        Ok(part)
    }

    /// Has the store drop the parts of the upload in `note`, if there is one.
    pub(super) async fn abort(&self, note: &Note) -> anyhow::Result<()> {
        if let Some(multipart) = on_note(note, Note::read).await? {
            let key = Path::parse(&multipart.key)?;
            match within(
                0,
                self.bucket.store.abort_multipart(&key, &multipart.upload),
            )
            .await?
            {
                Ok(()) | Err(Error::NotFound { .. }) => {}
                // Parts that are left behind cost money, but must not stop all shipping.
                Err(error @ Error::PermissionDenied { .. }) => {
                    tracing::warn!("ship: cannot abort a multipart upload: {}", describe(error));
                }
                Err(error) => return Err(describe(error)),
            }
        }
        Ok(on_note(note, Note::remove).await?)
    }

    async fn read(
        &self,
        source: &Source<'_>,
        offset: u64,
        len: u64,
    ) -> anyhow::Result<(PutPayload, SemaphorePermit<'_>)> {
        let kib = len.div_ceil(1024).min(MEMORY_KIB.into()) as u32;
        let memory = self.memory.acquire_many(kib).await?;
        // Made here, so that the blocking threads' allocators do not each keep one.
        let (file, mut bytes) = (Arc::clone(&source.file), vec![0; len as usize]);
        let read = move || file.read_exact_at(&mut bytes, offset).map(|()| bytes);
        Ok((blocking(read).await?.into(), memory))
    }
}

async fn on_note<T: Send + 'static>(
    note: &Note,
    work: impl FnOnce(&Note) -> std::io::Result<T> + Send + 'static,
) -> std::io::Result<T> {
    let note = note.clone();
    blocking(move || work(&note)).await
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
