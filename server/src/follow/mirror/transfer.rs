//! Sends one open file to one key, whole or in parts.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::metadata::LocalFile;
use super::progress::{Begun, Progress};
use crate::blocking::blocking;
use crate::follow::s3::{Attributes, Bucket, Content, Error, Expected, Key};

const MIB: u64 = 1 << 20;
/// S3 takes up to 10,000 parts of 5 MiB to 5 GiB.
const MAX_PARTS: u64 = 10_000;
pub(crate) const MIN_PART: u64 = 8 * MIB;
pub(crate) const MAX_OBJECT: u64 = MAX_PARTS * (5 << 30);
const PARTS_AT_ONCE: usize = 8;

pub(super) struct Transfer<'a> {
    pub(super) bucket: &'a Bucket,
    pub(super) bytes_sent: &'a AtomicU64,
    pub(super) local: &'a LocalFile,
    /// The id of the request that stored the file.
    pub(super) request: &'a str,
    pub(super) key: &'a Key,
    pub(super) attributes: Attributes,
}

fn part_len(size: u64) -> u64 {
    size.div_ceil(MAX_PARTS).next_multiple_of(MIB).max(MIN_PART)
}

impl Transfer<'_> {
    pub(super) async fn run(
        &self,
        expected: Expected<'_>,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        if self.local.size > MIN_PART {
            // Boxed, or each small file's future would be as large as this one.
            return Box::pin(self.run_in_parts(expected, progress)).await;
        }
        let whole = Content::File(Arc::clone(&self.local.file), 0..self.local.size);
        self.bucket
            .put(self.key, &whole, &self.attributes, expected)
            .await?;
        self.bytes_sent.fetch_add(whole.len(), Relaxed);
        Ok(())
    }

    async fn run_in_parts(
        &self,
        expected: Expected<'_>,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        let mut begun = self.resume_or_begin(progress).await?;
        let mut result = self.send_parts(&mut begun, progress).await;
        progress.most_parts = progress.most_parts.max(begun.parts.len());
        if result.is_ok() {
            result = self.complete(&begun, expected).await;
        }
        match &result {
            Err(error) if !error.is_unknown_upload() => {
                progress.begun = Some(begun);
                self.abort_if_spoiled(error, progress).await;
            }
            _ => progress.remove_note().await,
        }
        result
    }

    async fn resume_or_begin(&self, progress: &mut Progress) -> Result<Begun, Error> {
        if let Some(begun) = progress.take().await {
            if begun.stamp.iter().all(|stamp| *stamp == self.local.stamp)
                && (&*begun.request, &begun.upload.key) == (self.request, self.key)
                && begun.part_len == part_len(self.local.size)
            {
                return Ok(begun);
            }
            progress.begun = Some(begun);
            progress.abort(self.bucket).await?;
        }
        let begun = self.begin().await?;
        progress.note_beginning(&begun).await;
        Ok(begun)
    }

    async fn begin(&self) -> Result<Begun, Error> {
        Ok(Begun {
            request: self.request.to_owned(),
            upload: self.bucket.begin_upload(self.key, &self.attributes).await?,
            part_len: part_len(self.local.size),
            stamp: Some(self.local.stamp.clone()),
            parts: Default::default(),
        })
    }

    /// Keeps the parts for the next attempt, unless `error` shows that they are of no use.
    async fn abort_if_spoiled(&self, error: &Error, progress: &mut Progress) {
        if error.has_code("AccessDenied") {
            // Some stores deny an upload that they have forgotten. If a new one may begin, the fault
            // was not in the credentials. That is tried once, since a policy can also allow the
            // beginning and deny the rest.
            if !progress.has_replaced_denied
                && let Ok(begun) = self.begin().await
            {
                let _ = progress.abort(self.bucket).await;
                progress.note_beginning(&begun).await;
                (progress.begun, progress.has_replaced_denied) = (Some(begun), true);
            }
        } else if error.is_refusal()
            || error.is_not_implemented()
            || matches!(error, Error::Local(_) | Error::Raced)
        {
            // The note may be what is wrong, or the file may have changed. After a race with
            // another write, S3 wants a new upload.
            let _ = progress.abort(self.bucket).await;
        }
    }

    /// After a failure no part is begun, and those on their way are waited for.
    async fn send_parts(&self, begun: &mut Begun, progress: &Progress) -> Result<(), Error> {
        let (upload, part_len, size) = (&begun.upload, begun.part_len, self.local.size);
        let indices = 0..size.div_ceil(part_len) as usize;
        let missing = Vec::from_iter(indices.filter(|index| !begun.parts.contains_key(index)));
        let send = |index: usize| async move {
            let start = index as u64 * part_len;
            let range = start..size.min(start + part_len);
            let content = Content::File(Arc::clone(&self.local.file), range);
            let part = self.bucket.put_part(upload, index, &content).await?;
            self.bytes_sent.fetch_add(content.len(), Relaxed);
            progress.note_part(&part).await;
            Ok::<_, Error>(part)
        };
        let mut waiting = missing.into_iter().map(send);
        let mut running: FuturesUnordered<_> = waiting.by_ref().take(PARTS_AT_ONCE).collect();
        let mut result = Ok(());
        while let Some(sent) = running.next().await {
            let sent = sent.map(|part| drop(begun.parts.insert(part.index, part)));
            result = result.and(sent);
            running.extend(waiting.next().filter(|_| result.is_ok()));
        }
        result
    }

    async fn complete(&self, begun: &Begun, expected: Expected<'_>) -> Result<(), Error> {
        let local = self.local.clone();
        if !blocking(move || local.is_unchanged()).await? {
            return Err(io::Error::other("the file was changed while it was shipped").into());
        }
        let parts: Vec<_> = begun.parts.values().collect();
        self.bucket
            .complete_upload(&begun.upload, &parts, expected)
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
