//! A resumable upload's id, which is the secret in its URL.

use std::ffi::OsStr;
use std::io;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use serde::Serialize;

const SECRET_LEN: usize = 16;

/// The node's id, a dash, and 128 bits that cannot be guessed, in hex. The first part lets a load
/// balancer find the node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(transparent)]
pub(crate) struct UploadId(String);

impl UploadId {
    pub(crate) fn random(node: &str) -> io::Result<Self> {
        let mut secret = [0; SECRET_LEN];
        // The kernel never cuts a request this small short.
        rustix::rand::getrandom(&mut secret, rustix::rand::GetRandomFlags::empty())?;
        Ok(Self(format!("{node}-{}", HEXLOWER.encode(&secret))))
    }

    /// The same id for the same `seed`, which must itself hold a secret.
    pub(crate) fn derived(node: &str, seed: &[u8]) -> Self {
        Self(format!(
            "{node}-{}",
            HEXLOWER.encode(&digest(&SHA256, seed).as_ref()[..SECRET_LEN])
        ))
    }

    /// `None` unless `text` has an id's form, and so is safe as a file's name.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (node, secret) = text.split_once('-')?;
        let plain = |part: &str| part.bytes().all(|byte| byte.is_ascii_alphanumeric());
        (node.len() <= 32 && secret.len() == 2 * SECRET_LEN && plain(node) && plain(secret))
            .then(|| Self(text.to_owned()))
    }

    /// The id in the name of one of an upload's files, and that name's ending.
    pub(crate) fn of_file(name: &OsStr) -> Option<(Self, &str)> {
        let (id, ending) = name.to_str()?.split_once('.')?;
        Some((Self::parse(id)?, ending))
    }

    /// Stands for the data's name in a file that others may read.
    pub(crate) fn data_mark(&self) -> String {
        self.digest() + ".data"
    }

    /// Names the upload where its secret must not be shown.
    pub(crate) fn digest(&self) -> String {
        HEXLOWER.encode(&digest(&SHA256, self.0.as_bytes()).as_ref()[..SECRET_LEN])
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn node(&self) -> &str {
        self.0.split_once('-').map_or("", |(node, _)| node)
    }

    pub(super) fn record_name(&self) -> String {
        format!("{}.json", self.0)
    }

    pub(crate) fn data_name(&self) -> String {
        format!("{}.data", self.0)
    }
}
