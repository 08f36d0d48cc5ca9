//! A request's head as hooks see it, and the settings that the first hook may change for it.

mod terms;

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
use super::problem::ProblemKind;
use crate::form::{Limits, is_multipart, is_urlencoded};
use crate::http::{Conditions, Head, encode_value};
use crate::store::{Precondition, Stamp};
use crate::{Checksum, Field, FileInfo};
use terms::Chosen;

const MAX_PEEK: usize = 1 << 20;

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
    pub(super) omitted_fields: RefCell<BTreeSet<String>>,
    pub(crate) chosen: Chosen,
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
            idle_timeout: settings.bounds.idle_timeout,
            deadline: None,
            peek: 0,
            checksums: settings.checksums.clone(),
            meta: None,
            scope: None,
            distinctions: Vec::new(),
            location_query: String::new(),
            reads_urlencoded: false,
            omitted_fields: RefCell::default(),
            chosen: Chosen::default(),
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

    /// Whether the server has been told to stop. It then refuses new uploads with 503.
    pub fn is_server_stopping(&self) -> bool {
        self.context.is_stopping()
    }

    /// The limits on this request's body.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Replaces the limits on this request's body. A resumable upload keeps those that it was created
    /// with, as it does its checksums, omitted fields, peek and tree. A later request can only add to them.
    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
        self.chosen.limits = true;
    }

    /// Replaces [`Builder::idle_timeout`](crate::Builder::idle_timeout) for this request's body.
    pub fn set_idle_timeout(&mut self, timeout: Duration) {
        self.idle_timeout = timeout;
    }

    /// Ends the request with 408 unless its body has been read, and the hooks for it have run,
    /// within `timeout` of its head. That includes the rest of the hook that calls this. By default
    /// only silence and slowness end a request.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.deadline = self.started.checked_add(timeout);
        self.context.announce_deadline(self.deadline);
    }

    /// Has [`Action::receive`](crate::Action::receive) read an `application/x-www-form-urlencoded` body
    /// as a form's fields. By default it is one file, since curl gives any body that type.
    pub fn set_urlencoded_as_form(&mut self, as_form: bool) {
        self.reads_urlencoded = as_form;
    }

    /// Keeps all fields of this name, such as a password, out of the receipt, the journal and a
    /// problem's `fields`. [`Handler::field`](crate::Handler::field) still sees them. Any hook up to
    /// `body_end` may call it, but only a call in `request` is sure to come before every failure.
    pub fn omit_field(&self, name: &str) {
        self.omitted_fields.borrow_mut().insert(name.to_owned());
    }

    pub(crate) fn without_omitted(&self, mut fields: Vec<Field>) -> Vec<Field> {
        let omitted = self.omitted_fields.borrow();
        fields.retain(|field| !omitted.contains(&field.name));
        fields
    }

    /// Whether a change is to be made only if `If-Match`, `If-None-Match` or `If-Unmodified-Since` holds.
    pub fn is_conditional(&self) -> bool {
        self.conditions.guard_change()
    }

    /// Holds a change's conditions against the `file` that is kept elsewhere, as by a
    /// [spool](crate::Builder::spool), if there is one. The error is a 412. The commit judges them again
    /// against any file that is on the disk by then, and otherwise goes by the last call of this.
    pub fn check_conditions(&self, file: Option<&FileInfo>) -> Result<(), crate::Problem> {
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
        let content_type = self.head.header("content-type");
        content_type
            .filter(|value| is_multipart(value) || (self.reads_urlencoded && is_urlencoded(value)))
    }

    /// How many of each file's first bytes [`Handler::part_begin`](crate::Handler::part_begin)
    /// is shown, up to 1 MiB. The default is none.
    pub fn set_peek(&mut self, bytes: usize) {
        self.peek = bytes.min(MAX_PEEK);
    }

    /// Replaces [`Builder::checksums`](crate::Builder::checksums) for this request.
    pub fn set_checksums(&mut self, checksums: impl IntoIterator<Item = Checksum>) {
        self.checksums = checksums.into_iter().collect();
        self.chosen.checksums = true;
    }

    /// Keeps a client's folders, where the name template keeps its names. Such a file goes below
    /// the template's folders, and one more if it has `{id}`, all made from the ULID `tree` in the
    /// place of this request's id and time. So requests with the same one fill the same tree.
    pub fn set_tree(&mut self, tree: &str) -> Result<(), crate::Problem> {
        let invalid = || crate::Problem::of(ProblemKind::InvalidPath, "a tree's id must be a ULID");
        self.tree = Some(Stamp::of_id(tree).ok_or_else(invalid)?);
        Ok(())
    }

    /// Attaches the application's own data to the receipt, as `meta`. Arrays and objects may nest
    /// 64 deep; with more, the request fails.
    pub fn set_meta(&mut self, meta: Value) {
        self.meta = Some(meta);
    }

    /// Attaches the application's own data to a resumable upload that this request creates, such
    /// as who may carry it on and within what limits. Later requests find it in
    /// [`ResumableUpload::scope`](crate::ResumableUpload::scope). It may nest as deep as `meta`.
    pub fn set_scope(&mut self, scope: Value) {
        self.scope = Some(scope);
    }

    /// Adds to what makes a tus concatenation the same as an earlier one, which is its pieces,
    /// folder and metadata. Give anything else that decides where its file goes, or a request
    /// that differs only in that is taken for a repeat, and stores nothing.
    pub fn distinguish_by(&mut self, name: &str, value: &str) {
        self.distinctions.push((name.to_owned(), value.to_owned()));
    }

    /// Adds a query parameter to the `Location` of a resumable upload that this request creates, or
    /// of the file that it sends a browser on to. So a credential in a URL can be carried on.
    pub fn add_location_query(&mut self, name: &str, value: &str) {
        let query = &mut self.location_query;
        query.push(if query.is_empty() { '?' } else { '&' });
        query.extend(encode_value(name).chain(["="]).chain(encode_value(value)));
    }

    pub(crate) fn has_media_type(&self, wanted: &str) -> bool {
        let value = self.header("content-type").unwrap_or_default();
        let essence = value.split(';').next().unwrap_or_default();
        essence.trim().eq_ignore_ascii_case(wanted)
    }

    /// Runs `work` until it ends, the request's time is up, or the server will wait no longer.
    pub(crate) async fn bounded<T>(
        &self,
        work: impl Future<Output = Result<T, crate::Problem>> + Unpin,
    ) -> Result<T, crate::Problem> {
        self.context.bounded(self.deadline, work).await
    }

    pub(crate) fn location(&self, url: String) -> String {
        url + &self.location_query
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

    /// The handler's data, for the disk. A line nested deeper than its reader allows would pass
    /// for a torn one.
    pub(crate) fn checked(&self, data: &Option<Value>) -> Result<Option<Value>, crate::Problem> {
        fn fits(value: &Value, depth: usize) -> bool {
            match value {
                Value::Array(items) => depth > 0 && items.iter().all(|item| fits(item, depth - 1)),
                Value::Object(items) => {
                    depth > 0 && items.values().all(|item| fits(item, depth - 1))
                }
                _ => true,
            }
        }
        match data {
            Some(meta) if !fits(meta, 64) => Err(crate::Problem::of(
                ProblemKind::InvalidMeta,
                "the request's meta data is nested more than 64 deep",
            )),
            meta => Ok(meta.clone()),
        }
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
