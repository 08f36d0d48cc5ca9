//! How a request to the bucket failed, and what that shows.

use std::{fmt, io};

use serde::Deserialize;

/// Codes of a 4xx, or words in them, that say nothing against the request itself.
const PASSING: [&str; 16] = [
    "BadDigest",
    "ExpiredToken",
    "IncompleteBody",
    "InvalidAccessKeyId",
    "InvalidToken",
    "NoSuchBucket",
    "NoSuchKey",
    "NoSuchUpload",
    "Quota",
    "RequestTimeTooSkewed",
    "RequestTimeout",
    "SlowDown",
    "Throttl",
    "TokenRefreshRequired",
    "XAmzContentChecksumMismatch",
    "XAmzContentSHA256Mismatch",
];

#[derive(Debug)]
pub(in crate::follow) enum Error {
    /// The request never left.
    Unsent(String),
    /// No answer came, or one that is not the bucket's. The request may have been carried out, or
    /// may yet be.
    Unanswered(String),
    /// The bucket's own error document.
    Answered(Answer),
    /// The key does not hold what the request's condition said. Only with the bucket's own 412 is
    /// that sure.
    Conflict { is_own_answer: bool },
    /// The bucket took a body that had no MD5, and gave no sign of having checked it.
    Unchecked,
    /// The file on this disk could not be read.
    Local(io::Error),
}

#[derive(Debug)]
pub(in crate::follow) struct Answer {
    status: u16,
    code: String,
    /// Whether its message speaks of a checksum. The message is not kept, since it can repeat
    /// the request's credentials.
    names_checksum: bool,
}

impl Error {
    /// From an answer that is no success, or from the body of a completion that began as one.
    pub(super) fn from_answer(status: u16, body: &[u8]) -> Self {
        #[derive(Deserialize)]
        enum Document {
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
        let answer = match quick_xml::de::from_str(&String::from_utf8_lossy(body)) {
            Ok(Document::Error { code, message }) if is_code(&code) => {
                let message = message.to_lowercase();
                let names_checksum = ["checksum", "crc", "md5"]
                    .iter()
                    .any(|word| message.contains(word));
                Some(Answer {
                    status,
                    code,
                    names_checksum,
                })
            }
            _ => None,
        };
        match answer {
            // Whoever says so, all that follows is another look.
            _ if matches!(status, 304 | 412) => Self::Conflict {
                is_own_answer: answer.is_some(),
            },
            Some(Answer { code, .. })
                if matches!(&*code, "PreconditionFailed" | "ConditionalRequestConflict") =>
            {
                Self::Conflict {
                    is_own_answer: false,
                }
            }
            Some(answer) => Self::Answered(answer),
            None => Self::foreign(status),
        }
    }

    pub(super) fn foreign(status: u16) -> Self {
        Self::Unanswered(format!("the answer {status} is not the bucket's own"))
    }

    pub(in crate::follow) fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Answered(answer) if answer.code == wanted)
    }

    /// Whether a request about a multipart upload has found none. Stores have two words for that.
    pub(in crate::follow) fn is_unknown_upload(&self) -> bool {
        self.has_code("NoSuchUpload") || self.has_code("NoSuchKey")
    }

    /// Whether the bucket has found fault with the request, as it would again.
    pub(in crate::follow) fn is_refusal(&self) -> bool {
        matches!(self, Self::Answered(Answer { status, code, .. })
            if matches!(status, 400..=407 | 410..=428) && !PASSING.iter().any(|word| code.contains(word)))
    }

    pub(in crate::follow) fn may_yet_land(&self) -> bool {
        matches!(
            self,
            Self::Unanswered(_)
                | Self::Answered(Answer {
                    status: 200 | 500..,
                    ..
                })
        )
    }

    pub(super) fn rejects_credentials(&self) -> bool {
        [
            "ExpiredToken",
            "InvalidAccessKeyId",
            "InvalidToken",
            "TokenRefreshRequired",
        ]
        .iter()
        .any(|code| self.has_code(code))
    }

    pub(super) fn is_bad_request(&self) -> bool {
        self.is_refusal() && matches!(self, Self::Answered(Answer { status: 400, .. }))
    }

    pub(super) fn is_not_implemented(&self) -> bool {
        self.has_code("NotImplemented")
    }

    /// Whether the store may take no MD5 beside another checksum.
    pub(super) fn may_refuse_two_checksums(&self) -> bool {
        self.has_code("InvalidRequest") && self.may_concern_checksum()
    }

    /// Whether the store may lack the kind of checksum that was sent.
    pub(super) fn may_concern_checksum(&self) -> bool {
        let is_named = matches!(self, Self::Answered(answer) if answer.names_checksum);
        self.is_not_implemented() || (is_named && self.is_refusal())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Local(error)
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

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unsent(cause) | Self::Unanswered(cause) => f.write_str(cause),
            Self::Answered(Answer { status, code, .. }) => {
                write!(f, "the bucket answered {status} {code}")
            }
            Self::Conflict { .. } => f.write_str("the object has changed meanwhile"),
            Self::Unchecked => f.write_str("the bucket did not echo the checksum"),
            Self::Local(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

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
