//! Writing an object in parts.

use std::time::Duration;

use http::Method;
use quick_xml::escape::{escape, partial_escape};
use serde::{Deserialize, Serialize};

use super::bucket::Bucket;
use super::error::Error;
use super::link::BASE_TIMEOUT;
use super::object::{Attributes, Expected, Key};
use super::payload::Content;
use super::request::{Request, read_document};
use super::support::{BodyKind, Checksum, Operation};

/// Joining parts can take a store minutes. This much is allowed for each.
const JOIN_TIME: Duration = Duration::from_millis(250);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MultipartUpload {
    pub(crate) key: Key,
    #[serde(rename = "upload")]
    id: String,
    /// The one that its parts must have. An upload that declared none can still have MD5s.
    checksum: Option<Checksum>,
}

/// A part that the store has.
#[derive(Clone, Deserialize)]
pub(crate) struct Part {
    /// From 0.
    pub(crate) index: usize,
    pub(crate) etag: String,
    /// If the store has repeated it, and so expects it at the completion.
    #[serde(default)]
    pub(crate) checksum: Option<String>,
}

#[derive(Deserialize)]
enum UploadDocument {
    #[serde(rename_all = "PascalCase")]
    InitiateMultipartUploadResult {
        upload_id: String,
    },
    CompleteMultipartUploadResult {},
}

/// A store that has begun a 200 puts a failure in its body.
async fn ask(request: Request<'_>) -> Result<UploadDocument, Error> {
    let response = request.with_customer_key().send().await?;
    let (status, body) = (response.status().as_u16(), read_document(response).await?);
    quick_xml::de::from_str(String::from_utf8_lossy(&body).trim_start())
        .map_err(|_| Error::from_answer(status, body.trim_ascii_start()))
}

impl Bucket {
    pub(crate) async fn begin_upload(
        &self,
        key: &Key,
        attributes: &Attributes,
    ) -> Result<MultipartUpload, Error> {
        let begin = |checksum: Checksum| async move {
            let mut request = self.request(Method::POST, key).query("uploads", "");
            if let Some(algorithm) = checksum.algorithm() {
                request = request.header("x-amz-checksum-algorithm", algorithm);
            }
            match self.briefly(ask(request.attributes(attributes))).await? {
                UploadDocument::InitiateMultipartUploadResult { upload_id: id } => {
                    let (key, checksum) = (key.clone(), Some(checksum));
                    Ok(MultipartUpload { key, id, checksum })
                }
                _ => Err(Error::foreign(200)),
            }
        };
        self.with_a_checksum(begin).await
    }

    fn request_about(&self, method: Method, upload: &MultipartUpload) -> Request<'_> {
        self.request(method, &upload.key)
            .query("uploadId", &upload.id)
    }

    pub(crate) async fn put_part(
        &self,
        upload: &MultipartUpload,
        index: usize,
        content: &Content,
    ) -> Result<Part, Error> {
        let checksum = upload.checksum.unwrap_or(Checksum::Md5);
        let share = self.link.admit(content.len()).await;
        let payload = self.load(content, checksum, BodyKind::Part).await?;
        let request = self
            .request(Method::PUT, &upload.key)
            .query("partNumber", &(index + 1).to_string());
        let sent = self.send_payload(
            request.query("uploadId", &upload.id),
            &payload,
            BodyKind::Part,
        );
        let taken = share.carry(sent).await.inspect_err(|error| {
            // A store may accept any checksum's name at the upload's start, and refuse it only here.
            let mut support = self.support.lock();
            if error.may_concern_checksum() && support.may_fall_back(checksum, error) {
                support.keep_md5();
            }
        })?;
        Ok(Part {
            index,
            etag: taken.etag,
            checksum: taken.echo,
        })
    }

    /// `parts` must be in order.
    pub(crate) async fn complete_upload(
        &self,
        upload: &MultipartUpload,
        parts: &[&Part],
        expected: Expected<'_>,
    ) -> Result<(), Error> {
        let algorithm = upload.checksum.and_then(Checksum::algorithm);
        let mut xml = String::from(
            r#"<CompleteMultipartUpload xmlns="http://s3.amazonaws.com/doc/2006-03-01/">"#,
        );
        for part in parts {
            let (etag, number) = (partial_escape(&part.etag), part.index + 1);
            xml += &format!("<Part><ETag>{etag}</ETag><PartNumber>{number}</PartNumber>");
            if let (Some(name), Some(sum)) = (algorithm, &part.checksum) {
                xml += &format!("<Checksum{name}>{}</Checksum{name}>", escape(sum));
            }
            xml += "</Part>";
        }
        xml += "</CompleteMultipartUpload>";
        let limit = 2 * BASE_TIMEOUT + JOIN_TIME * parts.len() as u32;
        let complete = |conditions| {
            let request = self
                .request_about(Method::POST, upload)
                .document(xml.clone());
            let answer = tokio::time::timeout(limit, ask(request.expecting(expected, conditions)));
            async move {
                match answer.await.map_err(|_| Error::timed_out(limit))?? {
                    UploadDocument::CompleteMultipartUploadResult {} => Ok(()),
                    _ => Err(Error::foreign(200)),
                }
            }
        };
        self.conditionally(Operation::Complete, &upload.key, expected, complete)
            .await
    }

    pub(crate) async fn abort_upload(&self, upload: &MultipartUpload) -> Result<(), Error> {
        let request = self.request_about(Method::DELETE, upload);
        match self.briefly(request.send()).await {
            Ok(response) if response.status() == 204 => Ok(()),
            Ok(response) => Err(Error::foreign(response.status().as_u16())),
            Err(error) if error.is_unknown_upload() => Ok(()),
            Err(error) => Err(error),
        }
    }
}
