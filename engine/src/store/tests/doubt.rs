//! Recovery of a store that is not as a crash left it.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use super::audit::{audit, files, journal, kept, segments};
use super::recovery::interrupt_recovery;
use super::rig::{
    Change, EIO, JOURNAL_SYNC, PLACING, Run, Step, contents, restart, scratch, send_all, start,
};
use crate::Server;
use crate::io::{Fault, FileOp, Seam};

const DELETIONS: &[Change] = &[
    Change::Form(&["a", "b", "c", "d", "e", "f"]),
    Change::Delete("a"),
    Change::Delete("b"),
    Change::Delete("c"),
    Change::Delete("d"),
    Change::Delete("e"),
    Change::Delete("f"),
    Change::Put("b"),
];

/// Gives a new file the time that is `seconds` from now.
fn write_at(path: &Path, text: &str, seconds: i64) {
    fs::write(path, text).unwrap();
    let now = SystemTime::now();
    let gap = Duration::from_secs(seconds.unsigned_abs());
    let time = if seconds < 0 { now - gap } else { now + gap };
    fs::File::open(path).unwrap().set_modified(time).unwrap();
}

fn segment(dir: &Path) -> std::path::PathBuf {
    segments(dir).pop().unwrap()
}

/// Has the journal's file change after all that was done so far, though not its bytes.
fn touch_journal(dir: &Path) {
    let file = fs::File::open(segment(dir)).unwrap();
    file.set_modified(SystemTime::now()).unwrap();
}

/// A new server, whose store is given to `act` just before the `nth` step of a kind.
fn disturbed(
    wanted: Step,
    nth: usize,
    act: impl Fn(&Path) -> Option<Fault> + Send + Sync + 'static,
) -> (TempDir, Server) {
    let dir = scratch();
    let (path, seen) = (dir.path().to_owned(), AtomicUsize::new(0));
    let seam = Seam::new(move |step, area| {
        ((step, area) == wanted && seen.fetch_add(1, SeqCst) == nth).then(|| act(&path))?
    });
    let server = start(dir.path(), seam);
    (dir, server)
}

/// More of them than one pass keeps in mind.
#[test]
fn deletions_that_a_power_cut_undid_are_all_repeated() {
    let run = Run::rewound(DELETIONS);
    let dir = run.dir.path();
    for name in ["a", "c", "d", "e", "f"] {
        write_at(&dir.join("files").join(name), &contents(0, name), -60);
    }
    touch_journal(dir);
    interrupt_recovery(dir, |dir| {
        assert_eq!(audit(dir, DELETIONS, &run.statuses), 0);
        assert_eq!(kept(dir, "displaced"), [""; 0]);
    });
}

#[test]
fn without_a_checkpoint_that_fits_nothing_is_deleted() {
    let beyond = r#"{"segment":1,"offset":999999,"seq":500}"#;
    let amid_a_line = r#"{"segment":1,"offset":9,"seq":2}"#;
    let misnumbered = r#"{"segment":1,"offset":0,"seq":7}"#;
    for checkpoint in ["", beyond, amid_a_line, misnumbered] {
        let run = Run::clean(&DELETIONS[..2]);
        let dir = run.dir.path();
        write_at(&dir.join("files/a"), "the operator's", -60);
        fs::write(dir.join("staging/01LINEMISSING.0"), "acknowledged").unwrap();
        fs::write(dir.join("state/checkpoint"), checkpoint).unwrap();
        touch_journal(dir);
        let before = (files(&dir.join("files")), journal(dir));
        interrupt_recovery(dir, |dir| {
            assert_eq!((files(&dir.join("files")), journal(dir)), before);
            assert_eq!(kept(dir, "unplaced"), ["acknowledged"]);
        });
        let notices = restart(dir).join("\n");
        assert!(notices.contains("nothing is deleted"), "{notices}");
        assert!(notices.contains("event 2 deleted \"a\""), "{notices}");
        assert_eq!(restart(dir), [""; 0]);
    }
}

#[test]
fn a_file_that_came_to_a_deleted_path_after_the_crash_is_not_destroyed() {
    let run = Run::rewound(DELETIONS);
    let dir = run.dir.path();
    // Longer than the step of the kernel's clock for files.
    std::thread::sleep(Duration::from_millis(30));
    write_at(&dir.join("files/a"), "written since", 1);
    write_at(&dir.join("files/c"), "moved here since", -60);
    assert_eq!(restart(dir).len(), 2);
    assert_eq!(files(&dir.join("files"))["a"], "written since");
    assert_eq!(kept(dir, "displaced-4"), ["moved here since"]);
}

#[test]
fn a_file_that_came_to_a_committed_path_after_the_crash_is_kept_aside() {
    let script = &[Change::Put("a")];
    let run = Run::crashed(script, 0);
    write_at(&run.dir.path().join("files/a"), "the operator's", 60);
    interrupt_recovery(run.dir.path(), |dir| {
        assert_eq!(audit(dir, script, &run.statuses), 1);
        assert_eq!(kept(dir, "displaced"), ["the operator's"]);
    });
}

#[test]
fn a_staged_file_that_is_shorter_than_its_line_says_is_never_placed() {
    let script = &[Change::Put("a"), Change::Put("a")];
    let run = Run::crashed(script, 1);
    let dir = run.dir.path();
    let staged = files(&dir.join("staging")).into_keys().next().unwrap();
    fs::write(dir.join("staging").join(staged), "1 a").unwrap();
    interrupt_recovery(dir, |dir| {
        assert_eq!(audit(dir, script, &run.statuses), 0);
        assert_eq!(kept(dir, "unplaced"), ["1 a"]);
    });
}

#[test]
fn numbers_go_on_after_the_newest_segment_was_archived_or_emptied() {
    for is_emptied in [false, true] {
        let dir = scratch();
        let server = start(dir.path(), Seam::default());
        assert_eq!(Change::Put("a").send(0, &server), 201);
        match is_emptied {
            true => fs::write(segment(dir.path()), "").unwrap(),
            false => fs::remove_file(segment(dir.path())).unwrap(),
        }
        server.shutdown(Duration::ZERO).unwrap();
        let server = start(dir.path(), Seam::default());
        assert!(!server.notices().concat().contains("checkpoint"));
        assert_eq!(Change::Put("b").send(1, &server), 201);
        assert_eq!(journal(dir.path())[0]["seq"], 2);
    }
}

/// The segment goes between the write of a line and its sync.
#[test]
fn a_line_whose_segment_is_archived_meanwhile_is_written_again() {
    let (dir, server) = disturbed(JOURNAL_SYNC, 1, |dir| {
        fs::rename(segment(dir), dir.join("archive")).unwrap();
        None
    });
    assert_eq!(send_all(&server, &["a", "b"].map(Change::Put)), [201; 2]);
    let archived = fs::read_to_string(dir.path().join("archive")).unwrap();
    assert_eq!(archived.lines().count(), 1);
    assert_eq!(journal(dir.path())[0]["files"][0]["path"], "b");
}

/// The folder goes while the journal is synced.
#[test]
fn a_file_lands_in_the_folder_that_has_its_name_after_the_sync() {
    for (folder, path) in [("files/day", "day/a"), ("files", "day/a"), ("files", "a")] {
        let (dir, server) = disturbed(JOURNAL_SYNC, 0, move |dir| {
            fs::rename(dir.join(folder), dir.join("batch")).unwrap();
            None
        });
        assert_eq!(Change::Put(path).send(0, &server), 201);
        audit(dir.path(), &[Change::Put(path)], &[201]);
        assert!(files(&dir.path().join("batch")).is_empty());
    }
}

/// The segment is emptied between the look at it and the write.
#[test]
fn a_line_is_never_left_behind_the_zeros_of_an_emptied_segment() {
    let (dir, server) = disturbed((FileOp::Write, "journal"), 1, |dir| {
        fs::write(segment(dir), "").unwrap();
        None
    });
    assert_eq!(send_all(&server, &["a", "b"].map(Change::Put)), [201; 2]);
    let lines = journal(dir.path());
    assert_eq!((lines.len(), &lines[0]["seq"]), (1, &2.into()));
}

#[test]
fn a_file_whose_line_is_damaged_is_not_destroyed_by_the_deletion_before_it() {
    let script = &[
        Change::Put("a"),
        Change::Delete("a"),
        Change::Put("a"),
        Change::Put("b"),
    ];
    let run = Run::rewound(script);
    let dir = run.dir.path();
    let text = fs::read_to_string(segment(dir)).unwrap();
    fs::write(segment(dir), text.replace("\"seq\":3", "damaged")).unwrap();
    interrupt_recovery(dir, |dir| {
        assert_eq!(kept(dir, "displaced"), [contents(2, "a")])
    });
}

/// The form's first file is claimed just before its second rename fails.
#[test]
fn a_replaced_file_that_cannot_be_put_back_is_kept_aside() {
    let (dir, server) = disturbed(PLACING, 2, |dir| {
        fs::rename(dir.join("files/x"), dir.join("batch")).unwrap();
        Some(EIO)
    });
    assert_eq!(Change::Put("x/a").send(0, &server), 201);
    assert_eq!(Change::Form(&["x/a", "b"]).send(1, &server), 500);
    assert_eq!(kept(dir.path(), "displaced"), [contents(0, "x/a")]);
}

#[test]
fn a_stop_writes_again_what_was_removed_from_an_idle_store() {
    let run = Run::clean(&[Change::Put("a")]);
    let state = run.dir.path().join("state");
    let server = start(run.dir.path(), Seam::default());
    let before = files(&state);
    fs::remove_dir_all(&state).unwrap();
    server.shutdown(Duration::ZERO).unwrap();
    assert_eq!(files(&state), before);
}
