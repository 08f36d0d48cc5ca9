//! `--approve`: the question, and what each answer means. Whatever is not a clear yes or no fails.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, bail, ensure};
use forebay_engine::{DeclaredFile, Request, StorePath};
use serde::Serialize;
use serde_json::{Map, Value};

use super::caller::{Answer, Caller, headers_of};

pub(crate) struct Approver(pub(super) Caller);

#[serde_with::skip_serializing_none]
#[derive(Serialize)]
pub(crate) struct Question {
    pub(crate) method: String,
    /// Decoded, so that there is only one way to spell it.
    path: String,
    query: String,
    peer: IpAddr,
    headers: BTreeMap<String, String>,
    pub(crate) size: Option<u64>,
    pub(crate) filename: Option<String>,
    content_type: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    metadata: BTreeMap<String, String>,
    /// Of a resumable upload, whose URL does not show it.
    pub(crate) folder: Option<StorePath>,
    /// The `path` claim that a resumable upload was created under.
    pub(crate) claimed_path: Option<StorePath>,
    /// Whether files may go to folders of the client's choice, below the URL's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) keep_tree: bool,
}

pub(crate) enum Verdict {
    /// With these claims.
    Allowed(Map<String, Value>),
    Refused(Answer),
}

impl Question {
    pub(crate) fn new(request: &Request, path: String, file: &DeclaredFile) -> Self {
        let metadata = file.metadata().iter();
        Self {
            method: request.method().to_owned(),
            path,
            query: String::new(),
            peer: request.client(),
            headers: BTreeMap::new(),
            size: file.size(),
            filename: file.filename().map(str::to_owned),
            content_type: file.content_type().map(str::to_owned),
            metadata: metadata
                .map(|field| (field.name().to_owned(), field.value().to_owned()))
                .collect(),
            folder: None,
            claimed_path: None,
            keep_tree: false,
        }
    }
}

impl Approver {
    /// Completes `question` with the request's headers and query. It leaves out the headers that
    /// are `withheld`, and each `name=value` of the query that `is_secret`.
    pub(crate) async fn ask(
        &self,
        request: &Request,
        mut question: Question,
        withheld: &[&str],
        is_secret: impl Fn(&str) -> bool,
    ) -> anyhow::Result<Verdict> {
        let pairs = request.raw_query().unwrap_or_default().split('&');
        question.query = Vec::from_iter(pairs.filter(|pair| !is_secret(pair))).join("&");
        question.headers = headers_of(request, withheld);
        let answer = self
            .0
            .call(&format!("{}-approve", request.id()), &question)
            .await?;
        match answer.status {
            200..300 => claims(answer.body.trim_ascii()).map(Verdict::Allowed),
            400..500 => Ok(Verdict::Refused(answer)),
            status => bail!("it answered {status}"),
        }
    }
}

/// A page, such as a login form or a proxy's, must not pass for a yes.
fn claims(body: &[u8]) -> anyhow::Result<Map<String, Value>> {
    // Express's `sendStatus(200)` says so.
    if body.is_empty() || body.eq_ignore_ascii_case(b"ok") {
        return Ok(Map::new());
    }
    let claims: Map<_, _> = serde_json::from_slice(body)
        .ok()
        .context("its answer is neither empty nor a JSON object")?;
    ensure!(
        claims.get("RejectUpload") != Some(&Value::Bool(true)),
        "it answered as a hook for tusd would; to refuse, answer with a 4xx"
    );
    Ok(claims)
}
