//! What followers are shown, and what retention leaves them.

use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use forebay_tests::eventually;

use super::audit::segments;
use super::rig::{
    Change, EIO, PLACING, Paths, Plan, SCRIPT, Trace, builder, contents, crash_at, fail_at,
    scratch, send_all, start,
};
use crate::io::{Fault, FileOp, Seam};
use crate::{Backend, Builder, EventKind, FileVersion, Follower, Receipt, Server, StorePath};

fn plain(dir: &Path) -> Builder {
    builder(dir, Backend::Portable, Seam::default())
}

fn drain(follower: &Follower) -> Vec<Receipt> {
    std::iter::from_fn(|| follower.next(Duration::ZERO).unwrap()).collect()
}

fn seqs(follower: &Follower) -> Vec<u64> {
    drain(follower).iter().map(Receipt::seq).collect()
}

fn path(text: &str) -> StorePath {
    StorePath::new(text).unwrap()
}

fn send(server: &Server, changes: &[Change]) {
    assert!(send_all(server, changes).iter().all(|&code| code < 300));
}

fn numbers(dir: &Path) -> Vec<u64> {
    let number = |path: &PathBuf| path.file_stem()?.to_str()?.parse().ok();
    segments(dir).iter().filter_map(number).collect()
}

/// Runs the script with a follower at its heels. Returns the number of steps.
fn follow_script(plan: impl Plan) -> usize {
    let (dir, trace) = (scratch(), Trace::default());
    let server = start(dir.path(), trace.seam(plan));
    let follower = server.follow("live").unwrap();
    trace.begin();
    let (mut seen, mut acknowledged) = (Vec::new(), 0);
    for (number, change) in SCRIPT.iter().enumerate() {
        acknowledged += usize::from(change.send(number, &server) < 300);
        seen.extend(drain(&follower));
    }
    server.shutdown(Duration::ZERO).unwrap();
    seen.extend(drain(&follower));
    drop(follower);
    assert_eq!(seen.len(), acknowledged);

    let server = plain(dir.path()).start(Paths).unwrap();
    let late = server.follow("late").unwrap();
    let standing = drain(&late);
    // Recovery may complete the one request that a crash left undecided.
    assert!(standing.starts_with(&seen) && standing.len() <= seen.len() + 1);
    let is_stored = |event: &&Receipt| event.event() == EventKind::Stored;
    for event in standing.iter().filter(is_stored) {
        for file in event.files() {
            let number = file.content_type()["test/".len()..].parse().unwrap();
            match late.open(event.seq(), file.path()).unwrap() {
                FileVersion::Current(bytes) => assert!(
                    std::io::read_to_string(bytes).unwrap()
                        == contents(number, file.path().as_str())
                ),
                other => assert!(matches!(other, FileVersion::Superseded)),
            }
        }
    }
    trace.steps().len()
}

#[test]
fn a_follower_sees_just_the_requests_that_stand_whichever_step_fails() {
    for failing in 0..follow_script(|_| None) {
        follow_script(fail_at(failing, EIO));
        follow_script(crash_at(failing));
    }
}

#[test]
fn a_follower_resumes_after_what_it_confirmed() {
    let dir = scratch();
    let server = plain(dir.path()).start(Paths).unwrap();
    send(&server, SCRIPT);
    let follower = server.follow("f").unwrap();
    assert_eq!(seqs(&follower), [1, 2, 3, 4, 5, 6, 7]);
    follower.confirm(5).unwrap();
    follower.confirm(2).unwrap();
    assert_eq!((follower.confirmed(), follower.lag()), (5, 2));
    let refusal = |name| server.follow(name).unwrap_err().kind();
    assert_eq!(refusal("f"), ErrorKind::AlreadyExists);
    assert_eq!(refusal("../f"), ErrorKind::InvalidInput);
    assert!(follower.confirm(8).is_err());
    drop((follower, server));

    let server = plain(dir.path()).start(Paths).unwrap();
    let follower = server.follow("f").unwrap();
    assert_eq!(seqs(&follower), [6, 7]);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| follower.next(Duration::from_secs(3600)));
        send(&server, &[Change::Put("z")]);
        assert_eq!(waiting.join().unwrap().unwrap().unwrap().seq(), 8);
    });
}

#[test]
fn a_cursor_beyond_the_journal_misses_no_new_event_and_a_damaged_one_is_named() {
    let dir = scratch();
    send(&plain(dir.path()).start(Paths).unwrap(), &SCRIPT[..2]);
    std::fs::write(dir.path().join("state/ahead.cursor"), "9\n").unwrap();
    std::fs::write(dir.path().join("state/bad.cursor"), "nine").unwrap();
    let server = plain(dir.path()).start(Paths).unwrap();
    assert!(server.notices().concat().contains("state/ahead.cursor"));
    send(&server, &[Change::Put("z")]);
    assert_eq!(seqs(&server.follow("ahead").unwrap()), [3]);
    let error = server.follow("bad").unwrap_err();
    assert!(error.to_string().contains("state/bad.cursor"));
}

#[test]
fn only_an_events_own_version_is_opened_or_freed() {
    let dir = scratch();
    let server = plain(dir.path()).spool(true).start(Paths).unwrap();
    let (follower, a) = (server.follow("f").unwrap(), path("x/y/a"));
    send(&server, &[Change::Put("x/y/a"), Change::Put("x/y/a")]);
    assert!(matches!(follower.open(1, &a), Ok(FileVersion::Superseded)));
    assert!(!follower.free(1, &a).unwrap());
    let Ok(FileVersion::Current(mut file)) = follower.open(2, &a) else {
        panic!("the second version is gone");
    };
    assert!(follower.free(2, &a).unwrap());
    assert!(!dir.path().join("files/x").exists());
    assert!(matches!(follower.open(2, &a), Ok(FileVersion::Missing)));
    let mut text = String::new();
    file.read_to_string(&mut text).unwrap();
    assert_eq!(text, contents(1, "x/y/a"));

    assert_eq!(follower.pending(&a).unwrap(), Some(EventKind::Stored));
    send(&server, &[Change::Delete("x/y/a")]);
    assert!(!dir.path().join("files/x").exists());
    assert_eq!(follower.pending(&a).unwrap(), Some(EventKind::Deleted));
    follower.confirm(3).unwrap();
    assert_eq!(follower.pending(&a).unwrap(), None);
    assert!(follower.free(2, &a).is_err());
    drop((follower, server));
    assert_eq!(crate::verify(dir.path()).unwrap().differences, []);
}

#[test]
fn segments_age_out_only_when_no_cursor_or_note_needs_them() {
    let dir = scratch();
    let server = plain(dir.path()).start(Paths).unwrap();
    server.follow("absent").unwrap();
    send(&server, &[Change::Put("a"); 30]);
    drop(server);
    let all = numbers(dir.path());
    assert!(all.len() > 3);

    let server = plain(dir.path()).journal_retention(Duration::from_millis(1));
    let server = server.start(Paths).unwrap();
    let settles_at = |first: u64| {
        eventually("segments aged out", || numbers(dir.path())[0] >= first);
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(numbers(dir.path())[0], first);
    };
    settles_at(1);
    let follower = server.follow("absent").unwrap();
    follower.confirm(all[2] - 2).unwrap();
    settles_at(all[1]);
    follower.confirm(30).unwrap();
    // The idle segment too.
    settles_at(31);
    drop((follower, server));

    let server = plain(dir.path()).journal_retention(Duration::from_secs(3600));
    let server = server.start(Paths).unwrap();
    send(&server, &[Change::Put("b")]);
    assert_eq!(seqs(&server.follow("new").unwrap()), [31]);
    assert_eq!(seqs(&server.follow("absent").unwrap()), [31]);
}

/// A rename fails, and the line that would revert it finds no room.
#[test]
fn files_can_be_freed_while_a_failed_request_waits_for_room() {
    let (dir, is_full) = (scratch(), std::sync::Arc::new(AtomicBool::new(false)));
    let (full, renames) = (std::sync::Arc::clone(&is_full), AtomicUsize::new(0));
    let seam = Seam::new(move |step, area| {
        if (step, area) == PLACING && renames.fetch_add(1, SeqCst) == 2 {
            full.store(true, SeqCst);
        }
        let needs_room = matches!(step, FileOp::Write | FileOp::Create | FileOp::Rename);
        (needs_room && full.load(SeqCst)).then_some(Fault::Fail(libc::ENOSPC))
    });
    let server = start(dir.path(), seam);
    let follower = server.follow("spool").unwrap();
    send(&server, &[Change::Put("a"), Change::Put("b")]);
    assert_eq!(Change::Put("b").send(2, &server), 507);
    assert!(follower.free(1, &path("a")).unwrap());
    assert!(follower.open(2, &path("b")).is_err());

    is_full.store(false, SeqCst);
    let is_back = || matches!(follower.open(2, &path("b")), Ok(FileVersion::Current(_)));
    eventually("the replaced file was back", is_back);
    let file = follower.open_current(&path("b")).unwrap().unwrap();
    assert_eq!(Change::Put("b").send(3, &server), 200);
    assert!(!follower.free_file(&path("b"), &file).unwrap());
}
