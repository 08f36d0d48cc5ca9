//! Writing an object in parts.

use std::fmt::Write;
use std::time::Duration;

use http::Method;
use quick_xml::escape::escape;
use serde::Deserialize;

use super::bucket::{Bucket, Expected, expecting};
use super::error::Error;
use super::link::BASE_TIMEOUT;
use super::object::{Key, Labels};
use super::payload::Source;
use super::request::{Request, read_document};
use super::support::{BodyKind, Checksum, Operation};

/// Joining parts can take a store minutes. This much is allowed for each.
const JOIN_TIME: Duration = Duration::from_millis(250);

/// A part that the store has.
#[derive(Clone)]
pub(in crate::follow) struct Part {
    pub(in crate::follow) etag: String,
    /// If the store has repeated it, and so expects it at the completion.
    pub(in crate::follow) checksum: Option<String>,
}

#[derive(Deserialize)]
enum Document {
    #[serde(rename_all = "PascalCase")]
    InitiateMultipartUploadResult {
        upload_id: String,
    },
    CompleteMultipartUploadResult {},
}

/// A store that has begun a 200 puts a failure in its body.
async fn ask(request: Request<'_>) -> Result<Document, Error> {
    let response = request.with_customer_key().send().await?;
    let (status, body) = (response.status().as_u16(), read_document(response).await?);
    quick_xml::de::from_str(String::from_utf8_lossy(&body).trim_start())
        .map_err(|_| Error::from_answer(status, body.trim_ascii_start()))
}

impl Bucket {
    /// Gives the upload's id, and the checksum that its parts must have.
    pub(in crate::follow) async fn begin_upload(
        &self,
        key: &Key,
        labels: &Labels,
    ) -> Result<(String, Checksum), Error> {
        let begin = |checksum: Checksum| async move {
            let mut request = self
                .request(Method::POST, key)
                .query("uploads", "")
                .labels(labels);
            if let Some(algorithm) = checksum.algorithm() {
                request = request.header("x-amz-checksum-algorithm", algorithm);
            }
            match self.briefly(ask(request)).await? {
                Document::InitiateMultipartUploadResult { upload_id } => Ok((upload_id, checksum)),
                Document::CompleteMultipartUploadResult {} => Err(Error::foreign(200)),
            }
        };
        self.with_a_checksum(begin).await
    }

    /// `index` is from 0.
    pub(in crate::follow) async fn put_part(
        &self,
        key: &Key,
        (upload, checksum): (&str, Checksum),
        index: usize,
        source: &Source,
    ) -> Result<Part, Error> {
        let share = self.link.admit(source.len()).await;
        let payload = self.load(source, checksum, BodyKind::Part).await?;
        let request = self
            .request(Method::PUT, key)
            .query("partNumber", &(index + 1).to_string());
        let sent = self.send_payload(
            request.query("uploadId", upload),
            &payload,
            checksum,
            BodyKind::Part,
        );
        let taken = share.carry(sent).await.inspect_err(|error| {
            // It took the word at the upload's start, and has only now looked at it.
            if let Some(next) = self.dialect.checksum_after(checksum, error)
                && error.may_concern_checksum()
            {
                self.dialect.keep_checksum(next);
            }
        })?;
        Ok(Part {
            etag: taken.etag,
            checksum: taken.has_echoed.then_some(payload.checksum),
        })
    }

    pub(in crate::follow) async fn complete_upload(
        &self,
        key: &Key,
        (upload, checksum): (&str, Checksum),
        parts: &[Part],
        expected: Expected<'_>,
    ) -> Result<(), Error> {
        let mut xml = String::from(
            r#"<CompleteMultipartUpload xmlns="http://s3.amazonaws.com/doc/2006-03-01/">"#,
        );
        for (number, part) in (1..).zip(parts) {
            let etag = quick_xml::escape::partial_escape(&part.etag);
            let _ = write!(
                xml,
                "<Part><ETag>{etag}</ETag><PartNumber>{number}</PartNumber>"
            );
            if let (Some(name), Some(sum)) = (checksum.algorithm(), &part.checksum) {
                let _ = write!(xml, "<Checksum{name}>{}</Checksum{name}>", escape(sum));
            }
            xml += "</Part>";
        }
        xml += "</CompleteMultipartUpload>";
        let limit = 2 * BASE_TIMEOUT + JOIN_TIME * parts.len() as u32;
        let complete = |conditions| {
            let request = self.request(Method::POST, key).query("uploadId", upload);
            let request = expecting(request.document(xml.clone()), expected, conditions);
            async move {
                let late = |_| {
                    Error::Unanswered(format!("the store did not answer in {} s", limit.as_secs()))
                };
                match tokio::time::timeout(limit, ask(request))
                    .await
                    .map_err(late)??
                {
                    Document::CompleteMultipartUploadResult {} => Ok(()),
                    Document::InitiateMultipartUploadResult { .. } => Err(Error::foreign(200)),
                }
            }
        };
        self.conditionally(Operation::Complete, key, expected, complete)
            .await
    }

    pub(in crate::follow) async fn abort_upload(
        &self,
        key: &Key,
        upload: &str,
    ) -> Result<(), Error> {
        let request = self.request(Method::DELETE, key).query("uploadId", upload);
        match self.briefly(request.send()).await {
            Ok(response) if response.status() == 204 => Ok(()),
            Ok(response) => Err(Error::foreign(response.status().as_u16())),
            Err(error) if error.is_unknown_upload() => Ok(()),
            Err(error) => Err(error),
        }
    }
}
