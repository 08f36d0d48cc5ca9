//! The engine's rules, for the server's routes, which would otherwise need copies of them.

use crate::{Problem, ProblemKind, Request};

impl ProblemKind {
    /// The problem of this kind, with its status, its code and any header that it always has.
    #[doc(hidden)]
    pub fn because(self, detail: impl Into<String>) -> Problem {
        Problem::of(self, detail)
    }
}

impl Request {
    /// Whether its change is on the condition `If-None-Match: *`.
    #[doc(hidden)]
    pub fn forbids_any_file(&self) -> bool {
        self.conditions.forbid_any_file()
    }
}

/// The length of the file, if a `Content-Range` covers all of it.
pub fn whole_len(range: &str) -> Option<u64> {
    crate::http::whole_len(range)
}
