//! One signed request, and the error in its answer.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use percent_encoding::utf8_percent_encode;
use reqwest::{Body, Response};

use super::config::Config;
use super::error::Error;
use super::object::{Attributes, Expected, Key, METADATA, RESERVED};
use super::payload::{Payload, sum};
use super::signer::Session;
use super::support::{Checksum, Conditions};
use crate::outbound::client::read_body;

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
    sha256: Option<Vec<u8>>,
}

impl<'a> Request<'a> {
    pub(super) fn new(config: &'a Config, method: Method, key: &Key) -> Self {
        Self {
            config,
            method,
            url: format!("{}/{}", config.url, key.in_url()),
            headers: HeaderMap::new(),
            chunks: Vec::new(),
            sha256: Some(sum(Checksum::Sha256, &[])),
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

    pub(super) fn expecting(self, expected: Expected<'_>, how: Conditions) -> Self {
        match (expected, how) {
            (Expected::Anything, _) | (_, Conditions::None) => self,
            (Expected::Nothing, _) => self.header("if-none-match", "*"),
            (Expected::Object(object), Conditions::Standard) => {
                self.header("if-match", &object.etag)
            }
            (Expected::Object(object), Conditions::Unquoted) => {
                self.header("if-match", object.etag.trim_matches('"'))
            }
        }
    }

    /// For a request that makes an object.
    pub(super) fn attributes(mut self, attributes: &Attributes) -> Self {
        self.headers.extend(self.config.encryption.clone());
        // The type is the uploader's text, and stores differ in how they sign a run of spaces.
        let mut kind = Vec::from_iter(attributes.content_type.split_whitespace()).join(" ");
        let is_printable = kind.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        if !is_printable || !(1..=MAX_TYPE_LEN).contains(&kind.len()) {
            kind = "application/octet-stream".into();
        }
        self = self.header("content-type", &kind);
        if !is_inert(&kind) {
            self = self.header("content-disposition", "attachment");
        }
        for (name, value) in &attributes.metadata {
            self = self.header(&format!("{METADATA}{name}"), value);
        }
        self
    }

    pub(super) fn payload(mut self, payload: &Payload) -> Self {
        (self.chunks, self.sha256) = (payload.chunks.clone(), payload.sha256.clone());
        if let Some(md5) = &payload.md5 {
            self = self.header(Checksum::Md5.header(), md5);
        }
        self.header(payload.checksum.0.header(), &payload.checksum.1)
    }

    pub(super) fn document(mut self, xml: String) -> Self {
        self.chunks = vec![xml.into()];
        self.sha256 = Some(sum(Checksum::Sha256, &self.chunks));
        self.header("content-type", "application/xml")
    }

    /// Gives any 2xx, which has yet to be shown to be the bucket's.
    pub(super) async fn send(self) -> Result<Response, Error> {
        let config = self.config;
        if !config.is_express {
            return self.send_as(None).await;
        }
        let create = async {
            let request = Request::new(config, Method::GET, &Key::ROOT).query("session", "");
            read_document(request.send_as(None).await?).await
        };
        let session = Box::pin(config.signer.session(create)).await?;
        let request = self.header("x-amz-s3session-token", &session.session_token);
        request.send_as(Some(session)).await
    }

    async fn send_as(self, session: Option<Session>) -> Result<Response, Error> {
        let Config { signer, client, .. } = self.config;
        let (target, sha256) = ((&self.method, &*self.url), self.sha256.as_deref());
        let headers = signer.sign(target, self.headers, sha256, session).await?;
        let has_body = matches!(self.method, Method::PUT | Method::POST);
        let mut request = client.request(self.method, self.url).headers(headers);
        if has_body {
            let len: usize = self.chunks.iter().map(Bytes::len).sum();
            let chunks = stream::iter(self.chunks.into_iter().map(Ok::<_, Infallible>));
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
    is_known && !content_type.contains(',')
}

pub(super) async fn read_document(response: Response) -> Result<Vec<u8>, Error> {
    Ok(read_body(response, MAX_DOCUMENT).await?)
}
