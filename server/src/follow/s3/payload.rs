//! A request's body and its checksums.
//!
//! A file's bytes are read past the page cache into buffers that are used again, and summed a
//! buffer at a time. Fresh memory and the page cache would each cost more than the socket does.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use md5::Digest;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use ring::digest::{self, SHA256};
use rustix::fs::{OFlags, fcntl_setfl};

use super::support::Checksum;
use crate::blocking::blocking;

/// One huge page, which the kernel pins and hands to the disk as one piece.
const BUFFER_LEN: usize = 2 << 20;
/// A smaller file is in the page cache, since it was written through it.
const MIN_DIRECT: u64 = 256 << 10;
const IDLE_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(in crate::follow) enum Source {
    Bytes(Bytes),
    /// Its start must be a multiple of 1 MiB.
    File(Arc<File>, Range<u64>),
}

impl Source {
    pub(in crate::follow) fn len(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Payload {
    pub(super) chunks: Vec<Bytes>,
    /// In base64.
    pub(super) checksum: String,
    /// In base64, if it goes beside another checksum.
    pub(super) md5: Option<String>,
    /// For the signature, if that is to cover the body.
    pub(super) sha256: Option<digest::Digest>,
}

struct Summer {
    checksum: Checksum,
    crc: crc_fast::Digest,
    md5: Option<md5::Md5>,
    sha256: Option<digest::Context>,
    chunks: Vec<Bytes>,
}

impl Summer {
    fn new(checksum: Checksum, adds_md5: bool) -> Self {
        Self {
            checksum,
            crc: crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme),
            md5: (adds_md5 || checksum == Checksum::Md5).then(md5::Md5::new),
            sha256: (checksum == Checksum::Sha256).then(|| digest::Context::new(&SHA256)),
            chunks: Vec::new(),
        }
    }

    fn add(&mut self, chunk: Bytes) {
        if self.checksum == Checksum::Crc64nvme {
            self.crc.update(&chunk);
        }
        self.md5.iter_mut().for_each(|sum| sum.update(&chunk));
        self.sha256.iter_mut().for_each(|sum| sum.update(&chunk));
        self.chunks.push(chunk);
    }

    fn finish(self) -> Payload {
        let sha256 = self.sha256.map(digest::Context::finish);
        let mut md5 = self.md5.map(|sum| BASE64_STANDARD.encode(sum.finalize()));
        let checksum = match (self.checksum, &sha256) {
            (Checksum::Sha256, Some(sum)) => BASE64_STANDARD.encode(sum),
            (Checksum::Md5, _) => md5.take().unwrap_or_default(),
            _ => BASE64_STANDARD.encode(self.crc.finalize().to_be_bytes()),
        };
        Payload {
            chunks: self.chunks,
            checksum,
            md5,
            sha256,
        }
    }
}

/// Those that are free, each with the time since when. The link bounds how many there are.
#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<(MmapMut, Instant)>>);

/// The first bytes of a buffer, which is free again when the last use of them ends.
struct Filled {
    buffer: Option<MmapMut>,
    len: usize,
    home: Arc<Buffers>,
}

impl AsRef<[u8]> for Filled {
    fn as_ref(&self) -> &[u8] {
        self.buffer
            .as_ref()
            .map_or(&[], |buffer| &buffer[..self.len])
    }
}

impl Drop for Filled {
    fn drop(&mut self) {
        self.home
            .0
            .lock()
            .extend(self.buffer.take().map(|buffer| (buffer, Instant::now())));
    }
}

impl Buffers {
    pub(super) async fn load(
        self: &Arc<Self>,
        source: &Source,
        checksum: Checksum,
        adds_md5: bool,
    ) -> io::Result<Payload> {
        let mut summer = Summer::new(checksum, adds_md5);
        let (buffers, file, range) = match source {
            Source::Bytes(bytes) => {
                summer.add(bytes.clone());
                return Ok(summer.finish());
            }
            Source::File(file, range) => (Arc::clone(self), Arc::clone(file), range.clone()),
        };
        blocking(move || {
            if range.end < MIN_DIRECT {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                file.read_exact_at(&mut bytes, range.start)?;
                summer.add(bytes.into());
                return Ok(summer.finish());
            }
            // Not every file system has it.
            let _ = fcntl_setfl(&*file, OFlags::DIRECT);
            for offset in range.clone().step_by(BUFFER_LEN) {
                let len = (range.end - offset).min(BUFFER_LEN as u64) as usize;
                summer.add(Bytes::from_owner(buffers.fill(&file, offset, len)?));
            }
            Ok(summer.finish())
        })
        .await
    }

    fn fill(self: &Arc<Self>, file: &File, offset: u64, len: usize) -> io::Result<Filled> {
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
        Ok(Filled {
            buffer: Some(buffer),
            len,
            home: Arc::clone(self),
        })
    }

    pub(super) fn release_idle(&self) {
        self.0
            .lock()
            .retain(|(_, since)| since.elapsed() < IDLE_LIFE);
    }
}
