//! Looking up, reading, writing and deleting whole objects.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use reqwest::Response;
use serde::Deserialize;

use super::config::Config;
use super::error::Error;
use super::link::Link;
use super::object::{Key, Labels, Object, is_from_a_store};
use super::payload::{Buffers, Payload, Source};
use super::request::{Request, read_document};
use super::support::{BodyKind, Checksum, ChecksumChoice, Conditions, Dialect, Operation};

pub(in crate::follow) struct Bucket {
    pub(super) config: Config,
    pub(super) dialect: Dialect,
    pub(super) link: Link,
    buffers: Arc<Buffers>,
}

/// What must be at a key for a change to be made, so that one which is held up on its way cannot
/// undo a later one.
#[derive(Clone, Copy)]
pub(in crate::follow) enum Expected<'a> {
    Nothing,
    Object(&'a Object),
    Anything,
}

/// What the bucket said of a body that it took.
pub(super) struct Taken {
    pub(super) etag: String,
    pub(super) has_echoed: bool,
    /// False if a proxy could have said the same.
    is_sure: bool,
}

impl Bucket {
    pub(in crate::follow) fn new(url: &[u8], checksum: ChecksumChoice) -> anyhow::Result<Self> {
        let config = Config::from_env(url)?;
        Ok(Self {
            dialect: Dialect::new(checksum.fixed().or(config.checksum)),
            config,
            link: Link::default(),
            buffers: Arc::default(),
        })
    }

    pub(in crate::follow) fn file_key(&self, path: &str) -> Key {
        Key(format!("{}files/{path}", self.config.prefix))
    }

    pub(in crate::follow) fn spare_key(&self, digest: &str) -> Key {
        Key(format!("{}clashes/{digest}", self.config.prefix))
    }

    pub(in crate::follow) fn folder_key(&self, digest: &str) -> Key {
        Key(format!("{}folders/{digest}", self.config.prefix))
    }

    pub(in crate::follow) fn conflict_key(&self, digest: &str) -> Key {
        Key(format!("{}conflicts/{digest}", self.config.prefix))
    }

    /// Whether no two keys can clash, as AWS documents for all but its directory buckets.
    pub(in crate::follow) fn keeps_names_apart(&self) -> bool {
        self.config.is_aws && self.config.sessions.is_none()
    }

    pub(in crate::follow) fn receipt_key(&self, id: &str) -> Key {
        Key(format!("{}receipts/{id}.json", self.config.prefix))
    }

    pub(in crate::follow) fn release_idle_memory(&self) {
        self.buffers.release_idle();
    }

    pub(super) fn request(&self, method: Method, key: &Key) -> Request<'_> {
        Request::new(&self.config, method, key)
    }

    /// Gives a request that moves next to no bytes its time.
    pub(super) async fn briefly<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.link.admit(0).await.carry(request).await
    }

    /// `None` only if the bucket says that there is no such key. A `HEAD` could not tell that from a
    /// proxy's 404 or a missing bucket, so it asks for one byte.
    pub(in crate::follow) async fn look_up(&self, key: &Key) -> Result<Option<Object>, Error> {
        let first_byte = self.request(Method::GET, key).header("range", "bytes=0-0");
        match self.briefly(describe(key, first_byte)).await {
            Err(error) if error.has_code("NoSuchKey") => Ok(None),
            // It is empty, or in an archive.
            Err(error)
                if error.has_code("InvalidRange") || error.has_code("InvalidObjectState") =>
            {
                let head = self.request(Method::HEAD, key);
                self.briefly(describe(key, head)).await.map(Some)
            }
            other => other.map(Some),
        }
    }

    /// Whether any key begins with `key` and a slash. A bucket that will not list has none to show.
    pub(in crate::follow) async fn has_keys_below(&self, key: &Key) -> Result<bool, Error> {
        match self.first_key(&format!("{}/", key.0)).await {
            Err(error)
                if error.is_refusal()
                    || error.is_not_implemented()
                    || error.has_code("NoSuchKey") =>
            {
                Ok(false)
            }
            first => Ok(first?.is_some()),
        }
    }

    /// Whether the bucket's listing has `key`.
    pub(in crate::follow) async fn lists(&self, key: &Key) -> Result<bool, Error> {
        // A key sorts before all others that begin with it. The parser may trim its text.
        let first = self.first_key(&key.0).await?;
        Ok(first.is_some_and(|first| first.trim() == key.0.trim()))
    }

    async fn first_key(&self, prefix: &str) -> Result<Option<String>, Error> {
        #[derive(Deserialize)]
        enum Document {
            #[serde(rename_all = "PascalCase")]
            ListBucketResult {
                #[serde(default)]
                contents: Vec<Entry>,
            },
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Entry {
            key: String,
        }
        let request = self
            .request(Method::GET, &Key(String::new()))
            .query("list-type", "2")
            .query("max-keys", "1")
            .query("prefix", prefix);
        let xml = self
            .briefly(async { read_document(request.send().await?).await })
            .await?;
        let Document::ListBucketResult { contents } =
            quick_xml::de::from_reader(xml.trim_ascii_start()).map_err(|_| Error::foreign(200))?;
        Ok(contents.into_iter().next().map(|entry| entry.key))
    }

    /// The answer whose body is `range` of `object`, if that is still at its key.
    pub(in crate::follow) async fn read(
        &self,
        object: &Object,
        range: Range<u64>,
    ) -> Result<Response, Error> {
        let key = &object.key;
        let (mut request, len) = (self.request(Method::GET, key), range.end - range.start);
        if len < object.size {
            request = request.header("range", &format!("bytes={}-{}", range.start, range.end - 1));
        }
        let response = self.briefly(request.with_customer_key().send()).await?;
        match Object::from_headers(key, response.headers()) {
            Some(found) if found.etag != object.etag => Err(Error::Conflict {
                is_own_answer: true,
            }),
            Some(_) if response.content_length().is_none_or(|found| found == len) => Ok(response),
            _ => Err(Error::foreign(response.status().as_u16())),
        }
    }

    /// All of an object that fits in memory, if there is one.
    pub(in crate::follow) async fn read_small(&self, key: &Key) -> Result<Option<Bytes>, Error> {
        let request = self.request(Method::GET, key).with_customer_key();
        let read = async {
            let response = request.send().await?;
            // The first release's receipts have no metadata, and some stores add no header of their own.
            let is_json = response
                .headers()
                .get("content-type")
                .is_some_and(|kind| kind == "application/json");
            match is_from_a_store(response.headers())
                || (is_json && response.headers().contains_key("etag"))
            {
                true => Ok(response.bytes().await?),
                false => Err(Error::foreign(response.status().as_u16())),
            }
        };
        match self.briefly(read).await {
            Err(error) if error.has_code("NoSuchKey") => Ok(None),
            other => other.map(Some),
        }
    }

    pub(in crate::follow) async fn put(
        &self,
        key: &Key,
        source: &Source,
        labels: &Labels,
        expected: Expected<'_>,
    ) -> Result<(), Error> {
        let share = self.link.admit(source.len()).await;
        let share = &share;
        let put_with = |checksum| async move {
            let payload = self.load(source, checksum, BodyKind::Object).await?;
            let put = |conditions| {
                let request = self.request(Method::PUT, key).labels(labels);
                let request = expecting(request, expected, conditions);
                share.carry(self.send_payload(request, &payload, checksum, BodyKind::Object))
            };
            self.conditionally(Operation::Put, key, expected, put).await
        };
        let taken = self.with_a_checksum(put_with).await?;
        if taken.is_sure
            || self
                .look_up(key)
                .await?
                .is_some_and(|found| found.etag == taken.etag)
        {
            return Ok(());
        }
        Err(Error::foreign(200))
    }

    /// Makes a `request` with the best checksum that the store takes.
    pub(super) async fn with_a_checksum<T, F: Future<Output = Result<T, Error>>>(
        &self,
        request: impl Fn(Checksum) -> F,
    ) -> Result<T, Error> {
        let first = self.dialect.checksum();
        let error = match request(first).await {
            Err(error) => error,
            done => return done,
        };
        // Not every store says what it finds wrong with a request.
        let may_lack_it = error.may_concern_checksum()
            || (error.is_bad_request() && !self.dialect.echoes(BodyKind::Object));
        match self.dialect.checksum_after(first, &error) {
            Some(next) if may_lack_it => request(next)
                .await
                .inspect(|_| self.dialect.keep_checksum(next)),
            _ => Err(error),
        }
    }

    /// Until the store has echoed `checksum`, an MD5 goes with it. A signed body would not do:
    /// SeaweedFS checks nothing but the MD5.
    pub(super) async fn load(
        &self,
        source: &Source,
        checksum: Checksum,
        kind: BodyKind,
    ) -> Result<Payload, Error> {
        let adds_md5 = !self.dialect.echoes(kind);
        Ok(self.buffers.load(source, checksum, adds_md5).await?)
    }

    pub(super) async fn send_payload(
        &self,
        request: Request<'_>,
        payload: &Payload,
        checksum: Checksum,
        kind: BodyKind,
    ) -> Result<Taken, Error> {
        let response = request
            .with_customer_key()
            .payload(payload, checksum)
            .send()
            .await?;
        let text = |name: &str| Some(response.headers().get(name)?.to_str().ok()?.to_owned());
        let (status, etag, echo) = (
            response.status().as_u16(),
            text("etag"),
            text(checksum.header()),
        );
        let is_sure = is_from_a_store(response.headers());
        let has_page = !read_document(response).await?.trim_ascii().is_empty();
        let is_garbled = echo.as_ref().is_some_and(|echo| *echo != payload.checksum);
        let etag = etag
            .filter(|_| status == 200 && !has_page && !is_garbled)
            .ok_or(Error::foreign(status))?;
        let has_echoed = echo.is_some() && checksum != Checksum::Md5;
        if checksum != Checksum::Md5 {
            self.dialect.set_echoes(kind, has_echoed);
            if !has_echoed && payload.md5.is_none() {
                return Err(Error::Unchecked);
            }
        }
        Ok(Taken {
            etag,
            has_echoed,
            is_sure,
        })
    }

    /// True if it is sure that the object has gone. Otherwise only a look can tell.
    pub(in crate::follow) async fn delete(
        &self,
        key: &Key,
        expected: Expected<'_>,
    ) -> Result<bool, Error> {
        let delete = |conditions| {
            let request = expecting(self.request(Method::DELETE, key), expected, conditions);
            self.briefly(async {
                match request.send().await {
                    Err(error) if error.has_code("NoSuchKey") => Ok(true),
                    Err(error) => Err(error),
                    Ok(response) => {
                        Ok(response.status() == 204 && is_from_a_store(response.headers()))
                    }
                }
            })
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
        let mut conditions = self.dialect.conditions(operation);
        loop {
            let error = match change(conditions).await {
                Ok(done) => {
                    self.dialect.keep_conditions(operation, conditions);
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
                    return Err(Error::Conflict {
                        is_own_answer: true,
                    });
                }
                (
                    Error::Conflict {
                        is_own_answer: true,
                    },
                    Expected::Object(object),
                ) => match self.look_up(key).await? {
                    Some(found) if found.is_same(object) => conditions.weaker(),
                    _ => return Err(error),
                },
                _ => return Err(error),
            };
        }
    }
}

async fn describe(key: &Key, request: Request<'_>) -> Result<Object, Error> {
    let response = request.with_customer_key().send().await?;
    let (status, object) = (
        response.status().as_u16(),
        Object::from_headers(key, response.headers()),
    );
    if status == 206 {
        read_document(response).await?;
    }
    object.ok_or(Error::foreign(status))
}

pub(super) fn expecting<'a>(
    request: Request<'a>,
    expected: Expected<'_>,
    how: Conditions,
) -> Request<'a> {
    match (expected, how) {
        (Expected::Anything, _) | (_, Conditions::None) => request,
        (Expected::Nothing, _) => request.header("if-none-match", "*"),
        (Expected::Object(object), Conditions::Standard) => {
            request.header("if-match", &object.etag)
        }
        (Expected::Object(object), Conditions::Unquoted) => {
            request.header("if-match", object.etag.trim_matches('"'))
        }
    }
}
