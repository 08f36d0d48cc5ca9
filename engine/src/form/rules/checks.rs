//! Holds a body to its limits, with refusals that name each limit, its value and its setting.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::hash::BuildHasher;

use super::head::PartHead;
use super::limits::{Limits, LoadLimit, MIB, OnRepeat, OwnLimits};
use super::types::filter::Filter;
use crate::multipart::ErrorKind::{
    self, FieldTooLarge, FieldsTooLarge, FileTooLarge, NameNotAllowed, PartHeadTooLarge,
    RepeatedName, RequestTooLarge, TooManyFiles, TooManyParts, TypeNotAllowed,
};
use crate::multipart::{Error, quoted};

/// A limit, the method that sets it, and the kind of error for passing it.
type Limit = (u64, &'static str, ErrorKind);

impl LoadLimit {
    /// Fields have their own limits.
    pub(crate) fn check(self, head: &PartHead, bytes: u64) -> Result<(), Error> {
        if bytes <= self.0 as u64 || !head.is_file() {
            return Ok(());
        }
        let (file, limit) = (head.described(), shown_size(self.0 as u64));
        Err(FileTooLarge.error(format!(
            "loading {file} into memory would pass the limit of {limit} set by max_loaded_size"
        )))
    }
}

impl Limits {
    pub(crate) fn filters_files(&self) -> bool {
        let mut by_name = self.names.iter().flat_map(|names| names.own.values());
        self.general_filters().next().is_some() || by_name.any(|own| own.filter.is_some())
    }

    /// Without its `first` bytes, a file fails only if no content could make it pass.
    pub(super) fn check_type(&self, head: &PartHead, first: Option<&[u8]>) -> Result<(), Error> {
        (self.filters(head)).try_for_each(|filter| filter.check(head, first, self.setting_prefix))
    }

    pub(super) fn filters(&self, head: &PartHead) -> impl Iterator<Item = &Filter> {
        let own = self.own(head).and_then(|own| own.filter.as_ref());
        self.general_filters().chain(own)
    }

    /// The filters that hold whatever a part's name is.
    fn general_filters(&self) -> impl Iterator<Item = &Filter> {
        let kept = self.kept_filters.as_deref().unwrap_or_default();
        self.filter
            .as_deref()
            .filter(|own| !own.allows_all())
            .into_iter()
            .chain(kept)
    }

    /// Refuses a file that its name or label rules out, whatever its content.
    #[cfg(feature = "server")]
    pub(crate) fn check_name_and_label(&self, head: &PartHead) -> Result<(), Error> {
        self.check_name(head)?;
        self.check_type(head, None)
    }

    pub(crate) fn check_request_size(&self, bytes: u64) -> Result<(), Error> {
        let bound = (self.request_size, "max_request_size", RequestTooLarge);
        self.check_size(bytes, bound, "the request's body is")
    }

    #[cfg(feature = "server")]
    pub(crate) fn check_file_size(&self, bytes: u64) -> Result<(), Error> {
        self.check_part_size(&PartHead::for_body(None, None), bytes)
    }

    pub(super) fn check_part_size(&self, head: &PartHead, bytes: u64) -> Result<(), Error> {
        let own = self.own(head);
        if bytes > 0 && !head.is_file() && own.is_some_and(|own| own.filter.is_some()) {
            let (field, setting) = (head.described(), self.setting("allow_types_for"));
            let detail = format!("{field} is text, and {setting} allows only files of its types");
            return Err(TypeNotAllowed.error(detail));
        }
        let (limit, setting, kind) = match head.is_file() {
            true => (self.file_size, "max_file_size", FileTooLarge),
            false => (self.field_size as u64, "max_field_size", FieldTooLarge),
        };
        let own = own.and_then(|own| own.size);
        let bound = own.map_or((limit, setting, kind), |own| (own, "max_size_for", kind));
        self.check_size(
            bytes,
            bound,
            fmt::from_fn(|f| write!(f, "{} is", head.described())),
        )
    }

    /// `what` is the fields' "names" or their "values".
    pub(super) fn check_fields_size(&self, what: &str, bytes: u64) -> Result<(), Error> {
        let bound = (self.fields_size as u64, "max_fields_size", FieldsTooLarge);
        self.check_size(
            bytes,
            bound,
            format_args!("the fields' {what} together are"),
        )
    }

    pub(super) fn check_parts(&self, count: usize) -> Result<(), Error> {
        self.check_count(count, (self.parts as u64, "max_parts", TooManyParts))
    }

    pub(super) fn check_files(&self, count: usize) -> Result<(), Error> {
        self.check_count(count, (self.files as u64, "max_files", TooManyFiles))
    }

    /// Heads that stay in memory may average 1 KiB, or a client could fill it with 16 KiB each.
    pub(crate) fn check_kept_heads(&self, bytes: usize) -> Result<(), Error> {
        let limit = self.parts.saturating_mul(1024).max(MIB) as u64;
        let bound = (limit, "max_parts", PartHeadTooLarge);
        self.check_size(bytes as u64, bound, "the parts' heads together are")
    }

    fn check_size(&self, bytes: u64, bound: Limit, subject: impl Display) -> Result<(), Error> {
        let (limit, setting, kind) = bound;
        if bytes <= limit {
            return Ok(());
        }
        let (limit, setting) = (shown_size(limit), self.setting(setting));
        Err(kind.error(format!(
            "{subject} larger than the limit of {limit} set by {setting}"
        )))
    }

    fn check_count(&self, count: usize, (limit, setting, kind): Limit) -> Result<(), Error> {
        if count as u64 <= limit {
            return Ok(());
        }
        let (what, setting) = (setting.trim_start_matches("max_"), self.setting(setting));
        Err(kind.error(format!(
            "the request has more {what} than the limit of {limit} set by {setting}"
        )))
    }

    pub(crate) fn setting(&self, method: &str) -> String {
        match self.setting_prefix {
            "" => method.to_owned(),
            prefix => format!("{prefix}{}", method.replace('_', "-")),
        }
    }

    pub(super) fn own(&self, head: &PartHead) -> Option<&OwnLimits> {
        self.names.as_ref()?.own.get(head.name())
    }

    pub(super) fn check_name(&self, head: &PartHead) -> Result<(), Error> {
        match self.names.as_ref().map(|rules| &rules.allowed) {
            Some(allowed) if !allowed.is_empty() && !allowed.contains(head.name()) => {
                let (name, setting) = (quoted(head.name()), self.setting("allow_names"));
                let list = Vec::from_iter(allowed.iter().map(quoted)).join(", ");
                let detail = format!("a part has the name {name}; {setting} allows only {list}");
                Err(NameNotAllowed.error(detail))
            }
            _ => Ok(()),
        }
    }
}

/// How often each name has come, by its keyed hash, since the names themselves may be long.
#[derive(Debug, Default)]
pub(super) struct NameCounts(Option<HashMap<u64, usize>>);

impl NameCounts {
    /// Counts a part. False if it is to be passed over.
    pub(super) fn admit(&mut self, head: &PartHead, limits: &Limits) -> Result<bool, Error> {
        let Some(rules) = &limits.names else {
            return Ok(true);
        };
        limits.check_name(head)?;
        let own = limits.own(head).and_then(|own| own.count);
        let is_single = rules.on_repeat != OnRepeat::Allow && !head.name().is_empty();
        let Some(most) = own.or(is_single.then_some(1)) else {
            return Ok(true);
        };
        let counts = self.0.get_or_insert_default();
        let count = counts
            .entry(counts.hasher().hash_one(head.name()))
            .or_default();
        *count += 1;
        if *count <= most || rules.on_repeat == OnRepeat::KeepFirst {
            return Ok(*count <= most);
        }
        let name = quoted(head.name());
        Err(match own {
            Some(_) => TooManyParts.error(format!(
                "the request has more parts named {name} than the limit of {most} set by {}",
                limits.setting("max_count_for")
            )),
            None => RepeatedName.error(format!(
                "the name {name} comes twice, which {} does not allow",
                limits.setting("on_repeat")
            )),
        })
    }
}

fn shown_size(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units
        .iter()
        .find(|(shift, _)| bytes > 0 && bytes.trailing_zeros() >= *shift)
    {
        Some((shift, unit)) => format!("{bytes} bytes ({} {unit})", bytes >> shift),
        None => format!("{bytes} bytes"),
    }
}
