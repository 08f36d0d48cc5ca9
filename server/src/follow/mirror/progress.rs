//! A multipart upload's note, `state/ship-uploads/SEQ.N`, by which a later process resumes or
//! aborts it. A line of JSON names the upload, and one follows for each part. A part whose line is
//! lost is only sent again. All of this blocks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::metadata::Stamp;
use crate::follow::dead_letters::make_folder;
use crate::follow::s3::{Checksum, Key, Part};
use crate::follow::subscription::json;

#[derive(Clone)]
pub(crate) struct Note(PathBuf);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MultipartUpload {
    /// The request whose file it is. After a power cut with sync off, another may have its number.
    pub(crate) request: String,
    pub(crate) key: Key,
    pub(crate) upload: String,
    pub(crate) part_len: u64,
    /// An upload that declared none can still have an MD5 with each part.
    pub(crate) checksum: Option<Checksum>,
    pub(crate) stamp: Option<Stamp>,
    #[serde(skip)]
    pub(crate) parts: BTreeMap<usize, Part>,
}

impl MultipartUpload {
    pub(crate) fn id(&self) -> (&str, Checksum) {
        (&self.upload, self.checksum.unwrap_or(Checksum::Md5))
    }
}

/// A part's index, its tag and its checksum, as an array.
#[derive(Serialize, Deserialize)]
struct PartLine(usize, String, #[serde(default)] Option<String>);

impl Note {
    pub(crate) fn of(folder: &Path, seq: u64, index: usize) -> Self {
        Self(folder.join(format!("{seq}.{index}")))
    }

    /// The notes of events that are not in `to_come`.
    pub(crate) fn orphans(folder: &Path, to_come: impl Fn(u64) -> bool) -> io::Result<Vec<Self>> {
        let entries = match fs::read_dir(folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other?,
        };
        let mut orphans = Vec::new();
        for entry in entries {
            let path = entry?.path();
            let seq = path
                .file_stem()
                .and_then(|stem| stem.to_str()?.parse().ok());
            if seq.is_some_and(|seq| !to_come(seq)) {
                orphans.push(Self(path));
            }
        }
        Ok(orphans)
    }

    pub(crate) fn read(&self) -> io::Result<Option<MultipartUpload>> {
        let bytes = match fs::read(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let mut lines = bytes.split(|&byte| byte == b'\n');
        let multipart = lines
            .next()
            .and_then(|line| serde_json::from_slice(line).ok());
        let parts = lines.filter_map(|line| serde_json::from_slice(line).ok());
        let parts = parts.map(|PartLine(index, etag, checksum)| (index, Part { etag, checksum }));
        Ok(multipart.map(|multipart| MultipartUpload {
            parts: parts.collect(),
            ..multipart
        }))
    }

    pub(crate) fn begin(&self, multipart: &MultipartUpload) -> io::Result<()> {
        self.0.parent().map_or(Ok(()), make_folder)?;
        let mut file = File::create(&self.0)?;
        file.write_all(&json(multipart))?;
        file.sync_all()
    }

    /// Each line brings its own start, so a torn one does not spoil the next.
    pub(crate) fn add_part(&self, index: usize, part: Part) -> io::Result<()> {
        let line = [
            b"\n".to_vec(),
            json(&PartLine(index, part.etag, part.checksum)),
        ]
        .concat();
        File::options().append(true).open(&self.0)?.write_all(&line)
    }

    pub(crate) fn remove(&self) -> io::Result<()> {
        match fs::remove_file(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }
}
