//! The bytes of the files that are sent. None is ever held whole.
//!
//! A generated file is a series of blocks, each a window on one small pool of random bytes. Where
//! a window starts depends on the file's seed and the block's number, so the kernel can send it
//! straight from the pool, and yet a block that a server misplaces, swaps or keeps from another
//! upload differs from the right one (but for one chance in a million).

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use rustix::fs::{MemfdFlags, memfd_create};

const BLOCK_BYTES: u64 = 1 << 20;
const WINDOW_STARTS: u64 = 1 << 20;

/// The random bytes, both as a file for `sendfile` and in memory for small writes.
pub(crate) struct Pool {
    file: File,
    bytes: Vec<u8>,
}

impl Pool {
    pub(crate) fn new() -> io::Result<Self> {
        let mut bytes = vec![0; (WINDOW_STARTS + BLOCK_BYTES) as usize];
        fastrand::fill(&mut bytes);
        let mut file = File::from(memfd_create("forebay-load", MemfdFlags::CLOEXEC)?);
        file.write_all(&bytes)?;
        Ok(Self { file, bytes })
    }

    /// The extent that `bytes` are, if they are borrowed from the pool.
    pub(crate) fn locate(&self, bytes: &[u8]) -> Option<Extent<'_>> {
        let offset = bytes
            .as_ptr()
            .addr()
            .checked_sub(self.bytes.as_ptr().addr())?;
        Some(Extent {
            memory: Some(self.bytes.get(offset..)?.get(..bytes.len())?),
            file: &self.file,
            offset: offset as u64,
            len: bytes.len(),
        })
    }
}

/// One of the user's files.
pub(crate) struct RealFile {
    pub(crate) name: String,
    file: File,
    size: u64,
}

impl RealFile {
    /// Opens each path; a folder stands for the files directly in it.
    pub(crate) fn open_all(paths: &[PathBuf]) -> anyhow::Result<Vec<Self>> {
        let mut files = Vec::new();
        for path in paths {
            let cannot_read = |path: &Path| format!("can't read --file {}", path.display());
            for path in Self::list(path).with_context(|| cannot_read(path))? {
                files.push(Self::open(&path).with_context(|| cannot_read(&path))?);
            }
        }
        Ok(files)
    }

    fn list(path: &Path) -> anyhow::Result<Vec<PathBuf>> {
        if !path.is_dir() {
            return Ok(vec![path.into()]);
        }
        let entries = path.read_dir()?.map(|entry| Ok(entry?.path()));
        let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
        paths.retain(|path| path.is_file());
        paths.sort();
        ensure!(!paths.is_empty(), "the folder has no files");
        Ok(paths)
    }

    fn open(path: &Path) -> anyhow::Result<Self> {
        // Checked first, because opening a pipe would wait for its writer.
        let metadata = path.metadata()?;
        ensure!(metadata.is_file(), "it is not a regular file");
        Ok(Self {
            name: path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            file: File::open(path)?,
            size: metadata.len(),
        })
    }
}

/// One file's bytes.
#[derive(Clone, Copy)]
pub(crate) enum Content<'a> {
    Generated {
        pool: &'a Pool,
        seed: u64,
        size: u64,
    },
    Real(&'a RealFile),
}

/// A run of a content's bytes that lies in one piece in a file.
pub(crate) struct Extent<'a> {
    pub(crate) file: &'a File,
    pub(crate) offset: u64,
    pub(crate) len: usize,
    /// The same bytes, where they are in memory too.
    pub(crate) memory: Option<&'a [u8]>,
}

impl Extent<'_> {
    /// The extent's bytes, read into `scratch` if need be.
    pub(crate) fn bytes<'s>(&'s self, scratch: &'s mut Vec<u8>) -> io::Result<&'s [u8]> {
        if let Some(memory) = self.memory {
            return Ok(memory);
        }
        scratch.resize(self.len, 0);
        self.file.read_exact_at(scratch, self.offset)?;
        Ok(scratch)
    }
}

impl<'a> Content<'a> {
    pub(crate) fn size(self) -> u64 {
        match self {
            Self::Generated { size, .. } => size,
            Self::Real(real) => real.size,
        }
    }

    /// The bytes from `position`, at most `most` of them and never past the end of a block.
    pub(crate) fn extent(self, position: u64, most: u64) -> Extent<'a> {
        let (block, within) = (position / BLOCK_BYTES, position % BLOCK_BYTES);
        let len = most.min(self.size() - position).min(BLOCK_BYTES - within) as usize;
        let (file, offset, memory) = match self {
            Self::Generated { pool, seed, .. } => {
                let mut random = fastrand::Rng::with_seed(seed.wrapping_add(block));
                let offset = random.u64(..) % WINDOW_STARTS + within;
                (
                    &pool.file,
                    offset,
                    Some(&pool.bytes[offset as usize..][..len]),
                )
            }
            Self::Real(real) => (&real.file, position, None),
        };
        Extent {
            file,
            offset,
            len,
            memory,
        }
    }
}

/// Compares a stream of bytes with a content.
pub(crate) struct ContentCheck<'a> {
    expected: Content<'a>,
    seen: u64,
    fault: Option<String>,
    scratch: Vec<u8>,
}

impl<'a> ContentCheck<'a> {
    pub(crate) fn new(expected: Content<'a>) -> Self {
        Self {
            expected,
            seen: 0,
            fault: None,
            scratch: Vec::new(),
        }
    }

    pub(crate) fn feed(&mut self, mut bytes: &[u8]) {
        while self.fault.is_none() && !bytes.is_empty() && self.seen < self.expected.size() {
            let extent = self.expected.extent(self.seen, bytes.len() as u64);
            let (got, rest) = bytes.split_at(extent.len);
            self.fault = match extent.bytes(&mut self.scratch) {
                Ok(sent) if sent == got => None,
                Ok(sent) => {
                    let same = sent.iter().zip(got).take_while(|(a, b)| a == b).count();
                    Some(format!(
                        "it differs from byte {} on",
                        self.seen + same as u64
                    ))
                }
                Err(error) => Some(format!("the original can't be read: {error}")),
            };
            self.seen += got.len() as u64;
            bytes = rest;
        }
        self.seen += bytes.len() as u64;
    }

    /// Says how the stream differed, if it did.
    pub(crate) fn finish(self) -> Result<(), String> {
        let size = self.expected.size();
        if self.seen != size {
            return Err(format!("it has {} bytes where {size} were sent", self.seen));
        }
        self.fault.map_or(Ok(()), Err)
    }
}
