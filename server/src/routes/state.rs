//! What one request's later hooks need to know from its first.

use super::exact::ExactChange;
use super::pieces::PieceCheck;
use crate::access::GrantLimit;
use crate::application::Answer;

#[derive(Default)]
pub(crate) struct RequestState {
    pub(super) limit: GrantLimit,
    pub(super) exact: Option<ExactChange>,
    /// The id by which a post keeps its folders.
    pub(super) tree: Option<String>,
    /// For an upload that must be a whole file.
    pub(super) piece_check: Option<PieceCheck>,
    /// Whether the application may answer it, if it stores a file. tus has replies of its own.
    pub(super) is_plain_upload: bool,
    /// The words with which the application has refused it.
    pub(super) refusal: Option<Answer>,
}
