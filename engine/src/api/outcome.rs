//! How a request ended: for the hook that writes its reply, and for the one that logs it.

use std::net::SocketAddr;
use std::time::Duration;

use serde::Serialize;

use super::reply::Reply;
use super::request::Request;
use crate::store::{Committed, EventKind};
use crate::{Problem, Receipt};

/// The result of an [`Action`](crate::Action) that has succeeded.
#[derive(Debug)]
pub struct Outcome {
    receipt: Option<Receipt>,
    replaced: bool,
    etag: Option<String>,
    /// `None` stands for the receipt.
    reply: Option<Reply>,
}

#[derive(Serialize)]
struct ReceiptReply<'a> {
    #[serde(flatten)]
    receipt: &'a Receipt,
    #[serde(skip_serializing_if = "Option::is_none")]
    url: Option<&'a str>,
}

impl Outcome {
    pub(crate) fn committed(
        Committed {
            receipt,
            replaced,
            etag,
        }: Committed,
    ) -> Self {
        Self {
            receipt: Some(receipt),
            replaced,
            etag,
            reply: None,
        }
    }

    /// The receipt of an upload that has been committed, and otherwise an empty 204.
    pub(crate) fn of(committed: Option<Committed>) -> Self {
        committed.map_or_else(|| Self::answered(Reply::new(204)), Self::committed)
    }

    pub(crate) fn answered(reply: Reply) -> Self {
        Self {
            receipt: None,
            replaced: false,
            etag: None,
            reply: Some(reply),
        }
    }

    pub(crate) fn with_receipt(self, receipt: Option<Receipt>) -> Self {
        Self { receipt, ..self }
    }

    /// The receipt, if this request stored or deleted something. Of a resumable upload's requests,
    /// only the one that finishes it has one.
    pub fn receipt(&self) -> Option<&Receipt> {
        self.receipt.as_ref()
    }

    /// The `ETag` of the first file that an upload has stored, as its download will have it.
    pub fn etag(&self) -> Option<&str> {
        self.etag.as_deref()
    }

    /// The reply that the engine would send. For an upload it is the receipt as JSON, with 201, or
    /// 200 where a file was replaced.
    pub fn into_reply(self) -> Reply {
        match (self.reply, self.receipt) {
            (Some(reply), _) => reply,
            (None, Some(receipt)) => {
                let created = !self.replaced && receipt.event != EventKind::Deleted;
                let mut reply = receipt_reply(if created { 201 } else { 200 }, &receipt);
                if let Some(etag) = self.etag {
                    reply = reply.header("ETag", etag);
                }
                match receipt.files.first().and_then(|file| file.url.clone()) {
                    Some(url) if created => reply.header("Location", url),
                    _ => reply,
                }
            }
            (None, None) => Reply::new(204),
        }
    }
}

pub(crate) fn receipt_reply(status: u16, receipt: &Receipt) -> Reply {
    Reply::new(status).json(&ReceiptReply {
        receipt,
        url: receipt.files.first().and_then(|file| file.url()),
    })
}

/// A reply that has been sent, or could not be, as [`Handler::replied`](crate::Handler::replied)
/// is told of it.
#[derive(Debug)]
#[non_exhaustive]
pub struct ReplyRecord<'a> {
    /// The request, unless its head could not be read.
    pub request: Option<&'a Request>,
    /// The other end of the connection.
    pub peer: SocketAddr,
    /// The reply's status.
    pub status: u16,
    /// What went wrong, if anything did.
    pub problem: Option<&'a Problem>,
    /// The bytes of the request's body that were read.
    pub received: u64,
    /// The bytes of the reply's body that were sent.
    pub sent: u64,
    /// From the end of the head to the end of the reply.
    pub duration: Duration,
    /// From the end of the body until the change was durable, if the request committed one.
    pub commit_duration: Option<Duration>,
}
