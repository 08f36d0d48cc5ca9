//! A handler with every hook, and a sink. A failed check in a hook shows as a 500.

use std::{cell::RefCell, ops::Range, rc::Rc, time::Duration};

use forebay_engine::{Action, Checksum, Destination, Field, Handler, Outcome, PartBegin, PartEnd};
use forebay_engine::{Problem, Progress, Reply, ReplyRecord, Request, Sink, StorePath};
use serde_json::json;

pub(crate) const LONG: Duration = Duration::from_secs(60);
pub(crate) const MD5: Option<&str> = Some("5d41402abc4b2a76b9719d911017c592");

/// Passes on the status of each reply.
pub(crate) struct App(pub(crate) std::sync::mpsc::Sender<u16>);

/// Neither a request's state nor a sink has to be `Send`.
#[derive(Clone, Default)]
pub(crate) struct Seen(Rc<RefCell<Vec<u8>>>);

impl Sink for Seen {
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        self.0.borrow_mut().extend(bytes);
        Ok(())
    }
    async fn finish(mut self) -> Result<(), Problem> {
        self.write(b".").await
    }
}

impl Handler for App {
    type State = Seen;

    async fn request(&self, request: &mut Request, _: &mut Seen) -> Result<Action, Problem> {
        same! {
            (request.host(), request.header("HOST")) => (Some("test"), Some("test"));
            request.headers().next() => Some(("Host", &b"test"[..])); request.id().len() => 26;
            request.set_limits(request.limits().clone().max_file_size(99)) => ();
            (request.set_idle_timeout(LONG), request.set_timeout(LONG)) => ((), ());
            (request.set_peek(2_usize), request.set_checksums([Checksum::Md5])) => ((), ());
            (request.set_meta(json!("meta")), request.set_scope(json!(1))) => ((), ());
        }
        let path: Result<StorePath, Problem> = StorePath::from_url(&request.path()[1..]);
        let (path, reply) = (path?, Reply::new(200));
        let pieces = futures_util::stream::iter([Ok(bytes::Bytes::from("hi"))]);
        Ok(match (request.method(), path.as_str()) {
            ("POST", "form") => Action::receive_in(path),
            ("POST", "tus") => Action::create_resumable(Some(path)),
            ("POST", _) => Action::receive(),
            ("PUT", "once") => Action::create(path),
            ("PUT", _) => Action::put(path),
            ("DELETE", _) => Action::delete(path),
            ("PATCH", id) => {
                let upload = Result::<_, Problem>::unwrap(request.resumable_upload(id).await);
                same! { upload.folder() => Some(&StorePath::new("tus")?); upload.scope() => Some(&json!(1)); }
                Action::resume(upload)
            }
            ("OPTIONS", _) => Action::reply(reply.tus_capabilities(request)),
            (_, "bytes") => Action::reply(reply.header("X", "1").bytes("hi")),
            (_, "stream") => Action::reply(reply.stream(pieces, Some(2))),
            (_, "file") => Action::reply(reply.file(tempfile::tempfile()?)),
            (_, "range") => {
                let found: Result<_, Problem> =
                    Reply::for_download(request, &path, &forebay_engine::FileInfo::new(5, "\"e\""));
                let (reply, range): (Reply, Range<u64>) = found?;
                Action::reply(reply.text(&"hello"[range.start as usize..range.end as usize]))
            }
            _ => Action::download(path),
        })
    }
    async fn field(&self, _: &Request, seen: &mut Seen, field: &Field) -> Result<(), Problem> {
        seen.write(field.value().as_bytes()).await
    }
    async fn part_begin(
        &self,
        _: &Request,
        seen: &mut Seen,
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        same! { part.first_bytes() => &b"he"[..]; }
        Ok(match part.head().name() {
            "as" => Destination::store_as("as").and(Destination::sink(seen.clone())),
            "exact" => Destination::replace(StorePath::new("exact")?),
            "memory" => Destination::memory(5_usize),
            "discard" => Destination::discard(),
            "reject" => Destination::reject(Problem::new(422, "unwanted", "no")),
            _ => Destination::store(),
        })
    }
    async fn progress(&self, _: &Request, _: &mut Seen, _: Progress) -> Result<(), Problem> {
        Ok(())
    }
    async fn part_end(&self, _: &Request, _: &mut Seen, part: PartEnd) -> Result<(), Problem> {
        let kept = (part.head().name() == "memory").then(|| b"hello".to_vec());
        same! { part.size() => 5_u64; part.checksum(Checksum::Md5) => MD5; part.into_bytes() => kept; }
        Ok(())
    }
    async fn body_end(&self, request: &Request, seen: &mut Seen) -> Result<(), Problem> {
        match request.query("expect") {
            Some(text) if seen.0.take() != text.as_bytes() => Err(Problem::new(422, "other", text)),
            _ => Ok(()),
        }
    }
    async fn complete(&self, _: &Request, _: &mut Seen, end: Outcome) -> Result<Reply, Problem> {
        Ok(end.into_reply())
    }
    async fn error(&self, _: &Request, _: &mut Seen, problem: Problem) -> Reply {
        Reply::new(problem.status()).json("").text(problem.code())
    }
    fn replied(&self, record: &ReplyRecord<'_>) {
        self.0.send(record.status).unwrap();
    }
}
