//! A request's head as hooks see it.

mod settings;

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::Instant;

use super::context::Context;
use crate::form::Limits;
use crate::http::{Conditions, Head};
use crate::multipart::{ContentType, URLENCODED};
use crate::store::{Precondition, Stamp};
use crate::{Checksum, FileInfo, Problem};

/// A request's head, and the limits that apply to it. They start as the server's.
pub struct Request {
    pub(crate) head: Head,
    pub(crate) stamp: Stamp,
    pub(crate) context: Rc<Context>,
    pub(crate) started: Instant,
    peer: SocketAddr,
    /// The client that a trusted proxy has named.
    pub(crate) forwarded_for: Option<IpAddr>,
    /// What stands for the request in the names of a folder's files.
    pub(crate) tree: Option<Stamp>,
    tls: bool,
    pub(crate) conditions: Conditions,
    conditions_hold_elsewhere: Cell<bool>,
    pub(crate) limits: Limits,
    pub(crate) idle_timeout: Duration,
    pub(crate) deadline: Option<Instant>,
    pub(crate) peek: usize,
    pub(crate) checksums: Vec<Checksum>,
    pub(crate) meta: Option<Value>,
    pub(crate) scope: Option<Value>,
    pub(crate) distinctions: Vec<(String, String)>,
    location_query: String,
    reads_urlencoded: bool,
    omitted_fields: RefCell<BTreeSet<String>>,
    /// Whether the handler has replaced the server's settings for these.
    has_own_limits: bool,
    has_own_checksums: bool,
}

impl Request {
    pub(crate) fn new(context: &Rc<Context>, head: Head, peer: SocketAddr, tls: bool) -> Self {
        let settings = context.settings();
        Self {
            forwarded_for: context.shared.clients.behind(peer.ip(), &head),
            tree: None,
            conditions: Conditions::of(&head),
            conditions_hold_elsewhere: Cell::new(false),
            head,
            stamp: Stamp::now(),
            context: Rc::clone(context),
            started: Instant::now(),
            peer,
            tls,
            limits: settings.limits.clone(),
            idle_timeout: settings.idle_timeout,
            deadline: None,
            peek: 0,
            checksums: settings.checksums.clone(),
            meta: None,
            scope: None,
            distinctions: Vec::new(),
            location_query: String::new(),
            reads_urlencoded: false,
            omitted_fields: RefCell::default(),
            has_own_limits: false,
            has_own_checksums: false,
        }
    }

    /// The request's id, a ULID. Its receipt has the same.
    pub fn id(&self) -> &str {
        &self.stamp.id
    }

    /// The method, such as `POST`.
    pub fn method(&self) -> &str {
        self.head.method()
    }

    /// The target's path, still percent-encoded, without its query.
    /// [`StorePath::from_url`](crate::StorePath::from_url) decodes a part of it safely.
    pub fn path(&self) -> &str {
        self.head.path()
    }

    /// The target's query as it was sent, without its `?`.
    pub fn raw_query(&self) -> Option<&str> {
        self.head.query()
    }

    /// The first value of a query parameter, decoded.
    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = self.query_pairs();
        pairs.find_map(|(key, value)| (key == name).then(|| value.into_owned()))
    }

    /// The names and values of all query parameters, decoded, in the order sent.
    pub fn query_pairs(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
        form_urlencoded::parse(self.head.query().unwrap_or_default().as_bytes())
    }

    /// The first header of this name, in any letter case. A value that is not UTF-8 is given as
    /// U+FFFD, and is whole in [`headers`](Self::headers).
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.header(name).map(text)
    }

    /// All headers, as they were sent.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.head.headers()
    }

    /// The host and port that the client asked for, from the target or the `Host` header.
    pub fn host(&self) -> Option<&str> {
        self.head.host().map(text)
    }

    /// The body's length, unless it is chunked.
    pub fn content_length(&self) -> Option<u64> {
        self.head.framing.remaining()
    }

    /// The other end of the connection.
    pub fn peer(&self) -> SocketAddr {
        self.peer
    }

    /// The client's address: the peer's, or the one that a
    /// [trusted proxy](crate::Builder::trusted_proxies) has given.
    pub fn client(&self) -> IpAddr {
        self.forwarded_for.unwrap_or(self.peer.ip().to_canonical())
    }

    /// Whether the connection uses TLS.
    pub fn is_tls(&self) -> bool {
        self.tls
    }

    /// The limits on this request's body.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Whether a change is to be made only if `If-Match`, `If-None-Match` or `If-Unmodified-Since` holds.
    pub fn is_conditional(&self) -> bool {
        self.conditions.guard_change()
    }

    /// Holds a change's conditions against the `file` that is kept elsewhere, as by a
    /// [spool](crate::Builder::spool), if there is one. The error is a 412. The commit judges them again
    /// against any file that is on the disk by then, and otherwise goes by the last call of this.
    pub fn check_conditions(&self, file: Option<&FileInfo>) -> Result<(), Problem> {
        self.conditions_hold_elsewhere.set(file.is_some());
        Ok(file.map_or(Ok(()), |file| {
            self.conditions.judge_change(Some(file.validators()))
        })?)
    }

    pub(crate) fn precondition(&self) -> Option<Precondition> {
        self.is_conditional().then(|| Precondition {
            conditions: self.conditions.clone(),
            hold_elsewhere: self.conditions_hold_elsewhere.get(),
            is_overtaken: false,
        })
    }

    /// The body's `Content-Type`, if that makes it a form.
    pub(crate) fn form_type(&self) -> Option<&[u8]> {
        let value = self.head.header("content-type")?;
        let kind = ContentType::new(value);
        (kind.is_multipart() || (self.reads_urlencoded && kind.is(URLENCODED))).then_some(value)
    }

    pub(crate) fn has_media_type(&self, wanted: &str) -> bool {
        let value = self.header("content-type").unwrap_or_default();
        let essence = value.split(';').next().unwrap_or_default();
        essence.trim().eq_ignore_ascii_case(wanted)
    }

    /// Runs `work` until it ends, the request's time is up, or the server will wait no longer.
    pub(crate) async fn bounded<T>(
        &self,
        work: impl Future<Output = Result<T, Problem>> + Unpin,
    ) -> Result<T, Problem> {
        self.context.bounded(self.deadline, work).await
    }

    /// Whether a raw body of this length is better spliced than read.
    pub(crate) fn prefers_splice(&self) -> bool {
        let (raw_path, abilities) = (
            self.context.settings().raw_path,
            self.context.io.abilities(),
        );
        self.content_length()
            .is_some_and(|len| raw_path.splices(len, abilities))
    }
}

fn text(bytes: &[u8]) -> &str {
    std::str::from_utf8(bytes).unwrap_or("\u{fffd}")
}

/// Leaves out the query and the headers, which may hold credentials.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("id", &self.id())
            .field("method", &self.method())
            .field("path", &self.path())
            .finish_non_exhaustive()
    }
}
