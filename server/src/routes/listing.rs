//! `GET /files/FOLDER/`: a page of what is stored.

use forebay_engine::{Listing, Problem, Reply, Request, StorePath};
use serde::Serialize;

use super::storage::Storage;
use crate::access::{Grant, Right};
use crate::problem::ServerProblem;

const MAX_LIMIT: usize = 1000;
const SPOOL_NOTE: &str =
    "This shows this node's disk only. Files that have been shipped are in the bucket.";

#[derive(Serialize)]
struct ListingPage {
    #[serde(flatten)]
    listing: Listing,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<&'static str>,
}

pub(super) async fn list(
    storage: &Storage,
    request: &Request,
    folder: Option<StorePath>,
    grant: &Grant,
) -> Result<Reply, Problem> {
    grant.check_in(Right::List, folder.as_ref())?;
    let limit = match request.query("limit").map(|text| text.parse::<usize>()) {
        None => MAX_LIMIT,
        Some(Ok(limit @ 1..)) => limit.min(MAX_LIMIT),
        Some(_) => {
            return Err(ServerProblem::InvalidQuery.because("limit must be a whole number above 0"));
        }
    };
    let note = storage.is_spool().await.then_some(SPOOL_NOTE);
    let listing = match request
        .list(folder.as_ref(), request.query("after").as_deref(), limit)
        .await
    {
        // A spool removes the folders that it empties, and a new user has none yet.
        Err(problem) if problem.status() == 404 && (note.is_some() || folder == grant.prefix) => {
            Listing::default()
        }
        other => other?,
    };
    Ok(private_json(&ListingPage { listing, note }))
}

pub(super) fn private_json(value: &impl Serialize) -> Reply {
    Reply::new(200)
        .header("Cache-Control", "no-store")
        .header("X-Content-Type-Options", "nosniff")
        .json(value)
}
