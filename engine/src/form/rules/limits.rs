//! The settings that say what a body may hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::charset::{self, Charset};
use super::types::filter::{Filter, dotted, patterns};
use crate::multipart::Error;

pub(super) const MIB: usize = 1 << 20;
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

/// What happens when a name comes again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnRepeat {
    /// Every part is kept.
    #[default]
    Allow,
    /// The later part is refused.
    Fail,
    /// The later part is passed over without a word.
    KeepFirst,
}

#[derive(Clone, Debug, Default)]
pub(super) struct NameRules {
    /// Empty allows all.
    pub(super) allowed: BTreeSet<String>,
    pub(super) own: BTreeMap<String, OwnLimits>,
    pub(super) on_repeat: OnRepeat,
}

#[derive(Clone, Debug, Default)]
pub(super) struct OwnLimits {
    pub(super) size: Option<u64>,
    pub(super) count: Option<usize>,
    pub(super) filter: Option<Filter>,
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
    pub(super) request_size: u64,
    pub(super) file_size: u64,
    pub(super) parts: usize,
    pub(super) files: usize,
    pub(super) field_size: usize,
    pub(super) fields_size: usize,
    pub(crate) loaded_size: LoadLimit,
    pub(super) filter: Option<Arc<Filter>>,
    /// Those that a resumable upload was created under.
    pub(super) kept_filters: Option<Arc<[Filter]>>,
    pub(super) names: Option<Arc<NameRules>>,
    pub(crate) on_reject: OnReject,
    pub(crate) default_charset: Charset,
    pub(super) setting_prefix: &'static str,
}

/// The most of a file that may be loaded into memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoadLimit(pub(crate) usize);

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
    pub fn max_request_size(mut self, bytes: u64) -> Self {
        self.request_size = bytes;
        self
    }

    /// The most bytes in one file, after any transfer encoding is undone. The default is 1 TiB.
    pub fn max_file_size(mut self, bytes: u64) -> Self {
        self.file_size = bytes;
        self
    }

    /// The most parts of any kind, nested ones included. The default is 20,000.
    pub fn max_parts(mut self, count: usize) -> Self {
        self.parts = count;
        self
    }

    /// The most files, skipped ones included. The default is 10,000.
    pub fn max_files(mut self, count: usize) -> Self {
        self.files = count;
        self
    }

    /// The most bytes in one field's value. The default is 1 MiB.
    pub fn max_field_size(mut self, bytes: usize) -> Self {
        self.field_size = bytes;
        self
    }

    /// The most bytes in all fields' values together, and in all their names together. The default
    /// is 8 MiB.
    pub fn max_fields_size(mut self, bytes: usize) -> Self {
        self.fields_size = bytes;
        self
    }

    /// The most bytes of a file that `bytes` or `text` will load into memory, and of all the files
    /// that [`Form::deserialize`](crate::form::Form::deserialize) loads. A client can make any field a
    /// file, which `max_field_size` does not bound. The default is 32 MiB.
    pub fn max_loaded_size(mut self, bytes: usize) -> Self {
        self.loaded_size = LoadLimit(bytes);
        self
    }

    /// Allows only files of these media types, such as `application/pdf` or `video/*`, judged by
    /// their first bytes as well as their labels. An empty list allows all, which is the default.
    ///
    /// Fails on an entry that is not `type/subtype`, `type/*` or `*/*`.
    pub fn allow_types(
        mut self,
        types: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, Error> {
        self.filter_to_change().types = patterns(types)?;
        Ok(self)
    }

    /// Adds a list of types that a file must match as well as every earlier list, to narrow shared
    /// limits for one request. An empty list changes nothing.
    pub fn restrict_types(
        mut self,
        types: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, Error> {
        self.filter_to_change().restrict(patterns(types)?);
        Ok(self)
    }

    /// Allows only files whose names end in these extensions, such as `jpg` or `.tar.gz`, in any
    /// letter case, and whose first bytes agree. An empty list allows all, which is the default.
    pub fn allow_extensions(mut self, extensions: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.filter_to_change().extensions = dotted(extensions);
        self
    }

    /// What a file that is too large or not allowed does to the rest. The default is to fail it.
    pub fn on_reject(self, on_reject: OnReject) -> Self {
        Self { on_reject, ..self }
    }

    /// The charset of names and fields that are not UTF-8 and declare none. The default is
    /// `windows-1252`.
    ///
    /// Fails on a label that the WHATWG Encoding Standard does not list.
    pub fn default_charset(mut self, label: &str) -> Result<Self, Error> {
        self.default_charset = charset::chosen(label)?;
        Ok(self)
    }

    /// Makes refusals name a setting as a flag: `--max-file-size` with the prefix `--`, where they
    /// would say `max_file_size`.
    pub fn setting_prefix(mut self, prefix: &'static str) -> Self {
        self.setting_prefix = prefix;
        self
    }

    /// The value of [`max_request_size`](Self::max_request_size).
    pub fn request_size_limit(&self) -> u64 {
        self.request_size
    }

    /// The value of [`max_file_size`](Self::max_file_size).
    pub fn file_size_limit(&self) -> u64 {
        self.file_size
    }

    fn filter_to_change(&mut self) -> &mut Filter {
        Arc::make_mut(self.filter.get_or_insert_default())
    }
}

/// These go by the name of a form's field. A raw body, a resumable upload's file and a part of
/// `multipart/mixed` that has none have the name `""`.
impl Limits {
    /// The most bytes in each part of this name, in the place of [`max_file_size`](Self::max_file_size)
    /// or [`max_field_size`](Self::max_field_size). The limits on the whole body and on all fields still hold.
    pub fn max_size_for(mut self, name: impl Into<String>, bytes: u64) -> Self {
        self.own_to_change(name).size = Some(bytes);
        self
    }

    /// The most parts of this name, which may then repeat whatever [`on_repeat`](Self::on_repeat)
    /// says. Further ones are refused, or under [`OnRepeat::KeepFirst`] passed over.
    pub fn max_count_for(mut self, name: impl Into<String>, count: usize) -> Self {
        self.own_to_change(name).count = Some(count);
        self
    }

    /// The types that files of this name must have, as well as any from
    /// [`allow_types`](Self::allow_types). A text field of this name must be empty.
    pub fn allow_types_for(
        mut self,
        name: impl Into<String>,
        types: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, Error> {
        let filter = self.own_to_change(name).filter.insert(Filter::default());
        filter.restrict(patterns(types)?);
        Ok(self)
    }

    /// Allows only parts of these names. An empty list allows all, which is the default.
    pub fn allow_names(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names = names.into_iter().map(|name| name.as_ref().to_owned());
        self.rules_to_change().allowed = names.collect();
        self
    }

    /// What happens when a name other than `""` comes again. The default is to allow it.
    pub fn on_repeat(mut self, on_repeat: OnRepeat) -> Self {
        self.rules_to_change().on_repeat = on_repeat;
        self
    }

    fn rules_to_change(&mut self) -> &mut NameRules {
        Arc::make_mut(self.names.get_or_insert_default())
    }

    fn own_to_change(&mut self, name: impl Into<String>) -> &mut OwnLimits {
        self.rules_to_change().own.entry(name.into()).or_default()
    }
}
