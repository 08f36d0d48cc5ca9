//! What a body may hold, and the refusals that name each limit with its value and its setting.

use std::sync::Arc;

use super::charset::{self, Charset};
use super::head::PartHead;
use super::names::NameRules;
use super::types::filter::Filter;
use crate::multipart::{Error, ErrorKind};

const MIB: usize = 1 << 20;
const TIB: u64 = 1 << 40;

/// What happens when a file is refused for its size, its type or its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnReject {
    /// The whole body fails.
    #[default]
    Fail,
    /// The file is discarded and reported, and the parts before and after it are kept.
    Skip,
}

/// Sizes, counts and file types that a body must keep to. They are enforced as it streams.
///
/// ```
/// use forebay_engine::form::{Limits, OnReject};
///
/// let limits = Limits::default()
///     .max_file_size(20 << 20)
///     .allow_types(["image/*", "application/pdf"])?
///     .on_reject(OnReject::Skip);
/// assert_eq!(limits.file_size_limit(), 20 << 20);
/// # Ok::<(), forebay_engine::form::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Limits {
    request_size: u64,
    file_size: u64,
    parts: usize,
    files: usize,
    field_size: usize,
    fields_size: usize,
    pub(crate) loaded_size: LoadLimit,
    pub(super) filter: Option<Arc<Filter>>,
    /// Those that a resumable upload was created under.
    pub(super) kept_filters: Option<Arc<[Filter]>>,
    pub(super) names: Option<Arc<NameRules>>,
    pub(crate) on_reject: OnReject,
    pub(crate) default_charset: Charset,
    setting_prefix: &'static str,
}

/// The most of a file that may be loaded into memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoadLimit(pub(crate) usize);

impl LoadLimit {
    /// Fields have their own limits.
    pub(crate) fn check(self, head: &PartHead, bytes: u64) -> Result<(), Error> {
        if bytes <= self.0 as u64 || !head.is_file() {
            return Ok(());
        }
        let (file, limit) = (head.described(), shown_size(self.0 as u64));
        Err(ErrorKind::FileTooLarge.error(format!(
            "loading {file} into memory would pass the limit of {limit} set by max_loaded_size"
        )))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_size: TIB,
            file_size: TIB,
            parts: 20_000,
            files: 10_000,
            field_size: MIB,
            fields_size: 8 * MIB,
            loaded_size: LoadLimit(32 * MIB),
            filter: None,
            kept_filters: None,
            names: None,
            on_reject: OnReject::Fail,
            default_charset: encoding_rs::WINDOWS_1252,
            setting_prefix: "",
        }
    }
}

impl Limits {
    /// The most bytes in the whole body. The default is 1 TiB.
    pub fn max_request_size(self, bytes: u64) -> Self {
        Self {
            request_size: bytes,
            ..self
        }
    }

    /// The most bytes in one file, after any transfer encoding is undone. The default is 1 TiB.
    pub fn max_file_size(self, bytes: u64) -> Self {
        Self {
            file_size: bytes,
            ..self
        }
    }

    /// The most parts of any kind, nested ones included. The default is 20,000.
    pub fn max_parts(self, count: usize) -> Self {
        Self {
            parts: count,
            ..self
        }
    }

    /// The most files, skipped ones included. The default is 10,000.
    pub fn max_files(self, count: usize) -> Self {
        Self {
            files: count,
            ..self
        }
    }

    /// The most bytes in one field's value. The default is 1 MiB.
    pub fn max_field_size(self, bytes: usize) -> Self {
        Self {
            field_size: bytes,
            ..self
        }
    }

    /// The most bytes in all fields' values together, and in all their names together. The default
    /// is 8 MiB.
    pub fn max_fields_size(self, bytes: usize) -> Self {
        Self {
            fields_size: bytes,
            ..self
        }
    }

    /// The most bytes of a file that `bytes` or `text` will load into memory, and of all the files
    /// that [`Form::deserialize`](crate::form::Form::deserialize) loads. A client can make any field a
    /// file, which `max_field_size` does not bound. The default is 32 MiB.
    pub fn max_loaded_size(self, bytes: usize) -> Self {
        Self {
            loaded_size: LoadLimit(bytes),
            ..self
        }
    }

    /// Allows only files of these media types, such as `application/pdf` or `video/*`, judged by
    /// their first bytes as well as their labels. An empty list allows all, which is the default.
    ///
    /// Fails on an entry that is not `type/subtype`, `type/*` or `*/*`.
    pub fn allow_types(self, types: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, Error> {
        let filter = self.filter_to_change().allow_types(types)?;
        Ok(self.with_filter(filter))
    }

    /// Adds a list of types that a file must match as well as every earlier list, to narrow shared
    /// limits for one request. An empty list changes nothing.
    pub fn restrict_types(self, types: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, Error> {
        let filter = self.filter_to_change().restrict_types(types)?;
        Ok(self.with_filter(filter))
    }

    /// Allows only files whose names end in these extensions, such as `jpg` or `.tar.gz`, in any
    /// letter case, and whose first bytes agree. An empty list allows all, which is the default.
    pub fn allow_extensions(self, extensions: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let filter = self.filter_to_change().allow_extensions(extensions);
        self.with_filter(filter)
    }

    /// What a file that is too large or not allowed does to the rest. The default is to fail it.
    pub fn on_reject(self, on_reject: OnReject) -> Self {
        Self { on_reject, ..self }
    }

    /// The charset of names and fields that are not UTF-8 and declare none. The default is
    /// `windows-1252`.
    ///
    /// Fails on a label that the WHATWG Encoding Standard does not list.
    pub fn default_charset(self, label: &str) -> Result<Self, Error> {
        let default_charset = charset::chosen(label)?;
        Ok(Self {
            default_charset,
            ..self
        })
    }

    /// Makes refusals name a setting as a flag: `--max-file-size` with the prefix `--`, where they
    /// would say `max_file_size`.
    pub fn setting_prefix(self, prefix: &'static str) -> Self {
        Self {
            setting_prefix: prefix,
            ..self
        }
    }

    /// The value of [`max_request_size`](Self::max_request_size).
    pub fn request_size_limit(&self) -> u64 {
        self.request_size
    }

    /// The value of [`max_file_size`](Self::max_file_size).
    pub fn file_size_limit(&self) -> u64 {
        self.file_size
    }

    fn filter_to_change(&self) -> Filter {
        self.filter.as_deref().cloned().unwrap_or_default()
    }

    fn with_filter(self, filter: Filter) -> Self {
        Self {
            filter: (!filter.allows_all()).then(|| Arc::new(filter)),
            ..self
        }
    }

    pub(crate) fn filters_files(&self) -> bool {
        self.filter.is_some()
            || self
                .kept_filters
                .as_ref()
                .is_some_and(|kept| !kept.is_empty())
            || self
                .names
                .as_ref()
                .is_some_and(|names| names.filters_files())
    }

    /// Without its `first` bytes, a file fails only if no content could make it pass.
    pub(super) fn check_type(&self, head: &PartHead, first: Option<&[u8]>) -> Result<(), Error> {
        (self.filters(head)).try_for_each(|filter| filter.check(head, first, self.setting_prefix))
    }

    pub(super) fn filters(&self, head: &PartHead) -> impl Iterator<Item = &Filter> {
        let own = self.own(head).and_then(|own| own.filter.as_ref());
        let kept = self.kept_filters.as_deref().unwrap_or_default();
        self.filter.as_deref().into_iter().chain(own).chain(kept)
    }

    /// Refuses a file that its name or label rules out, whatever its content.
    #[cfg(feature = "server")]
    pub(crate) fn check_name_and_label(&self, head: &PartHead) -> Result<(), Error> {
        self.check_name(head)?;
        self.check_type(head, None)
    }

    pub(crate) fn check_request_size(&self, bytes: u64) -> Result<(), Error> {
        let subject = || "the request's body is".to_owned();
        self.check_size(
            ErrorKind::RequestTooLarge,
            "max_request_size",
            bytes,
            self.request_size,
            subject,
        )
    }

    #[cfg(feature = "server")]
    pub(crate) fn check_file_size(&self, bytes: u64) -> Result<(), Error> {
        self.check_part_size(&PartHead::for_body(None, None), bytes)
    }

    pub(super) fn check_part_size(&self, head: &PartHead, bytes: u64) -> Result<(), Error> {
        let (kind, setting, limit) = if head.is_file() {
            (ErrorKind::FileTooLarge, "max_file_size", self.file_size)
        } else {
            (
                ErrorKind::FieldTooLarge,
                "max_field_size",
                self.field_size as u64,
            )
        };
        let own = self.own(head);
        if bytes > 0 && !head.is_file() && own.is_some_and(|own| own.filter.is_some()) {
            let (field, setting) = (head.described(), self.setting("allow_types_for"));
            let detail = format!("{field} is text, and {setting} allows only files of its types");
            return Err(ErrorKind::TypeNotAllowed.error(detail));
        }
        let own = own.and_then(|own| own.size);
        let (setting, limit) = own.map_or((setting, limit), |own| ("max_size_for", own));
        self.check_size(kind, setting, bytes, limit, || {
            format!("{} is", head.described())
        })
    }

    /// `what` is the fields' "names" or their "values".
    pub(super) fn check_fields_size(&self, what: &str, bytes: u64) -> Result<(), Error> {
        let subject = || format!("the fields' {what} together are");
        let limit = self.fields_size as u64;
        self.check_size(
            ErrorKind::FieldsTooLarge,
            "max_fields_size",
            bytes,
            limit,
            subject,
        )
    }

    pub(super) fn check_parts(&self, count: usize) -> Result<(), Error> {
        self.check_count(ErrorKind::TooManyParts, "parts", count, self.parts)
    }

    pub(super) fn check_files(&self, count: usize) -> Result<(), Error> {
        self.check_count(ErrorKind::TooManyFiles, "files", count, self.files)
    }

    /// Heads that stay in memory may average 1 KiB, or a client could fill it with 16 KiB each.
    pub(crate) fn check_kept_heads(&self, bytes: usize) -> Result<(), Error> {
        let limit = self.parts.saturating_mul(1024).max(MIB) as u64;
        let subject = || "the parts' heads together are".to_owned();
        self.check_size(
            ErrorKind::PartHeadTooLarge,
            "max_parts",
            bytes as u64,
            limit,
            subject,
        )
    }

    fn check_size(
        &self,
        kind: ErrorKind,
        setting: &str,
        bytes: u64,
        limit: u64,
        subject: impl FnOnce() -> String,
    ) -> Result<(), Error> {
        if bytes <= limit {
            return Ok(());
        }
        let (subject, limit, setting) = (subject(), shown_size(limit), self.setting(setting));
        Err(kind.error(format!(
            "{subject} larger than the limit of {limit} set by {setting}"
        )))
    }

    fn check_count(
        &self,
        kind: ErrorKind,
        what: &str,
        count: usize,
        limit: usize,
    ) -> Result<(), Error> {
        if count <= limit {
            return Ok(());
        }
        let setting = self.setting(&format!("max_{what}"));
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
