//! A request's body and its checksums.
//!
//! A file's bytes are read past the page cache into buffers that are used again. Fresh memory and
//! the page cache would each cost more than the socket does.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{self, SHA256};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use md5::{Digest, Md5};
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use rustix::fs::{OFlags, fcntl_setfl};

use super::support::Checksum;
use crate::blocking::blocking;

/// One huge page, which the kernel pins and hands to the disk as one piece.
const BUFFER_LEN: usize = 2 << 20;
/// A smaller file is in the page cache, since it was written through it.
const MIN_DIRECT: u64 = 256 << 10;
const IDLE_LIFE: Duration = Duration::from_secs(10);

/// Where a body's bytes are.
#[derive(Clone)]
pub(crate) enum Content {
    Bytes(Bytes),
    /// Its start must be a multiple of 1 MiB.
    File(Arc<File>, Range<u64>),
}

impl Content {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }
}

/// A body in memory, with its checksums in base64.
pub(super) struct Payload {
    pub(super) chunks: Vec<Bytes>,
    pub(super) checksum: (Checksum, String),
    /// If it goes beside another checksum.
    pub(super) md5: Option<String>,
    /// For the signature, if that is to cover the body.
    pub(super) sha256: Option<Vec<u8>>,
}

impl Payload {
    fn new(chunks: Vec<Bytes>, checksum: Checksum, adds_md5: bool) -> Self {
        let (own, is_md5) = (sum(checksum, &chunks), checksum == Checksum::Md5);
        Self {
            checksum: (checksum, BASE64_STANDARD.encode(&own)),
            md5: (adds_md5 && !is_md5).then(|| BASE64_STANDARD.encode(sum(Checksum::Md5, &chunks))),
            sha256: (checksum == Checksum::Sha256).then_some(own),
            chunks,
        }
    }
}

pub(super) fn sum(checksum: Checksum, chunks: &[Bytes]) -> Vec<u8> {
    match checksum {
        Checksum::Crc64nvme => {
            let mut sum = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
            chunks.iter().for_each(|chunk| sum.update(chunk));
            sum.finalize().to_be_bytes().into()
        }
        Checksum::Sha256 => {
            let mut sum = digest::Context::new(&SHA256);
            chunks.iter().for_each(|chunk| sum.update(chunk));
            sum.finish().as_ref().into()
        }
        Checksum::Md5 => chunks
            .iter()
            .fold(Md5::new(), Md5::chain_update)
            .finalize()
            .to_vec(),
    }
}

/// The free buffers, each with the time of its last use. `Link` bounds how many are made.
#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<(MmapMut, Instant)>>);

/// A buffer in use, which is free again when the last use of its bytes ends.
struct Lent {
    buffer: Option<MmapMut>,
    home: Arc<Buffers>,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_deref().unwrap_or_default()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let free = self.buffer.take().map(|buffer| (buffer, Instant::now()));
        self.home.0.lock().extend(free);
    }
}

impl Buffers {
    pub(super) async fn load(
        self: &Arc<Self>,
        content: &Content,
        checksum: Checksum,
        adds_md5: bool,
    ) -> io::Result<Payload> {
        let payload = move |chunks| Payload::new(chunks, checksum, adds_md5);
        match content.clone() {
            Content::Bytes(bytes) => Ok(payload(vec![bytes])),
            Content::File(file, range) => {
                let buffers = Arc::clone(self);
                blocking(move || buffers.read(&file, range).map(payload)).await
            }
        }
    }

    fn read(
        self: &Arc<Self>,
        file: &File,
        Range { start, end }: Range<u64>,
    ) -> io::Result<Vec<Bytes>> {
        if end < MIN_DIRECT {
            let mut bytes = vec![0; (end - start) as usize];
            file.read_exact_at(&mut bytes, start)?;
            return Ok(vec![bytes.into()]);
        }
        // Not every file system has O_DIRECT.
        let _ = fcntl_setfl(file, OFlags::DIRECT);
        let read = |at| self.fill(file, at, BUFFER_LEN.min((end - at) as usize));
        (start..end).step_by(BUFFER_LEN).map(read).collect()
    }

    fn fill(self: &Arc<Self>, file: &File, offset: u64, len: usize) -> io::Result<Bytes> {
        let free = self.0.lock().pop();
        let mut buffer = match free {
            Some((buffer, _)) => buffer,
            None => {
                MmapMut::map_anon(BUFFER_LEN).inspect(|new| drop(new.advise(Advice::HugePage)))?
            }
        };
        // A direct read takes whole blocks, and stops at the file's end.
        let done = match file.read_at(&mut buffer[..len.next_multiple_of(64 << 10)], offset) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => 0,
            other => other?,
        };
        if done < len {
            fcntl_setfl(file, OFlags::empty())?;
            file.read_exact_at(&mut buffer[done..len], offset + done as u64)?;
        }
        let (buffer, home) = (Some(buffer), Arc::clone(self));
        Ok(Bytes::from_owner(Lent { buffer, home }).slice(..len))
    }

    pub(super) fn release_idle(&self) {
        self.0
            .lock()
            .retain(|(_, since)| since.elapsed() < IDLE_LIFE);
    }
}
