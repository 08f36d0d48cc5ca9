//! What the first hook may set for its request, and how a resumable upload keeps that for its life.

use std::time::Duration;

use serde_json::Value;

use super::Request;
use crate::api::ProblemKind;
use crate::form::Limits;
use crate::http::encode_value;
use crate::store::{Stamp, Terms};
use crate::{Checksum, Field, Problem};

const MAX_PEEK: usize = 1 << 20;

impl Request {
    /// Replaces the limits on this request's body. A resumable upload keeps those that it was created
    /// with, as it does its checksums, omitted fields, peek and tree. A later request can only add to them.
    pub fn set_limits(&mut self, limits: Limits) {
        self.limits = limits;
        self.has_own_limits = true;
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

    /// How many of each file's first bytes [`Handler::part_begin`](crate::Handler::part_begin)
    /// is shown, up to 1 MiB. The default is none.
    pub fn set_peek(&mut self, bytes: usize) {
        self.peek = bytes.min(MAX_PEEK);
    }

    /// Replaces [`Builder::checksums`](crate::Builder::checksums) for this request.
    pub fn set_checksums(&mut self, checksums: impl IntoIterator<Item = Checksum>) {
        self.checksums = checksums.into_iter().collect();
        self.has_own_checksums = true;
    }

    /// Keeps a client's folders, where the name template keeps its names. Such a file goes below
    /// the template's folders, and one more if it has `{id}`, all made from the ULID `tree` in the
    /// place of this request's id and time. So requests with the same one fill the same tree.
    pub fn set_tree(&mut self, tree: &str) -> Result<(), Problem> {
        let invalid = || Problem::of(ProblemKind::InvalidPath, "a tree's id must be a ULID");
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

    pub(crate) fn location(&self, url: String) -> String {
        url + &self.location_query
    }

    /// The handler's data, for the disk. A line nested deeper than its reader allows would pass
    /// for a torn one.
    pub(crate) fn checked(&self, data: &Option<Value>) -> Result<Option<Value>, Problem> {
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
            Some(meta) if !fits(meta, 64) => Err(Problem::of(
                ProblemKind::InvalidMeta,
                "the request's meta data is nested more than 64 deep",
            )),
            meta => Ok(meta.clone()),
        }
    }

    /// The terms of a resumable upload that this request creates.
    pub(crate) fn terms(&self) -> Terms {
        let names = || {
            self.checksums
                .iter()
                .map(|own| own.name().to_owned())
                .collect()
        };
        Terms {
            limits: self.has_own_limits.then(|| self.limits.for_one_file()),
            checksums: self.has_own_checksums.then(names),
            omitted_fields: self.omitted_fields.borrow().clone(),
            peek: Some(self.peek).filter(|&bytes| bytes > 0),
            tree: self.tree.as_ref().map(|tree| tree.id.clone()),
            conditions: self.conditions.clone(),
        }
    }

    /// Adds an upload's `terms` to what the first hook has set for this request.
    pub(crate) fn hold_to(&mut self, terms: &Terms) {
        if let Some(kept) = &terms.limits {
            let own = self.limits.clone();
            self.limits = match self.has_own_limits {
                true => own.narrowed_by(kept),
                false => own.replaced_by(kept),
            };
        }
        if let Some(names) = &terms.checksums {
            if !self.has_own_checksums {
                self.checksums.clear();
            }
            let kept = names
                .iter()
                .filter_map(|name| name.parse::<Checksum>().ok());
            self.checksums.extend(kept);
        }
        self.omitted_fields
            .get_mut()
            .extend(terms.omitted_fields.iter().cloned());
        self.peek = self.peek.max(terms.peek.unwrap_or(0));
        self.tree = self
            .tree
            .take()
            .or_else(|| Stamp::of_id(terms.tree.as_ref()?));
        // This request's own conditions are about the upload's URL, and not about the file.
        self.conditions = terms.conditions.clone();
    }
}
