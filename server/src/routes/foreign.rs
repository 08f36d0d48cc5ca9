//! Tells another store's command from an upload or a deletion.
//!
//! S3 and its kin send `PUT`, `POST` and `DELETE` to a file's URL to copy it, or to change its tags or
//! rights, and a header or the query says which. Taken at its method's word, such a request would empty,
//! overwrite or delete the file.

use forebay_engine::{Problem, Request};

use crate::problem::ServerProblem;

const S3_ADVICE: &str = "S3 clients belong on --s3-listen, and /files/ takes only plain uploads";

/// Commands only where they have no value, so that `?acl=private` stays the user's own.
const SUBRESOURCES: [&str; 16] = [
    "acl",
    "append",
    "compose",
    "cors",
    "delete",
    "encryption",
    "legal-hold",
    "lifecycle",
    "policy",
    "renameObject",
    "restore",
    "retention",
    "symlink",
    "tagging",
    "uploads",
    "versioning",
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
    let (mut is_s3_client, mut has_checksum) = (false, false);
    for (name, value) in request.headers() {
        let header = Header { name, value };
        if header.is_aws_chunked() {
            return Err(ServerProblem::ForeignCommand.because(format!(
                "by the header {name}, the body is in S3's aws-chunked framing, and is not the file; {S3_ADVICE}"
            )));
        }
        if header.is_command(request.method()) {
            return Err(command(&format!("the header {name}")));
        }
        is_s3_client |= header.is("amz-sdk-invocation-id")
            || (header.is("authorization") && value.starts_with(b"AWS"));
        has_checksum |= header.is("content-md5") || header.begins("x-amz-checksum-");
    }
    let mut names_put_object = false;
    for (name, value) in request.query_pairs() {
        if (&*name, &*value) == ("x-id", "PutObject") {
            names_put_object = true;
        } else if (is_s3_client && name != "token") || is_command(request, change, &name, &value) {
            return Err(command(&format!("the query parameter {name:?}")));
        }
    }
    // Making or removing a bucket looks like a plain PUT or DELETE. Only an object comes with a checksum.
    if is_s3_client && !(change == Change::Put && (has_checksum || names_put_object)) {
        return Err(ServerProblem::ForeignCommand.because(format!(
            "by its Authorization or its amz-sdk-invocation-id, this {} is an S3 client's, and may be meant \
             for a bucket; {S3_ADVICE}",
            request.method()
        )));
    }
    Ok(())
}

fn is_command(request: &Request, change: Change, name: &str, value: &str) -> bool {
    match name {
        "comp" => COMPONENTS.contains(&value),
        "restype" => matches!(value, "container" | "directory"),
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

    fn is_aws_chunked(&self) -> bool {
        let is_framing = |coding: &[u8]| coding.trim_ascii().eq_ignore_ascii_case(b"aws-chunked");
        (self.is("content-encoding") && self.value.split(|&byte| byte == b',').any(is_framing))
            || (self.is("x-amz-content-sha256") && self.value.starts_with(b"STREAMING-"))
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

fn command(sign: &str) -> Problem {
    ServerProblem::ForeignCommand.because(format!(
        "by {sign}, this is another store's command, and no upload or deletion; nothing has been changed"
    ))
}
