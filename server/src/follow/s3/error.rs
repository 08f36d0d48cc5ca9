//! How a request to the bucket failed, and what that shows.

use std::io;
use std::time::Duration;

use serde::Deserialize;

/// The codes by which the bucket asks for new credentials.
const STALE_CREDENTIALS: [&str; 4] = [
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "TokenRefreshRequired",
];
/// Other codes of a 4xx, or words in them, that say nothing against the request itself.
const PASSING: [&str; 12] = [
    "BadDigest",
    "IncompleteBody",
    "NoSuchBucket",
    "NoSuchKey",
    "NoSuchUpload",
    "Quota",
    "RequestTimeTooSkewed",
    "RequestTimeout",
    "SlowDown",
    "Throttl",
    "XAmzContentChecksumMismatch",
    "XAmzContentSHA256Mismatch",
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The request never left.
    #[error("{0}")]
    Unsent(String),
    /// No answer came, or one that is not the bucket's. The request may have been carried out, or
    /// may yet be.
    #[error("{0}")]
    Unanswered(String),
    /// The bucket's own error document.
    #[error("the bucket answered {status} {code}")]
    Answered {
        status: u16,
        code: String,
        /// Whether its message speaks of a checksum. The message is not kept, since it can repeat
        /// the request's credentials.
        names_checksum: bool,
    },
    /// The bucket says that the key does not hold what the request's condition named.
    #[error("the object has changed meanwhile")]
    ConditionFailed,
    /// Another write got in the way, or a proxy says that the condition failed.
    #[error("the object has changed meanwhile")]
    Raced,
    /// The bucket took a body that had no MD5, and gave no sign of having checked it.
    #[error("the bucket did not echo the checksum")]
    Unchecked,
    /// The file on this disk could not be read.
    #[error(transparent)]
    Local(#[from] io::Error),
}

impl Error {
    /// From an answer that is no success, or from the body of a completion that began as one.
    pub(super) fn from_answer(status: u16, body: &[u8]) -> Self {
        #[derive(Deserialize)]
        enum ErrorDocument {
            #[serde(rename_all = "PascalCase")]
            Error {
                code: String,
                #[serde(default)]
                message: String,
            },
        }
        let is_code = |code: &str| {
            (1..=64).contains(&code.len()) && code.bytes().all(|byte| byte.is_ascii_graphic())
        };
        let document = quick_xml::de::from_str(&String::from_utf8_lossy(body));
        let (code, message) = match document {
            Ok(ErrorDocument::Error { code, message }) if is_code(&code) => {
                (code, message.to_lowercase())
            }
            // A proxy may be believed in this, since all that follows is another look at the key.
            _ if matches!(status, 304 | 412) => return Self::Raced,
            _ => return Self::foreign(status),
        };
        match (status, &*code) {
            (304 | 412, _) => Self::ConditionFailed,
            (_, "PreconditionFailed" | "ConditionalRequestConflict") => Self::Raced,
            _ => Self::Answered {
                status,
                code,
                names_checksum: ["checksum", "crc", "md5"]
                    .iter()
                    .any(|word| message.contains(word)),
            },
        }
    }

    pub(super) fn timed_out(waited: Duration) -> Self {
        Self::Unanswered(format!(
            "the store did not answer in {} s",
            waited.as_secs()
        ))
    }

    pub(super) fn foreign(status: u16) -> Self {
        Self::Unanswered(format!("the answer {status} is not the bucket's own"))
    }

    pub(crate) fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Answered { code, .. } if code == wanted)
    }

    /// Whether a request about a multipart upload has found none. Stores have two words for that.
    pub(crate) fn is_unknown_upload(&self) -> bool {
        self.has_code("NoSuchUpload") || self.has_code("NoSuchKey")
    }

    /// Whether the bucket has found fault with the request, as it would again.
    pub(crate) fn is_refusal(&self) -> bool {
        let mut passing = PASSING.iter().chain(&STALE_CREDENTIALS);
        matches!(self, Self::Answered { status: 400..=407 | 410..=428, code, .. }
            if !passing.any(|word| code.contains(word)))
    }

    /// Whether the request may have been carried out, or may be later.
    pub(crate) fn may_yet_land(&self) -> bool {
        match self {
            Self::Answered { status, .. } => matches!(status, 200 | 500..),
            other => matches!(other, Self::Unanswered(_)),
        }
    }

    pub(super) fn rejects_credentials(&self) -> bool {
        STALE_CREDENTIALS.iter().any(|code| self.has_code(code))
    }

    pub(super) fn is_bad_request(&self) -> bool {
        self.is_refusal() && matches!(self, Self::Answered { status: 400, .. })
    }

    pub(crate) fn is_not_implemented(&self) -> bool {
        self.has_code("NotImplemented")
    }

    /// Whether the store may take no MD5 beside another checksum.
    pub(super) fn may_refuse_two_checksums(&self) -> bool {
        self.has_code("InvalidRequest") && self.may_concern_checksum()
    }

    /// Whether the store may lack the kind of checksum that was sent.
    pub(super) fn may_concern_checksum(&self) -> bool {
        let is_named = matches!(self, Self::Answered { names_checksum, .. } if *names_checksum);
        self.is_not_implemented() || (is_named && self.is_refusal())
    }
}

impl From<reqwest::Error> for Error {
    fn from(error: reqwest::Error) -> Self {
        let is_unsent = error.is_connect() || error.is_builder();
        let cause = format!("{:#}", anyhow::Error::from(error.without_url()));
        if is_unsent {
            Self::Unsent(cause)
        } else {
            Self::Unanswered(cause)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Error;

    #[test]
    fn only_the_code_of_an_error_document_is_told() {
        let xml = "<?xml version=\"1.0\"?>\n<Error><Code>SignatureDoesNotMatch</Code>\
                   <Message>secret</Message><Token>secret</Token></Error>";
        let told = Error::from_answer(403, xml.as_bytes()).to_string();
        assert_eq!(told, "the bucket answered 403 SignatureDoesNotMatch");
    }

    #[test]
    fn a_page_that_quotes_a_code_is_no_error_document() {
        for page in [
            "",
            "NoSuchKey",
            "<html><Code>NoSuchKey</Code></html>",
            "<Error>x</Error>",
        ] {
            let error = Error::from_answer(404, page.as_bytes());
            assert!(matches!(error, Error::Unanswered(_)), "{page}");
        }
    }
}
