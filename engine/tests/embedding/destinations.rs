//! Each place that a handler can send a file to.

use std::sync::{Arc, Mutex};

use forebay_engine::{
    Destination, Handler, PartBegin, PartEnd, Problem, Request, Server, Sink, StorePath,
};
use forebay_tests::{Client, FORM_TYPE, Form, MIB, eventually, head, noise, unframing_copy};
use tokio::sync::Semaphore;

use crate::{on_loopback, start};

/// Each file's destination and bytes.
type Kept = Vec<(&'static str, Vec<u8>)>;

/// Sends each file where its name says, and keeps what reached memory or a sink.
#[derive(Clone)]
struct ByName {
    kept: Arc<Mutex<Kept>>,
    /// A sink takes one permit for each write.
    writes: Arc<Semaphore>,
}

impl ByName {
    fn new(writes: usize) -> Self {
        Self {
            kept: Arc::default(),
            writes: Arc::new(Semaphore::new(writes)),
        }
    }

    fn take(&self) -> Kept {
        std::mem::take(&mut self.kept.lock().unwrap())
    }
}

struct Collector(ByName, Vec<u8>);

impl Sink for Collector {
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        self.0.writes.acquire().await?.forget();
        assert_ne!(bytes, b"panic");
        self.1.extend_from_slice(bytes);
        Ok(())
    }

    async fn finish(self) -> Result<(), Problem> {
        self.0.kept.lock().unwrap().push(("sink", self.1));
        Ok(())
    }
}

impl Handler for ByName {
    type State = ();

    async fn part_begin(
        &self,
        _: &Request,
        (): &mut (),
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        part.head()
            .filename()
            .unwrap()
            .split('+')
            .try_fold(Destination::discard(), |all, name| {
                Ok(all.and(match name {
                    "named" => Destination::store_as("../mine/file.bin"),
                    "memory" => Destination::memory(40 * MIB),
                    "tiny" => Destination::memory(3),
                    "sink" => Destination::sink(Collector(self.clone(), Vec::new())),
                    "reject" => Destination::reject(Problem::new(415, "unwanted", "not this one")),
                    "nowhere" => Destination::discard(),
                    path => Destination::replace(StorePath::new(path)?),
                }))
            })
    }

    async fn part_end(&self, _: &Request, (): &mut (), part: PartEnd) -> Result<(), Problem> {
        self.kept
            .lock()
            .unwrap()
            .extend(part.into_bytes().map(|bytes| ("memory", bytes)));
        Ok(())
    }
}

#[test]
fn a_file_goes_to_several_places_at_once() {
    let (handler, data) = (ByName::new(usize::MAX >> 8), noise(1, 3 * MIB + 1));
    let running = start(handler.clone());
    let form = Form::new()
        .file("nowhere", b"1")
        .file("reject+named", &data)
        .file("named+memory+sink", &data)
        .file("named", b"2");
    let receipt = running.post("/", &form.end()).json(201);
    assert!(handler.take() == [("sink", data.clone()), ("memory", data.clone())]);
    assert_eq!(running.on_disk(), ["mine/file-2.bin", "mine/file.bin"]);
    assert!(running.read("mine/file.bin") == data);
    assert_eq!(
        (
            &receipt["rejected"][0]["code"],
            receipt["files"].as_array().unwrap().len()
        ),
        (&"unwanted".into(), 2)
    );
}

#[test]
fn a_file_that_the_handler_names_is_not_copied() {
    let (running, data) = (start(ByName::new(0)), noise(1, 32 * MIB));
    running
        .post("/", &Form::new().file("named", &data).end())
        .expect(201);
    assert!(running.read("mine/file.bin") == data);
    let stats = running.server.stats();
    let len = data.len() as u64;
    assert!(stats.bytes_copied < unframing_copy(len) + len / 100);
    assert!(
        stats.bytes_written_direct > 31 * MIB as u64
            || running
                .server
                .notices()
                .iter()
                .any(|notice| notice.contains("O_DIRECT"))
    );
}

#[test]
fn exact_paths_replace_together_or_not_at_all() {
    let running = start(ByName::new(0));
    running
        .post("/", &Form::new().file("a", b"1").file("b", b"2").end())
        .expect(201);
    running
        .post("/", &Form::new().file("a", b"3").file("b", b"4").end())
        .expect(200);
    running
        .post("/", &Form::new().file("a", b"5").file("a", b"6").end())
        .problem(409, "path_conflict", &["twice"]);
    assert_eq!(
        (running.on_disk(), running.read("a"), running.read("b")),
        (vec!["a".into(), "b".into()], b"3".into(), b"4".into())
    );
}

#[test]
fn a_slow_sink_holds_its_client_back_and_no_other() {
    let (handler, data) = (ByName::new(0), noise(1, 64 * MIB));
    let (running, form) = (
        start(handler.clone()),
        Form::new().file("sink", &data).end(),
    );
    std::thread::scope(|scope| {
        let upload = scope.spawn(|| running.post("/", &form).status);
        eventually("the upload began", || running.server.stats().uploads == 1);
        running
            .post("/", &Form::new().file("other", &data[..4 * MIB]).end())
            .expect(201);
        let stats = running.server.stats();
        assert!(stats.bytes_read_fixed + stats.bytes_read_plain < 8 * MIB as u64);
        handler.writes.add_permits(usize::MAX >> 8);
        assert_eq!(upload.join().unwrap(), 201);
    });
    assert!(handler.take() == [("sink", data)]);
}

#[test]
fn memory_is_bounded_and_a_sink_that_is_cut_short_is_not_finished() {
    let handler = ByName::new(1000);
    let running = start(handler.clone());
    running
        .post("/", &Form::new().file("tiny+sink", b"1234").end())
        .problem(413, "file_too_large", &["3 bytes"]);
    running
        .post("/", &Form::new().file("memory", &noise(1, 39 * MIB)).end())
        .problem(503, "memory_exhausted", &["memory_budget"]);
    running
        .post("/", &Form::new().file("sink+a", b"panic").end())
        .expect(500);
    running
        .connect()
        .send(head("POST /?filename=sink", &[], Some(10)))
        .send("12345")
        .break_off(400);
    running
        .connect()
        .request("POST /?filename=reject", &[], b"raw")
        .problem(415, "unwanted", &[]);
    assert!(handler.take().is_empty() && running.on_disk().is_empty());
}

#[test]
fn a_server_needs_no_store() {
    let handler = ByName::new(0);
    let server = on_loopback(Server::without_store())
        .start(handler.clone())
        .unwrap();
    Client::connect(server.local_addr())
        .unwrap()
        .request(
            "POST /",
            &[FORM_TYPE],
            &Form::new().file("memory", b"hi").end(),
        )
        .expect(201);
    assert_eq!(handler.take(), [("memory", b"hi".to_vec())]);
}
