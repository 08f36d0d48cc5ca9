//! One upload, as a form, a raw body or a tus creation with its PATCHes.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use forebay_engine::multipart::{Encoder, PartLabel};
use http::Method;

use super::accepted::{Accepted, accepted_files};
use crate::cli::args::Mode;
use crate::failure::Failure;
use crate::plan::{Item, Plan};
use crate::target::{Placeholders, follow, percent_encoded};
use crate::wire::{BodySection, Client, Exchange, Head, Reply, Request};

pub(crate) const TUS_VERSION: (&str, &str) = ("Tus-Resumable", "1.0.0");
/// Enough of a reply to quote an error, and enough to hold a receipt for very many files.
const ERROR_BYTES: usize = 4 << 10;
const RECEIPT_BYTES: usize = 64 << 20;

pub(crate) struct Success<'a> {
    pub(crate) file_bytes: u64,
    /// From the last byte sent to the end of the reply.
    pub(crate) wait: Duration,
    /// Empty unless they are to be verified.
    pub(crate) files: Vec<Accepted<'a>>,
}

/// Why an upload was not stored.
pub(crate) enum Stop {
    Aborted,
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// The reply to an upload's last request, and the path that request went to.
struct Answer {
    path: String,
    reply: Reply,
    wait: Duration,
}

struct Upload<'u> {
    plan: &'static Plan,
    client: &'u mut Client,
    values: Placeholders<'u>,
    /// The share of the body after which to break off.
    abort_after: Option<f64>,
}

pub(crate) async fn upload(
    plan: &'static Plan,
    client: &mut Client,
    n: u64,
) -> Result<Success<'static>, Stop> {
    let id = format!("{:08x}-{n}", plan.run_id);
    let items = plan.items(n, &id);
    let name = items.first().map_or("", |item| &item.name);
    // Aborts are spread evenly, so that the share is exact for any number of uploads.
    let aborts_among = |uploads: u64| (uploads as f64 * plan.args.abort + 1e-9).floor();
    let mut upload = Upload {
        plan,
        client,
        values: Placeholders { n, id: &id, name },
        abort_after: (aborts_among(n + 1) > aborts_among(n)).then(fastrand::f64),
    };
    let Answer { path, reply, wait } = match plan.args.mode {
        Mode::Multipart => upload.form(&items).await?,
        Mode::Raw => upload.raw(&items[0]).await?,
        Mode::Tus => upload.tus(&items[0]).await?,
    };
    Ok(Success {
        file_bytes: items.iter().map(|item| item.content.size()).sum(),
        wait,
        files: accepted_files(plan, n, id, items, &path, &reply),
    })
}

fn whole(item: &Item<'static>) -> BodySection {
    BodySection::Payload(item.content, 0..item.content.size())
}

impl Upload<'_> {
    async fn form(&mut self, items: &[Item<'static>]) -> Result<Answer, Stop> {
        let args = &self.plan.args;
        let mut encoder = Encoder::new();
        let content_type = encoder.content_type();
        let mut fields = Vec::new();
        for (name, value) in &self.plan.fields {
            fields.extend_from_slice(&encoder.begin_part(&PartLabel::field(name)));
            fields.extend_from_slice(value.as_bytes());
        }
        let mut body = vec![BodySection::Framing(fields.into())];
        for item in items {
            let label = PartLabel::file(&args.file_field, &item.name)
                .content_type(&args.content_type)
                .map_err(|error| Failure::new("can't encode the form", &error.to_string()))?;
            body.extend([
                BodySection::Framing(encoder.begin_part(&label)),
                whole(item),
            ]);
        }
        body.push(BodySection::Framing(encoder.finish()));
        self.send_whole(&[("Content-Type", &content_type)], body)
            .await
    }

    async fn raw(&mut self, item: &Item<'static>) -> Result<Answer, Stop> {
        let plan = self.plan;
        let disposition;
        let mut headers = vec![("Content-Type", plan.args.content_type.as_str())];
        if plan.method != Method::PUT {
            disposition = format!(
                "attachment; filename*=utf-8''{}",
                percent_encoded(&item.name)
            );
            headers.push(("Content-Disposition", &disposition));
        }
        self.send_whole(&headers, vec![whole(item)]).await
    }

    async fn send_whole(
        &mut self,
        headers: &[(&str, &str)],
        body: Vec<BodySection>,
    ) -> Result<Answer, Stop> {
        let plan = self.plan;
        let path = plan.target.path(&self.values);
        let head = self.head(plan.method.clone(), path, headers);
        self.send(Request::new(head, body, plan.chunk_bytes), self.abort_after)
            .await
    }

    async fn tus(&mut self, item: &Item<'static>) -> Result<Answer, Stop> {
        let plan = self.plan;
        let size = item.content.size();
        let mut answer = self.tus_create(item).await?;
        let Some(location) = answer.reply.location.take() else {
            return Err(Failure::new("tus creation gave no Location", "").into());
        };
        answer.path = follow(&answer.path, &location);
        let abort_at = self.abort_after.map(|share| (size as f64 * share) as u64);
        let mut offset = 0;
        while offset < size {
            let end = size.min(offset + plan.args.chunk_size.unwrap_or(size));
            let headers = [
                TUS_VERSION,
                ("Content-Type", "application/offset+octet-stream"),
                ("Upload-Offset", &offset.to_string()),
            ];
            let head = self.head(Method::PATCH, answer.path, &headers);
            let body = vec![BodySection::Payload(item.content, offset..end)];
            let abort_here = abort_at.filter(|at| *at < end);
            let share =
                abort_here.map(|at| at.saturating_sub(offset) as f64 / (end - offset) as f64);
            answer = self
                .send(Request::new(head, body, plan.chunk_bytes), share)
                .await?;
            // A server may keep less than it was sent; the rest then goes again.
            offset = match answer.reply.upload_offset {
                Some(reached) if offset < reached && reached <= end => reached,
                other => {
                    let got = other.map_or("none".into(), |reached| reached.to_string());
                    let example = format!("{got} after bytes {offset} to {end}");
                    return Err(Failure::new("wrong Upload-Offset", &example).into());
                }
            };
        }
        Ok(answer)
    }

    async fn tus_create(&mut self, item: &Item<'static>) -> Result<Answer, Stop> {
        let plan = self.plan;
        let size = item.content.size();
        let fields = plan.fields.iter().map(|(key, value)| (key.as_str(), value));
        let own = [
            ("filename", &item.name),
            ("filetype", &plan.args.content_type),
        ];
        let own = own
            .into_iter()
            .filter(|(key, _)| plan.fields.iter().all(|(given, _)| given != key));
        let pairs = own
            .chain(fields)
            .map(|(key, value)| format!("{key} {}", BASE64_STANDARD.encode(value)));
        let headers = [
            TUS_VERSION,
            ("Upload-Length", &size.to_string()),
            ("Upload-Metadata", &pairs.collect::<Vec<_>>().join(",")),
        ];
        let path = plan.target.path(&self.values);
        let head = self.head(plan.method.clone(), path, &headers);
        // An empty upload has no PATCH to break off.
        let abort_after = self.abort_after.filter(|_| size == 0);
        self.send(Request::new(head, Vec::new(), None), abort_after)
            .await
    }

    fn head<'h>(&self, method: Method, path: String, headers: &[(&'h str, &'h str)]) -> Head<'h> {
        let mut head = self.plan.target.head(method, path, headers, &self.values);
        if self.plan.args.no_keepalive && !self.plan.args.http2 {
            head.headers.push(("Connection", "close".into()));
        }
        head
    }

    async fn send(
        &mut self,
        mut request: Request<'_>,
        abort_after: Option<f64>,
    ) -> Result<Answer, Stop> {
        if let Some(share) = abort_after {
            request.abort_after(share);
        }
        let keep_bytes = if self.plan.args.verify {
            RECEIPT_BYTES
        } else {
            ERROR_BYTES
        };
        let path = request.head.path.clone();
        match self.client.exchange(request, keep_bytes, |_| ()).await? {
            Exchange::Replied { reply, wait } => Ok(Answer {
                path,
                reply: reply.accepted()?,
                wait,
            }),
            Exchange::Aborted => Err(Stop::Aborted),
        }
    }
}
