//! What the server's routes ask of the engine beyond its API.

use crate::{Problem, ProblemKind, Reply, Request, Stats, StorePath};

#[doc(hidden)]
impl ProblemKind {
    /// The problem of this kind, with its status, its code and any header that it always has.
    pub fn because(self, detail: impl Into<String>) -> Problem {
        Problem::of(self, detail)
    }
}

#[doc(hidden)]
impl Request {
    /// Whether its change is on the condition `If-None-Match: *`.
    pub fn forbids_any_file(&self) -> bool {
        self.conditions.forbid_any_file()
    }

    /// Whether the server has been told to stop. It then refuses new uploads with 503.
    pub fn is_server_stopping(&self) -> bool {
        self.context.is_stopping()
    }

    /// The whole server's counters.
    pub fn server_stats(&self) -> Stats {
        Stats::gather(&self.context.shared)
    }

    /// Whether `path` is in a [live folder](crate::Builder::live_folder), and an upload to it is under way.
    pub fn is_arriving(&self, path: &StorePath) -> bool {
        self.context.shared.live.find(path).is_some()
    }

    /// The reply that follows that upload, which in a spool `download` leaves to the handler.
    /// After `None`, the file may just have been stored.
    pub async fn download_arriving(&self, path: &StorePath) -> Result<Option<Reply>, Problem> {
        self.follow_upload(path).await
    }
}

/// The length of the file, if a `Content-Range` covers all of it.
pub fn whole_len(range: &str) -> Option<u64> {
    crate::http::whole_len(range)
}
