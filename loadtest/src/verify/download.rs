//! Reads files back from the server.

use std::cell::RefCell;

use http::Method;
use tokio::task::LocalSet;

use crate::cli::args::Mode;
use crate::content::ContentCheck;
use crate::failure::Failure;
use crate::plan::Plan;
use crate::run::accepted::{Accepted, receipt_links};
use crate::run::upload::TUS_VERSION;
use crate::target::{Placeholders, follow, split_query};
use crate::wire::{Client, Exchange, Request};

const RECEIPT_BYTES: usize = 1 << 20;

pub(super) async fn check(plan: &'static Plan, files: Vec<Accepted<'_>>) -> Vec<Failure> {
    let files = RefCell::new(files.into_iter());
    let take = || files.borrow_mut().next();
    let reader = || async {
        let mut client = Client::alone(&plan.endpoint);
        let mut failures = Vec::new();
        while let Some(file) = take() {
            failures.extend(check_file(plan, &mut client, &file).await.err());
        }
        failures
    };
    // A few at once hide the round trips of small files.
    let readers = async { tokio::join!(reader(), reader(), reader(), reader()) };
    let (a, b, c, d) = LocalSet::new().run_until(readers).await;
    [a, b, c, d].concat()
}

async fn check_file(
    plan: &'static Plan,
    client: &mut Client,
    file: &Accepted<'_>,
) -> Result<(), Failure> {
    let Some(mut path) = file.path.clone() else {
        let example = "expected a url for each file, or a Location; see --verify-dir";
        return Err(Failure::new(
            "the reply does not say where the file is",
            example,
        ));
    };
    let values = Placeholders {
        n: file.n,
        id: &file.id,
        name: &file.item.name,
    };
    // A tus upload's URL gives the bytes on some servers, and on others a receipt that links them.
    let mut may_be_receipt = plan.args.mode == Mode::Tus;
    loop {
        let headers = may_be_receipt.then_some(TUS_VERSION);
        let request = Request::without_body(plan.target.head(
            Method::GET,
            path.clone(),
            headers.as_slice(),
            &values,
        ));
        let mut comparison = ContentCheck::new(file.item.content);
        let at_path = |cause: &str, example: &str| {
            let example = format!("{}: {example}", split_query(&path).0);
            Failure::new(cause, example.trim_end_matches([':', ' ']))
        };
        let unreadable = |failure: Failure| {
            at_path(
                &format!("can't read back: {}", failure.cause),
                &failure.example,
            )
        };
        let exchange = client.exchange(request, RECEIPT_BYTES, |bytes| comparison.feed(bytes));
        let Exchange::Replied { reply, .. } = exchange.await.map_err(unreadable)? else {
            unreachable!("a download is never told to abort")
        };
        let reply = reply.accepted().map_err(unreadable)?;
        let Err(difference) = comparison.finish() else {
            return Ok(());
        };
        match receipt_links(&reply.body).first() {
            Some(link) if may_be_receipt => path = follow(&path, link),
            _ => return Err(at_path("stored file differs", &difference)),
        }
        may_be_receipt = false;
    }
}
