//! Tells another store's command from an upload or a deletion.
//!
//! S3 and its kin send `PUT`, `POST` and `DELETE` to a file's URL to copy it, or to change its tags or
//! rights, and a header or the query says which. Taken at its method's word, such a request would empty,
//! overwrite or delete the file.

use forebay_engine::{Problem, Request, StorePath};

use super::storage::Storage;
use crate::problem::ServerProblem;

/// Commands only where they have no value, so that `?acl=private` stays the user's own.
const SUBRESOURCES: [&str; 21] = [
    "acl",
    "append",
    "compose",
    "cors",
    "delete",
    "encryption",
    "legal-hold",
    "lifecycle",
    "logging",
    "notification",
    "policy",
    "renameObject",
    "replication",
    "restore",
    "retention",
    "select",
    "symlink",
    "tagging",
    "uploads",
    "versioning",
    "website",
];

/// Azure's `?comp=`.
const COMPONENTS: [&str; 15] = [
    "appendblock",
    "block",
    "blocklist",
    "copy",
    "expiry",
    "immutabilityPolicies",
    "lease",
    "legalhold",
    "metadata",
    "page",
    "properties",
    "snapshot",
    "tags",
    "tier",
    "undelete",
];

/// How a request would change the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    /// Files get new names in a folder.
    Add,
    Put,
    PostToFile,
    Delete,
}

pub(super) fn refuse_command(request: &Request, change: Change) -> Result<(), Problem> {
    let headers = || {
        request
            .headers()
            .map(|(name, value)| Header { name, value })
    };
    let mut pairs = request.query_pairs();
    let parameter = pairs.find(|(name, value)| is_command(request, change, name, value));
    let sign = match (
        headers().find(|header| header.is_command(request.method())),
        parameter,
    ) {
        (Some(header), _) => Some(format!("the header {}", header.name)),
        (None, parameter) => parameter.map(|(name, _)| format!("the query parameter {name:?}")),
    };
    // Making or removing a bucket looks like a plain PUT or DELETE, so none of an S3 client's is taken.
    let detail = match (sign, headers().find(Header::shows_s3_client)) {
        (None, None) => return Ok(()),
        (Some(sign), _) => {
            format!("by {sign}, this is another store's command, and no upload or deletion")
        }
        (None, Some(Header { name, .. })) => {
            format!(
                "by the header {name}, this is S3's protocol, which is spoken on --s3-listen and not at /files/"
            )
        }
    };
    Err(ServerProblem::ForeignCommand.because(detail))
}

/// Many stores take an empty POST to a file for a command, each by a sign of its own.
pub(super) async fn refuse_empty_post(
    storage: &Storage,
    request: &Request,
    path: &StorePath,
) -> Result<(), Problem> {
    let is_empty = request.content_length() == Some(0) && !request.speaks_draft();
    if is_empty && storage.exists(request, path).await? {
        let detail = "an empty POST is taken for another store's command; to empty a file, use PUT";
        return Err(ServerProblem::ForeignCommand.because(detail));
    }
    Ok(())
}

fn is_command(request: &Request, change: Change, name: &str, value: &str) -> bool {
    match name {
        "comp" => COMPONENTS.contains(&value),
        "restype" | "resource" => matches!(value, "container" | "directory" | "filesystem"),
        "_method" => value.eq_ignore_ascii_case("DELETE") && change != Change::Delete,
        // WebHDFS's
        "op" => {
            value.starts_with("SET") || matches!(value, "APPEND" | "MKDIRS" | "RENAME" | "TRUNCATE")
        }
        "multipart-manifest" => matches!(value, "put" | "delete"),
        "versionId" | "versionid" | "snapshot" => change == Change::Delete,
        "uploadId" => match change {
            Change::Add => false,
            Change::Put => request.query("partNumber").is_some(),
            Change::PostToFile | Change::Delete => true,
        },
        _ => value.is_empty() && SUBRESOURCES.contains(&name),
    }
}

struct Header<'r> {
    name: &'r str,
    value: &'r [u8],
}

impl Header<'_> {
    fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    fn begins(&self, start: &str) -> bool {
        let own = self.name.get(..start.len());
        own.is_some_and(|own| own.eq_ignore_ascii_case(start))
    }

    fn shows_s3_client(&self) -> bool {
        let is_framing = |coding: &[u8]| coding.trim_ascii().eq_ignore_ascii_case(b"aws-chunked");
        (self.is("content-encoding") && self.value.split(|&byte| byte == b',').any(is_framing))
            || (self.is("x-amz-content-sha256") && self.value.starts_with(b"STREAMING-"))
            || (self.is("authorization") && self.value.starts_with(b"AWS"))
            || self.is("amz-sdk-invocation-id")
    }

    fn is_command(&self, method: &str) -> bool {
        if !self.begins("x-") {
            return false;
        }
        let name = self.name[2..].to_ascii_lowercase();
        match name.split_once('-').unwrap_or_default() {
            // Each of S3's imitators has its own prefix.
            (_, "copy-source" | "rename-source") => true,
            ("amz", "write-offset-bytes") | ("ms", "structured-body") => true,
            // Swift's
            ("copy", "from") | ("object", "manifest") | ("symlink", "target") => true,
            ("object", rest) => method == "POST" && rest.starts_with("meta-"),
            // Artifactory's
            ("checksum", "deploy") => self.value.eq_ignore_ascii_case(b"true"),
            ("http", "method" | "method-override") | ("method", "override") => {
                let is_upload = |meant: &str| self.value.eq_ignore_ascii_case(meant.as_bytes());
                !is_upload(method) && !is_upload("PUT")
            }
            _ => false,
        }
    }
}
