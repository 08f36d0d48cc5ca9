//! Looking up, reading, writing and deleting whole objects.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::Method;
use parking_lot::Mutex;
use serde::Deserialize;

use super::config::Config;
use super::error::Error;
use super::link::Link;
use super::object::{Attributes, Expected, Key, Object, is_from_a_store};
use super::payload::{Buffers, Content, Payload};
use super::request::{Request, read_document};
use super::support::{BodyKind, Checksum, Conditions, Operation, Support};

/// How long the store may be silent in the middle of an object.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Bucket {
    config: Config,
    pub(super) support: Mutex<Support>,
    pub(super) link: Link,
    buffers: Arc<Buffers>,
}

/// What the bucket said of a body that it took.
pub(super) struct Taken {
    pub(super) etag: String,
    /// The body's checksum, if the answer has repeated it.
    pub(super) echo: Option<String>,
    /// False if a proxy could have said the same.
    is_sure: bool,
}

impl Bucket {
    /// With no `checksum`, the best is sent that the store takes.
    pub(crate) fn new(url: &[u8], checksum: Option<Checksum>) -> anyhow::Result<Self> {
        let config = Config::from_env(url)?;
        Ok(Self {
            support: Mutex::new(Support::new(checksum.or(config.checksum))),
            config,
            link: Link::default(),
            buffers: Arc::default(),
        })
    }

    /// The key of `name` in a `folder` below the bucket's prefix.
    pub(crate) fn key(&self, folder: &str, name: &str) -> Key {
        Key([&self.config.prefix, folder, "/", name].concat())
    }

    /// Whether no two keys can clash, as AWS documents for all but its directory buckets.
    pub(crate) fn keeps_names_apart(&self) -> bool {
        self.config.is_aws && !self.config.is_express
    }

    pub(crate) fn release_idle_memory(&self) {
        self.buffers.release_idle();
    }

    pub(super) fn request(&self, method: Method, key: &Key) -> Request<'_> {
        Request::new(&self.config, method, key)
    }

    /// Awaits a request that moves next to no bytes, with the timeout that the link gives it.
    pub(super) async fn briefly<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.link.admit(0).await.carry(request).await
    }

    /// `None` only if the bucket says that there is no such key. A `HEAD` could not tell that from a
    /// proxy's 404 or a missing bucket, so it asks for one byte.
    pub(crate) async fn look_up(&self, key: &Key) -> Result<Option<Object>, Error> {
        let first_byte = self.request(Method::GET, key).header("range", "bytes=0-0");
        match self.briefly(describe(key, first_byte)).await {
            Err(error) if error.has_code("NoSuchKey") => Ok(None),
            // The object is empty, or in an archive.
            Err(error)
                if error.has_code("InvalidRange") || error.has_code("InvalidObjectState") =>
            {
                let head = self.request(Method::HEAD, key);
                self.briefly(describe(key, head)).await.map(Some)
            }
            other => other.map(Some),
        }
    }

    /// Whether the bucket's listing has `key`.
    pub(crate) async fn lists(&self, key: &Key) -> Result<bool, Error> {
        // A key sorts before all others that begin with it. The parser may trim its text.
        let first = self.first_key(key).await?;
        Ok(first.is_some_and(|first| first.trim() == key.0.trim()))
    }

    /// Whether any key begins with `prefix`.
    pub(crate) async fn has_keys_in(&self, prefix: &Key) -> Result<bool, Error> {
        match self.first_key(prefix).await {
            Err(error) if error.has_code("NoSuchKey") => Ok(false),
            first => Ok(first?.is_some()),
        }
    }

    async fn first_key(&self, prefix: &Key) -> Result<Option<String>, Error> {
        #[derive(Deserialize)]
        enum Listing {
            #[serde(rename_all = "PascalCase")]
            ListBucketResult {
                #[serde(default)]
                contents: Vec<Listed>,
            },
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Listed {
            key: String,
        }
        let list = self
            .request(Method::GET, &Key::ROOT)
            .query("list-type", "2");
        let list = list.query("max-keys", "1").query("prefix", &prefix.0);
        let xml = self.briefly(async { read_document(list.send().await?).await });
        let Listing::ListBucketResult { contents } =
            quick_xml::de::from_reader(xml.await?.trim_ascii_start())
                .map_err(|_| Error::foreign(200))?;
        Ok(contents.into_iter().next().map(|listed| listed.key))
    }

    /// The bytes in `range` of `object`, if that is still at its key.
    pub(crate) async fn read(
        &self,
        object: &Object,
        range: Range<u64>,
    ) -> Result<impl Stream<Item = Result<Bytes, Error>> + use<>, Error> {
        let key = &object.key;
        let (mut request, len) = (self.request(Method::GET, key), range.end - range.start);
        if len < object.size {
            request = request.header("range", &format!("bytes={}-{}", range.start, range.end - 1));
        }
        let response = self.briefly(request.with_customer_key().send()).await?;
        match Object::from_headers(key, response.headers()) {
            Some(found) if found.etag != object.etag => return Err(Error::ConditionFailed),
            Some(_) if response.content_length().is_none_or(|found| found == len) => {}
            _ => return Err(Error::foreign(response.status().as_u16())),
        }
        Ok(stream::try_unfold(response, |mut response| async {
            let chunk = tokio::time::timeout(STALL_TIMEOUT, response.chunk()).await;
            let chunk = chunk.map_err(|_| Error::timed_out(STALL_TIMEOUT))??;
            Ok(chunk.map(|chunk| (chunk, response)))
        }))
    }

    /// All of a JSON object that fits in memory, if there is one.
    pub(crate) async fn read_json(&self, key: &Key) -> Result<Option<Bytes>, Error> {
        let request = self.request(Method::GET, key).with_customer_key();
        let read = async {
            let response = request.send().await?;
            let headers = response.headers();
            // The first release's receipts have no metadata, and some stores add no header of their own.
            let is_json = headers
                .get("content-type")
                .is_some_and(|kind| kind == "application/json");
            match is_from_a_store(headers) || (is_json && headers.contains_key("etag")) {
                true => Ok(response.bytes().await?),
                false => Err(Error::foreign(response.status().as_u16())),
            }
        };
        match self.briefly(read).await {
            Err(error) if error.has_code("NoSuchKey") => Ok(None),
            other => other.map(Some),
        }
    }

    pub(crate) async fn put(
        &self,
        key: &Key,
        content: &Content,
        attributes: &Attributes,
        expected: Expected<'_>,
    ) -> Result<(), Error> {
        let share = &self.link.admit(content.len()).await;
        let put_with = |checksum| async move {
            let payload = self.load(content, checksum, BodyKind::Object).await?;
            let put = |conditions| {
                let request = self.request(Method::PUT, key).attributes(attributes);
                let request = request.expecting(expected, conditions);
                share.carry(self.send_payload(request, &payload, BodyKind::Object))
            };
            self.conditionally(Operation::Put, key, expected, put).await
        };
        let taken = self.with_a_checksum(put_with).await?;
        let is_taken = |found: Object| found.etag == taken.etag;
        match taken.is_sure || self.look_up(key).await?.is_some_and(is_taken) {
            true => Ok(()),
            false => Err(Error::foreign(200)),
        }
    }

    /// Makes a `request` with the best checksum that the store takes.
    pub(super) async fn with_a_checksum<T, F: Future<Output = Result<T, Error>>>(
        &self,
        request: impl Fn(Checksum) -> F,
    ) -> Result<T, Error> {
        let first = self.support.lock().checksum;
        let error = match request(first).await {
            Err(error) if self.support.lock().may_fall_back(first, &error) => error,
            other => return other,
        };
        // Not every store says what it finds wrong with a request.
        let has_echoed = self.support.lock().echoes[BodyKind::Object as usize];
        if !(error.may_concern_checksum() || (error.is_bad_request() && !has_echoed)) {
            return Err(error);
        }
        let answer = request(Checksum::Md5).await?;
        self.support.lock().keep_md5();
        Ok(answer)
    }

    /// Until the store has echoed `checksum`, an MD5 goes with it. A signed body would not do:
    /// SeaweedFS checks nothing but the MD5.
    pub(super) async fn load(
        &self,
        content: &Content,
        checksum: Checksum,
        kind: BodyKind,
    ) -> Result<Payload, Error> {
        let adds_md5 = !self.support.lock().echoes[kind as usize];
        Ok(self.buffers.load(content, checksum, adds_md5).await?)
    }

    pub(super) async fn send_payload(
        &self,
        request: Request<'_>,
        payload: &Payload,
        kind: BodyKind,
    ) -> Result<Taken, Error> {
        let (checksum, sum) = &payload.checksum;
        let response = request.with_customer_key().payload(payload).send().await?;
        let text = |name: &str| Some(response.headers().get(name)?.to_str().ok()?.to_owned());
        let (etag, echo) = (text("etag"), text(checksum.header()));
        let (status, is_sure) = (response.status(), is_from_a_store(response.headers()));
        let has_page = !read_document(response).await?.trim_ascii().is_empty();
        let is_garbled = echo.as_ref().is_some_and(|echo| echo != sum);
        let etag = etag.filter(|_| status == 200 && !has_page && !is_garbled);
        let etag = etag.ok_or_else(|| Error::foreign(status.as_u16()))?;
        let echo = echo.filter(|_| *checksum != Checksum::Md5);
        if *checksum != Checksum::Md5 {
            self.support.lock().echoes[kind as usize] = echo.is_some();
            if echo.is_none() && payload.md5.is_none() {
                return Err(Error::Unchecked);
            }
        }
        Ok(Taken {
            etag,
            echo,
            is_sure,
        })
    }

    /// True if it is sure that the object has gone. Otherwise only a look can tell.
    pub(crate) async fn delete(&self, key: &Key, expected: Expected<'_>) -> Result<bool, Error> {
        let delete = |conditions| async move {
            let request = self
                .request(Method::DELETE, key)
                .expecting(expected, conditions);
            match self.briefly(request.send()).await {
                Err(error) if error.has_code("NoSuchKey") => Ok(true),
                Err(error) => Err(error),
                Ok(answer) => Ok(answer.status() == 204 && is_from_a_store(answer.headers())),
            }
        };
        self.conditionally(Operation::Delete, key, expected, delete)
            .await
    }

    /// Makes a `change` with the strongest kind of condition that the store has for it.
    pub(super) async fn conditionally<T, F: Future<Output = Result<T, Error>>>(
        &self,
        operation: Operation,
        key: &Key,
        expected: Expected<'_>,
        change: impl Fn(Conditions) -> F,
    ) -> Result<T, Error> {
        let mut conditions = self.support.lock().conditions[operation as usize];
        loop {
            let error = match change(conditions).await {
                Ok(done) => {
                    self.support.lock().keep_conditions(operation, conditions);
                    return Ok(done);
                }
                Err(error) => error,
            };
            conditions = match (&error, expected) {
                _ if conditions == Conditions::None => return Err(error),
                (_, Expected::Anything) => return Err(error),
                _ if error.is_not_implemented() => Conditions::None,
                // S3's answer when the expected object has gone.
                (_, Expected::Object(_)) if error.has_code("NoSuchKey") => {
                    return Err(Error::ConditionFailed);
                }
                // If the expected object is there after all, the store has misread the condition.
                (Error::ConditionFailed, Expected::Object(object)) => {
                    let is_there = self
                        .look_up(key)
                        .await?
                        .is_some_and(|found| found.is_same(object));
                    match conditions {
                        _ if !is_there => return Err(error),
                        Conditions::Standard => Conditions::Unquoted,
                        _ => Conditions::None,
                    }
                }
                _ => return Err(error),
            };
        }
    }
}

async fn describe(key: &Key, request: Request<'_>) -> Result<Object, Error> {
    let response = request.with_customer_key().send().await?;
    let status = response.status().as_u16();
    let object = Object::from_headers(key, response.headers());
    if status == 206 {
        read_document(response).await?;
    }
    object.ok_or_else(|| Error::foreign(status))
}
