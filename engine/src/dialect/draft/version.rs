//! The drafts' interop versions, and all that differs between them.

use std::ops::RangeInclusive;

pub(super) const KNOWN: RangeInclusive<u8> = 3..=9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version {
    pub(super) number: u8,
    /// Whether the request has named it. Only then may it get a 104.
    pub(super) is_named: bool,
}

impl Version {
    /// For a client of the finished standard, which has no interop version.
    pub(super) const NEWEST: Self = Self::unnamed(*KNOWN.end());

    pub(super) const fn unnamed(number: u8) -> Self {
        Self {
            number,
            is_named: false,
        }
    }

    pub(super) fn known(number: u64) -> Option<Self> {
        let number = u8::try_from(number).ok()?;
        KNOWN.contains(&number).then_some(Self {
            number,
            is_named: true,
        })
    }

    /// The header that says whether an upload is complete.
    pub(super) fn completeness(self, is_complete: bool) -> (&'static str, String) {
        let (name, value) = match self.number {
            3 => ("Upload-Incomplete", !is_complete),
            _ => ("Upload-Complete", is_complete),
        };
        (name, format!("?{}", u8::from(value)))
    }

    pub(super) fn reports_progress(self) -> bool {
        self.is_named && self.number >= 5
    }

    /// Whether an append must be `application/partial-upload`.
    pub(super) fn has_media_type(self) -> bool {
        self.number >= 6
    }

    /// The key for an upload's lifetime in `Upload-Limit`, if there is that header.
    pub(super) fn lifetime_key(self) -> Option<&'static str> {
        match self.number {
            ..=5 => None,
            6 => Some("expires"),
            _ => Some("max-age"),
        }
    }

    /// Whether an append ends the upload unless it says otherwise.
    pub(super) fn completes_by_default(self) -> bool {
        self.number <= 6
    }

    /// Whether an upload is stored as soon as it has its `Upload-Length`. The text says to wait until
    /// the client calls it complete, but tus-js-client 4.3 often never does, and reports success.
    /// Behind a proxy that removes the interop version, that client names none.
    pub(super) fn ends_at_length(self) -> bool {
        !self.is_named || matches!(self.number, 5 | 6)
    }

    /// Whether a `HEAD` or `DELETE` with an append's headers must be refused.
    pub(super) fn forbids_stray_headers(self) -> bool {
        self.number <= 6
    }

    /// The status for an append that leaves the upload incomplete.
    pub(super) fn append_status(self) -> u16 {
        if self.number <= 6 { 201 } else { 204 }
    }

    /// Whether a failure says, by its completeness, if the upload can go on.
    pub(super) fn marks_failures(self) -> bool {
        self.number >= 7
    }

    /// Whether bytes beyond the upload's length put an end to it.
    pub(super) fn drops_overlong(self) -> bool {
        self.number >= 8
    }

    /// Whether a creation's reports of progress have the upload's URL again.
    pub(super) fn repeats_location(self) -> bool {
        self.number >= 8
    }

    /// Whether an empty append to a complete upload gets its receipt again. The others forbid that.
    pub(super) fn replays_receipt(self) -> bool {
        !matches!(self.number, 6..=8)
    }

    /// Whether a creation that completes the upload may have the file's URL for its `Location`.
    pub(super) fn locates_file(self) -> bool {
        self.number >= 9
    }

    pub(super) fn gets_offset(self) -> bool {
        self.number >= 9
    }
}
