//! A fault at each step of a resumable upload's creation, growth, finish and concatenation.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use forebay_tests::{Client, Reply, head};
use serde_json::Value;
use tempfile::TempDir;

use super::audit::{assert_nothing_staged, files, journal, standing};
use super::rig::{
    PLACING, Plan, Steps, Trace, backends, builder, crash_at, fail_at, find, lose_name, scratch,
    try_restart, use_log,
};
use crate::io::{Fault, FileOp, Log, Seam};
use crate::{Action, Backend, Destination, Handler, PartBegin, Problem, Request, Server};

/// Creates uploads in the folder that the URL names.
struct Tus {
    /// Whether their files go past the store.
    discards: bool,
}

impl Handler for Tus {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        match request.path().strip_prefix("/resumable/") {
            Some(id) => request.resumable_upload(id).await.map(Action::resume),
            None if request.path() == "/draft" => Ok(Action::receive().resumable()),
            None => {
                let folder = crate::StorePath::new(&request.path()[1..])?;
                Ok(Action::create_resumable(Some(folder)))
            }
        }
    }

    async fn part_begin(
        &self,
        _: &Request,
        (): &mut (),
        _: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        Ok(match self.discards {
            true => Destination::discard(),
            false => Destination::store(),
        })
    }
}

/// `None` if the server failed.
fn send(server: &Server, start: &str, headers: &[&str], body: &str) -> Option<Reply> {
    let fixed = [
        "Tus-Resumable: 1.0.0",
        "Content-Type: application/offset+octet-stream",
    ];
    let mut client = Client::connect(server.local_addr()).unwrap();
    let reply = client.request(start, &[&fixed, headers].concat(), body.as_bytes());
    assert!(
        matches!(reply.status, 200..300 | 423 | 500..),
        "{start}: {} {}",
        reply.status,
        reply.text()
    );
    (reply.status < 300).then_some(reply)
}

/// What a client knows of an upload.
#[derive(Default)]
struct Upload {
    folder: &'static str,
    text: &'static str,
    url: Option<String>,
    reported: usize,
}

impl Upload {
    fn note(&mut self, reply: &Reply) {
        let offset = reply.header("upload-offset").unwrap().parse().unwrap();
        assert!(offset >= self.reported, "an offset was taken back");
        self.reported = offset;
    }

    fn create(&mut self, server: &Server, headers: &[&str]) -> Option<()> {
        let reply = send(server, &format!("POST /{}", self.folder), headers, "")?;
        let url = reply.header("location").unwrap();
        assert_eq!(self.url.get_or_insert(url.into()), url);
        self.note(&reply);
        Some(())
    }

    /// Begins or carries on, six bytes at a time, until a request fails.
    fn advance(&mut self, server: &Server, headers: &[&str]) -> Option<()> {
        match self.url.clone() {
            Some(url) => self.note(&send(server, &format!("HEAD {url}"), &[], "")?),
            None => {
                let length = format!("Upload-Length: {}", self.text.len());
                self.create(server, &[&[&*length], headers].concat())?;
            }
        }
        while self.reported < self.text.len() {
            let start = format!("PATCH {}", self.url.as_ref()?);
            let offset = format!("Upload-Offset: {}", self.reported);
            let chunk = &self.text[self.reported..self.text.len().min(self.reported + 6)];
            self.note(&send(server, &start, &[&offset], chunk)?);
        }
        Some(())
    }
}

/// An ordinary upload, two pieces, and their concatenation.
struct Script([Upload; 4]);

impl Script {
    fn new() -> Self {
        let uploads = [
            ("plain", "one two three"),
            ("joined", "left, "),
            ("joined", "and right"),
            ("joined", "left, and right"),
        ];
        Self(uploads.map(|(folder, text)| Upload {
            folder,
            text,
            ..Upload::default()
        }))
    }

    fn advance(&mut self, server: &Server) -> Option<()> {
        let [plain, left, right, joined] = &mut self.0;
        plain.advance(server, &[])?;
        left.advance(server, &["Upload-Concat: partial"])?;
        right.advance(server, &["Upload-Concat: partial"])?;
        let (left, right) = (left.url.as_ref()?, right.url.as_ref()?);
        joined.create(server, &[&format!("Upload-Concat: final;{left} {right}")])
    }

    /// Each file and each standing line is a whole upload's only one, and none that was reported
    /// complete lacks them.
    fn audit(&self, dir: &Path) {
        let path = |event: &Value| event["files"][0]["path"].as_str().unwrap().to_owned();
        let mut paths = Vec::from_iter(standing(dir).iter().map(path));
        paths.sort();
        let stored = files(&dir.join("files"));
        assert!(paths.iter().eq(stored.keys()), "{paths:?} {stored:?}");
        for upload in [&self.0[0], &self.0[3]] {
            let own = stored
                .iter()
                .filter(|(path, _)| path.starts_with(upload.folder));
            let texts: Vec<_> = own.map(|(_, text)| text).collect();
            if upload.reported == upload.text.len() || !texts.is_empty() {
                assert_eq!(texts, [upload.text]);
            }
        }
    }
}

fn start(dir: &Path, backend: Backend, seam: Seam) -> Server {
    let handler = Tus { discards: false };
    builder(dir, backend, seam).start(handler).unwrap()
}

/// Runs the script under `plan`, with so many `tries`.
fn run(backend: Backend, plan: impl Plan, tries: usize) -> (TempDir, Script, Steps) {
    let (dir, trace, mut script) = (scratch(), Trace::default(), Script::new());
    let server = start(dir.path(), backend, trace.seam(plan));
    trace.begin();
    (0..tries).find_map(|_| script.advance(&server));
    server.shutdown(Duration::ZERO).unwrap();
    (dir, script, trace.steps())
}

/// The bytes below each offset are right if the files that are made of them are.
fn restart_and_complete(dir: &Path, script: &mut Script) {
    let server = start(dir, Backend::Portable, Seam::default());
    script.audit(dir);
    for _ in 0..2 {
        script.advance(&server).unwrap();
        script.audit(dir);
    }
    server.shutdown(Duration::ZERO).unwrap();
    assert!(script.0.iter().all(|own| own.reported == own.text.len()));
    assert_nothing_staged(dir);
}

fn clean_steps(backend: Backend) -> Steps {
    run(backend, |_| None, 1).2
}

#[test]
fn after_a_failure_at_any_step_one_more_try_completes_each_upload_once() {
    for backend in backends() {
        for (number, step) in clean_steps(backend).into_iter().enumerate() {
            println!("{backend}: {step:?}, step {number}");
            let errno = [libc::EIO, libc::ENOSPC][number % 2];
            let (dir, mut script, _) = run(backend, fail_at(number, Fault::Fail(errno)), 2);
            assert!(script.0.iter().all(|own| own.reported == own.text.len()));
            script.audit(dir.path());
            restart_and_complete(dir.path(), &mut script);
        }
    }
}

#[test]
pub(super) fn a_crash_at_any_step_takes_no_offset_back_and_leaves_one_line_for_each_upload() {
    for backend in backends() {
        for (number, step) in clean_steps(backend).into_iter().enumerate() {
            println!("{backend}: crash at {step:?}, step {number}");
            let (dir, mut script, _) = run(backend, crash_at(number), 2);
            restart_and_complete(dir.path(), &mut script);
        }
    }
}

#[test]
fn a_start_that_finds_a_finish_half_done_can_itself_crash_at_any_step() {
    let placing = find(&clean_steps(Backend::Portable), PLACING, 0);
    for first in 0.. {
        let (dir, mut script, _) = run(Backend::Portable, crash_at(placing), 1);
        let (_, steps) = try_restart(dir.path(), crash_at(first));
        restart_and_complete(dir.path(), &mut script);
        if steps.len() <= first {
            break;
        }
    }
}

#[test]
fn uploads_go_on_if_a_crash_at_any_step_takes_the_names_of_their_files() {
    use_log(Log::Unknown);
    for (number, step) in clean_steps(Backend::Portable).into_iter().enumerate() {
        println!("crash at {step:?}, step {number}");
        // The memory's file system may have no attributes.
        let dir = tempfile::tempdir().unwrap();
        let (trace, mut script) = (Trace::default(), Script::new());
        let server = start(dir.path(), Backend::Portable, trace.seam(crash_at(number)));
        trace.begin();
        script.advance(&server);
        server.shutdown(Duration::ZERO).unwrap();
        for entry in std::fs::read_dir(dir.path().join("resumable")).unwrap() {
            let entry = entry.unwrap();
            // As e2fsck does.
            match entry.metadata().unwrap().nlink() {
                1 => lose_name(dir.path(), entry.path().to_str().unwrap()),
                _ => std::fs::remove_file(entry.path()).unwrap(),
            }
        }
        restart_and_complete(dir.path(), &mut script);
    }
}

/// A file system that orders its metadata would hide a missing sync from the power-cut tests.
#[test]
fn bytes_are_durable_before_their_record_and_the_record_before_its_offset() {
    use FileOp::{Create, Link, Rename, Sync, SyncDir, Write};
    let own = |steps: &[FileOp]| Vec::from_iter(steps.iter().map(|&step| (step, "resumable")));
    let (bytes, save) = (own(&[Write, Sync]), own(&[Sync, Write, Sync]));
    let staged = [Create, Write, Sync].map(|step| (step, "staging"));
    let commit = [
        (Link, "staging"),
        (SyncDir, "staging"),
        (Write, "journal"),
        (Sync, "journal"),
        (Rename, "files"),
    ];
    let expected = [
        &own(&[Create, Write, Sync, SyncDir])[..],
        &staged,
        &own(&[Link, SyncDir]),
        &save,
        &bytes,
        &save,
        &bytes,
        &commit,
    ]
    .concat();
    for backend in backends() {
        let mut steps = clean_steps(backend);
        steps.retain(|(step, _)| !matches!(step, FileOp::MakeDir | FileOp::Remove));
        assert_eq!(steps[..expected.len()], expected);
    }
}

#[test]
fn an_offset_whose_record_could_not_be_synced_is_not_reported_until_it_is() {
    let steps = clean_steps(Backend::Portable);
    // After those for the creation and for the bytes.
    let first_append = find(&steps, (FileOp::Sync, "resumable"), 2);
    let (_, script, _) = run(Backend::Portable, crash_at(first_append), 2);
    assert_eq!(script.0[0].reported, 0);
}

#[test]
fn a_first_request_that_saves_nothing_syncs_its_record_before_it_reports_offset_0() {
    let (dir, has_synced) = (scratch(), Arc::new(AtomicBool::new(false)));
    let synced = Arc::clone(&has_synced);
    let mut seam = Seam::new(move |step, area| {
        synced.fetch_or((step, area) == (FileOp::Sync, "resumable"), SeqCst);
        (step == FileOp::Link).then_some(Fault::Fail(libc::EIO))
    });
    seam.log = Some(Log::Ordered);
    let server = start(dir.path(), Backend::Portable, seam);
    has_synced.store(false, SeqCst);

    let headers = ["Upload-Draft-Interop-Version: 8", "Upload-Complete: ?1"];
    let half = [&head("POST /draft", &headers, Some(4))[..], b"ab"].concat();
    let mut client = Client::connect(server.local_addr()).unwrap();
    client.stream().write_all(&half).unwrap();
    assert_eq!(client.try_reply(true).unwrap().status, 104);
    client.stream().shutdown(Shutdown::Write).unwrap();
    let reply = client.try_reply(true).unwrap();
    assert_eq!(reply.header("upload-offset"), Some("0"));
    assert!(has_synced.load(SeqCst));
}

#[test]
fn an_upload_with_no_staged_file_is_not_finished_by_a_line_that_is_yet_to_be_cut_off() {
    let (dir, is_failing) = (scratch(), Arc::new(AtomicBool::new(false)));
    let failing = Arc::clone(&is_failing);
    let seam = Seam::new(move |step, area| {
        let fails = area == "journal" && step != FileOp::Write && failing.load(SeqCst);
        fails.then_some(Fault::Fail(libc::EIO))
    });
    let server = builder(dir.path(), Backend::Portable, seam);
    let server = server.start(Tus { discards: true }).unwrap();
    let mut upload = Upload {
        folder: "plain",
        text: "short",
        ..Upload::default()
    };
    is_failing.store(true, SeqCst);
    for _ in 0..2 {
        assert_eq!(upload.advance(&server, &[]), None);
        assert_eq!((upload.reported, journal(dir.path()).len()), (0, 1));
    }
    is_failing.store(false, SeqCst);
    forebay_tests::eventually("it was finished", || upload.advance(&server, &[]).is_some());
    let start = format!("GET {}", upload.url.unwrap());
    let receipt = send(&server, &start, &[], "").unwrap().json(200);
    let lines = journal(dir.path());
    assert_eq!((lines.len(), &lines[0]["id"]), (1, &receipt["id"]));
}

#[test]
fn the_first_start_on_a_released_store_can_fail_or_crash_at_any_step() {
    for number in 0.. {
        let mut steps = 0;
        let full = fail_at(number, Fault::Fail(libc::ENOSPC));
        for plan in [Box::new(crash_at(number)) as Box<dyn Plan>, Box::new(full)] {
            let dir = scratch();
            forebay_tests::unpack_release("23bc12d", dir.path());
            let store = dir.path().join("store");
            steps = steps.max(try_restart(&store, plan).1.len());

            let server = start(&store, Backend::Portable, Seam::default());
            for (name, seq) in [("unrecorded", 6), ("committed", 9)] {
                let url = std::fs::read_to_string(dir.path().join("urls").join(name)).unwrap();
                let reply = send(&server, &format!("GET {}", url.trim()), &[], "");
                assert_eq!(reply.unwrap().json(200)["seq"], seq, "step {number}");
            }
            assert_eq!(
                (journal(&store).len(), files(&store.join("files")).len()),
                (9, 7)
            );
        }
        if steps <= number {
            break;
        }
    }
}
