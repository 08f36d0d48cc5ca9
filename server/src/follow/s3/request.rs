//! One signed request, and the error in its answer.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use object_store::aws::AwsCredential;
use percent_encoding::utf8_percent_encode;
use reqwest::{Body, Response};

use super::config::Config;
use super::error::Error;
use super::object::{Key, Labels, METADATA, RESERVED};
use super::payload::Payload;
use super::session::Session;
use super::support::Checksum;

/// More than any document that is read here.
const MAX_DOCUMENT: usize = 1 << 20;
const MAX_TYPE_LEN: usize = 255;

pub(super) struct Request<'a> {
    config: &'a Config,
    method: Method,
    url: String,
    headers: HeaderMap,
    chunks: Vec<Bytes>,
    /// `None` for a body that the signature does not cover.
    sha256: Option<ring::digest::Digest>,
}

impl<'a> Request<'a> {
    pub(super) fn new(config: &'a Config, method: Method, key: &Key) -> Self {
        Self {
            config,
            method,
            url: format!("{}/{}", config.url, key.in_url()),
            headers: HeaderMap::new(),
            chunks: Vec::new(),
            sha256: Some(ring::digest::digest(&ring::digest::SHA256, b"")),
        }
    }

    pub(super) fn query(mut self, name: &str, value: &str) -> Self {
        let separator = if self.url.contains('?') { '&' } else { '?' };
        let value = utf8_percent_encode(value, RESERVED);
        self.url += &format!("{separator}{name}={value}");
        self
    }

    /// Leaves out what is not plain ASCII, which stores sign in different ways.
    pub(super) fn header(mut self, name: &str, value: &str) -> Self {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
            && value.to_str().is_ok()
        {
            self.headers.insert(name, value);
        }
        self
    }

    pub(super) fn with_customer_key(mut self) -> Self {
        self.headers.extend(self.config.customer_key.clone());
        self
    }

    /// For a request that makes an object.
    pub(super) fn labels(mut self, labels: &Labels) -> Self {
        self.headers.extend(self.config.encryption.clone());
        self = self.header("content-type", "application/octet-stream");
        // It is the client's text.
        let kind = labels
            .content_type
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        if !is_inert(&kind) {
            self = self.header("content-disposition", "attachment");
        }
        if (1..=MAX_TYPE_LEN).contains(&kind.len()) {
            self = self.header("content-type", &kind);
        }
        let add = |request: Self, (name, value): &(&str, String)| {
            request.header(&format!("{METADATA}{name}"), value)
        };
        labels.metadata.iter().fold(self, add)
    }

    pub(super) fn payload(mut self, payload: &Payload, checksum: Checksum) -> Self {
        (self.chunks, self.sha256) = (payload.chunks.clone(), payload.sha256);
        if let Some(md5) = &payload.md5 {
            self = self.header(Checksum::Md5.header(), md5);
        }
        self.header(checksum.header(), &payload.checksum)
    }

    pub(super) fn document(mut self, xml: String) -> Self {
        self.sha256 = Some(ring::digest::digest(&ring::digest::SHA256, xml.as_bytes()));
        self.chunks = vec![xml.into()];
        self.header("content-type", "application/xml")
    }

    /// Gives any 2xx, which has yet to be shown to be the bucket's.
    pub(super) async fn send(self) -> Result<Response, Error> {
        let config = self.config;
        let Some(sessions) = &config.sessions else {
            return self.send_as(None).await;
        };
        let create = async {
            let request =
                Request::new(config, Method::GET, &Key(String::new())).query("session", "");
            read_document(request.send_as(None).await?).await
        };
        let Session { credential, token } = Box::pin(sessions.current(create)).await?;
        self.header("x-amz-s3session-token", &token)
            .send_as(Some(credential))
            .await
    }

    async fn send_as(self, session: Option<Arc<AwsCredential>>) -> Result<Response, Error> {
        let Config { signer, client, .. } = self.config;
        let sha256 = self.sha256.as_ref().map(AsRef::as_ref);
        let headers = signer
            .sign((&self.method, &self.url), self.headers, sha256, session)
            .await?;
        let mut request = client
            .request(self.method.clone(), self.url)
            .headers(headers);
        if matches!(self.method, Method::PUT | Method::POST) {
            let len: usize = self.chunks.iter().map(Bytes::len).sum();
            let chunks =
                futures_util::stream::iter(self.chunks.into_iter().map(Ok::<_, Infallible>));
            request = request
                .header("content-length", len)
                .body(Body::wrap_stream(chunks));
        }
        let response = request.send().await?;
        if response.status().is_success() {
            return Ok(response);
        }
        let error = Error::from_answer(response.status().as_u16(), &read_document(response).await?);
        if error.rejects_credentials() {
            signer.renew();
        }
        Err(error)
    }
}

/// Whether a browser shows an object of this type without running anything in it. A browser takes
/// the last type of a list and guesses at one that it does not know, and some stores go by the key's
/// extension in place of `application/octet-stream`. So only known types pass.
fn is_inert(content_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default();
    let essence = essence.trim().to_ascii_lowercase();
    let is_known = match essence.split_once('/').unwrap_or_default() {
        ("image" | "audio" | "video", subtype) => {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            !subtype.is_empty() && subtype.bytes().all(is_plain) && !subtype.contains("svg")
        }
        ("text", subtype) => matches!(subtype, "plain" | "vtt"),
        ("application", subtype) => {
            matches!(subtype, "json" | "mp4" | "vnd.apple.mpegurl" | "x-mpegurl")
        }
        _ => false,
    };
    // A type that cannot be sent is replaced.
    let is_sent = content_type.len() <= MAX_TYPE_LEN
        && content_type.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    is_known && is_sent && !content_type.contains(',')
}

/// A short body. Reading it to its end also lets the connection be used again.
pub(super) async fn read_document(mut response: Response) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while body.len() < MAX_DOCUMENT
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
