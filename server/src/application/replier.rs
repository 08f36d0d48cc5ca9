//! `--reply-from`: the application's own answer to an upload that is stored.

use forebay_engine::{Field, Receipt, Request};
use serde_json::json;

use super::caller::{Answer, Caller, headers_of};

pub(crate) struct Replier(pub(super) Caller);

impl Replier {
    /// `None` if the application has failed. A 5xx would have the client send a stored file again.
    pub(crate) async fn ask(
        &self,
        request: &Request,
        receipt: &Receipt,
        withheld: Vec<&str>,
    ) -> Option<Answer> {
        let headers = headers_of(request, &withheld);
        let mut message = json!({"receipt": receipt, "headers": headers});
        if receipt.fields().iter().any(Field::is_withheld) {
            let fields: Vec<_> = receipt.fields().iter().map(Field::revealed).collect();
            message["receipt"]["fields"] = json!(fields);
        }
        if let Some(url) = receipt.files().first().and_then(|file| file.url()) {
            message["receipt"]["url"] = url.into();
        }
        let cause = match self
            .0
            .call(&format!("{}-reply", request.id()), &message)
            .await
        {
            Ok(answer) if (200..500).contains(&answer.status) => return Some(answer),
            Ok(answer) => format!("it answered {}", answer.status),
            Err(error) => format!("{error:#}"),
        };
        let id = receipt.id();
        tracing::warn!("--reply-from failed for {id}, whose client gets the receipt: {cause}");
        None
    }
}
