//! The limits that go by a part's name, and the count of one body's names against them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    hash::BuildHasher,
    sync::Arc,
};

use super::head::PartHead;
use super::limits::Limits;
use super::types::filter::Filter;
use crate::multipart::{Error, ErrorKind, quoted};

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
    allowed: BTreeSet<String>,
    own: BTreeMap<String, OwnLimits>,
    on_repeat: OnRepeat,
}

#[derive(Clone, Debug, Default)]
pub(super) struct OwnLimits {
    pub(super) size: Option<u64>,
    count: Option<usize>,
    pub(super) filter: Option<Filter>,
}

impl NameRules {
    pub(super) fn filters_files(&self) -> bool {
        self.own.values().any(|own| own.filter.is_some())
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
        self.own_to_change(name).filter = Some(Filter::default().restrict_types(types)?);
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

    pub(super) fn own(&self, head: &PartHead) -> Option<&OwnLimits> {
        self.names.as_ref()?.own.get(head.name())
    }

    pub(super) fn check_name(&self, head: &PartHead) -> Result<(), Error> {
        match self.names.as_ref().map(|rules| &rules.allowed) {
            Some(allowed) if !allowed.is_empty() && !allowed.contains(head.name()) => {
                let (name, setting) = (quoted(head.name()), self.setting("allow_names"));
                let list = Vec::from_iter(allowed.iter().map(quoted)).join(", ");
                let detail = format!("a part has the name {name}; {setting} allows only {list}");
                Err(ErrorKind::NameNotAllowed.error(detail))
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
            Some(_) => ErrorKind::TooManyParts.error(format!(
                "the request has more parts named {name} than the limit of {most} set by {}",
                limits.setting("max_count_for")
            )),
            None => ErrorKind::RepeatedName.error(format!(
                "the name {name} comes twice, which {} does not allow",
                limits.setting("on_repeat")
            )),
        })
    }
}
