//! A request's conditions (RFC 9110, section 13), and their judgement for every method.

use std::time::{SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;
use serde::{Deserialize, Serialize};

use super::Head;

/// Begins the ETag of a file's inflated form, inside its quotes.
pub(crate) const INFLATED_MARK: &str = "inflated-";

/// The conditions on a change are kept with a resumable upload, and so are part of the store's format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Conditions {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    if_match: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    if_none_match: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    if_unmodified_since: Option<String>,
    #[serde(skip)]
    if_modified_since: Option<String>,
    #[serde(skip)]
    if_range: Option<String>,
}

/// What tells the present version of a file from others.
#[derive(Clone, Copy)]
pub(crate) struct Validators<'a> {
    pub(crate) etag: &'a str,
    pub(crate) modified: Option<HttpDate>,
    /// Whether an earlier version may have the same date, which counts in seconds.
    pub(crate) shares_date: bool,
}

/// The condition that does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unmet {
    Match,
    UnmodifiedSince,
    NoneMatch,
    /// A request that began after this one had arrived has changed the path.
    Overtaken,
}

/// What a `GET` or `HEAD` is to get.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    NotModified,
    /// The range that it asks for, if any.
    AsAsked,
    Whole,
}

/// A file's date for `Last-Modified`, which may not lie in the future.
pub(crate) fn last_modified(time: SystemTime) -> HttpDate {
    time.clamp(UNIX_EPOCH, SystemTime::now().max(UNIX_EPOCH))
        .into()
}

impl Conditions {
    pub(crate) fn of(head: &Head) -> Self {
        let is_condition = |name: &str| {
            name.get(..3)
                .is_some_and(|start| start.eq_ignore_ascii_case("if-"))
        };
        if !head.headers().any(|(name, _)| is_condition(name)) {
            return Self::default();
        }
        let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
        let tags = |name| {
            head.header(name)
                .map(|_| head.list(name).map(text).collect())
        };
        Self {
            if_match: tags("if-match"),
            if_none_match: tags("if-none-match"),
            if_unmodified_since: head.header("if-unmodified-since").map(text),
            if_modified_since: head.header("if-modified-since").map(text),
            if_range: head.header("if-range").map(text),
        }
    }

    pub(crate) fn guard_change(&self) -> bool {
        self.asks_for_version() || self.if_none_match.is_some()
    }

    pub(crate) fn forbid_any_file(&self) -> bool {
        self.if_none_match.iter().flatten().any(|tag| tag == "*")
    }

    /// Whether only a stored version could meet them.
    pub(crate) fn asks_for_version(&self) -> bool {
        self.if_match.is_some() || self.if_unmodified_since.is_some()
    }

    /// `file` is `None` where there is none.
    pub(crate) fn judge_change(&self, file: Option<Validators<'_>>) -> Result<(), Unmet> {
        // A change is to the file, in whichever form its client has read it.
        let mut own = self.clone();
        for tag in own
            .if_match
            .iter_mut()
            .chain(&mut own.if_none_match)
            .flatten()
        {
            *tag = tag.replacen(INFLATED_MARK, "", 1);
        }
        own.check_version(file, false)?;
        match file.is_some_and(|file| own.names_as_known(file)) {
            true => Err(Unmet::NoneMatch),
            false => Ok(()),
        }
    }

    pub(crate) fn judge_read(
        &self,
        file: Validators<'_>,
        has_range: bool,
    ) -> Result<Selection, Unmet> {
        // A part of the wrong version would be joined to the client's, so there a date must be sure.
        self.check_version(Some(file), has_range)?;
        let is_known = match self.if_none_match {
            Some(_) => self.names_as_known(file),
            None => is_unchanged(file, &self.if_modified_since, true) == Some(true),
        };
        let is_same = |validator: &String| {
            validator == file.etag
                || (!file.shares_date
                    && file
                        .modified
                        .is_some_and(|own| validator.parse().ok() == Some(own)))
        };
        Ok(match self.if_range.as_ref().is_none_or(is_same) {
            _ if is_known => Selection::NotModified,
            true => Selection::AsAsked,
            false => Selection::Whole,
        })
    }

    fn check_version(
        &self,
        file: Option<Validators<'_>>,
        needs_sure_date: bool,
    ) -> Result<(), Unmet> {
        match (&self.if_match, file) {
            (Some(tags), Some(file)) if tags.iter().any(|tag| tag == "*" || tag == file.etag) => {
                Ok(())
            }
            (Some(_), _) => Err(Unmet::Match),
            (None, Some(file))
                if is_unchanged(file, &self.if_unmodified_since, needs_sure_date)
                    == Some(false) =>
            {
                Err(Unmet::UnmodifiedSince)
            }
            (None, _) => Ok(()),
        }
    }

    /// Whether `If-None-Match` names the file, by the weak comparison.
    fn names_as_known(&self, file: Validators<'_>) -> bool {
        let mut tags = self.if_none_match.iter().flatten();
        tags.any(|tag| tag == "*" || tag.strip_prefix("W/").unwrap_or(tag) == file.etag)
    }
}

/// `None` if either date is missing or is no date, and the condition is then passed over.
fn is_unchanged(
    file: Validators<'_>,
    since: &Option<String>,
    needs_sure_date: bool,
) -> Option<bool> {
    let (modified, since) = (file.modified?, since.as_ref()?.parse::<HttpDate>().ok()?);
    Some(modified < since || (modified == since && !(needs_sure_date && file.shares_date)))
}

impl Unmet {
    pub(crate) fn detail(self) -> &'static str {
        match self {
            Self::Match => "there is no file with an ETag that If-Match names",
            Self::UnmodifiedSince => {
                "the file has been changed since the date in If-Unmodified-Since"
            }
            Self::Overtaken => "a later request has changed the file already",
            Self::NoneMatch => "a file exists already, and If-None-Match rules it out",
        }
    }
}
