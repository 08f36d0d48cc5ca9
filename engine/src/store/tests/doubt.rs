//! Recovery of a store that is not as a crash left it.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use super::audit::{audit, files, journal};
use super::recovery::interrupt_recovery;
use super::rig::{
    Change, EIO, Paths, Run, builder, contents, crash_at, restart, rewind_checkpoint, scratch,
};
use crate::Backend::Portable;
use crate::io::{FileOp, Seam};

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
    let (now, gap) = (
        SystemTime::now(),
        Duration::from_secs(seconds.unsigned_abs()),
    );
    let time = if seconds < 0 { now - gap } else { now + gap };
    fs::File::open(path).unwrap().set_modified(time).unwrap();
}

fn segment(dir: &Path) -> std::path::PathBuf {
    let newest = files(&dir.join("journal")).into_keys().next_back();
    dir.join("journal").join(newest.unwrap())
}

/// Has the journal's file change after all that was done so far, though not its bytes.
fn touch_journal(dir: &Path) {
    let file = fs::File::open(segment(dir)).unwrap();
    file.set_modified(SystemTime::now()).unwrap();
}

fn kept(dir: &Path, prefix: &str) -> Vec<String> {
    let mut state = files(&dir.join("state"));
    state.retain(|name, _| name.starts_with(prefix));
    state.into_values().collect()
}

/// More of them than one pass keeps in mind.
#[test]
fn deletions_that_a_power_cut_undid_are_all_repeated() {
    let run = Run::new(DELETIONS, Portable, |_| None);
    let dir = run.dir.path();
    rewind_checkpoint(dir);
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
        let run = Run::new(&DELETIONS[..2], Portable, |_| None);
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
        let notices = restart(dir, Seam::default()).unwrap().join("\n");
        assert!(notices.contains("nothing is deleted"), "{notices}");
        assert!(notices.contains("event 2 deleted \"a\""), "{notices}");
        assert_eq!(restart(dir, Seam::default()).unwrap(), [""; 0]);
    }
}

#[test]
fn a_file_that_came_to_a_deleted_path_after_the_crash_is_not_destroyed() {
    let run = Run::new(DELETIONS, Portable, |_| None);
    let dir = run.dir.path();
    rewind_checkpoint(dir);
    // Longer than the step of the kernel's clock for files.
    std::thread::sleep(Duration::from_millis(30));
    write_at(&dir.join("files/a"), "written since", 1);
    write_at(&dir.join("files/c"), "moved here since", -60);
    assert_eq!(restart(dir, Seam::default()).unwrap().len(), 2);
    assert_eq!(files(&dir.join("files"))["a"], "written since");
    assert_eq!(kept(dir, "displaced-4"), ["moved here since"]);
}

#[test]
fn a_file_that_came_to_a_committed_path_after_the_crash_is_kept_aside() {
    let script = &[Change::Put("a")];
    let rename = Run::new(script, Portable, |_| None).find((FileOp::Rename, "files"), 0);
    let run = Run::new(script, Portable, crash_at(rename));
    write_at(&run.dir.path().join("files/a"), "the operator's", 60);
    interrupt_recovery(run.dir.path(), |dir| {
        assert_eq!(audit(dir, script, &run.statuses), 1);
        assert_eq!(kept(dir, "displaced"), ["the operator's"]);
    });
}

#[test]
fn a_staged_file_that_is_shorter_than_its_line_says_is_never_placed() {
    let script = &[Change::Put("a"), Change::Put("a")];
    let rename = Run::new(script, Portable, |_| None).find((FileOp::Rename, "files"), 1);
    let run = Run::new(script, Portable, crash_at(rename));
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
        let start = || builder(dir.path(), Portable, Seam::default()).start(Paths);
        let server = start().unwrap();
        assert_eq!(Change::Put("a").send(0, server.local_addr()), 201);
        match is_emptied {
            true => fs::write(segment(dir.path()), "").unwrap(),
            false => fs::remove_file(segment(dir.path())).unwrap(),
        }
        server.shutdown(Duration::ZERO).unwrap();
        let server = start().unwrap();
        assert!(!server.notices().concat().contains("checkpoint"));
        assert_eq!(Change::Put("b").send(1, server.local_addr()), 201);
        assert_eq!(journal(dir.path())[0]["seq"], 2);
    }
}

/// The segment goes between the write of a line and its sync.
#[test]
fn a_line_whose_segment_is_archived_meanwhile_is_written_again() {
    let dir = scratch();
    let (path, syncs) = (dir.path().to_owned(), AtomicU8::new(0));
    let seam = Seam::new(move |step, area| {
        if (step, area) == (FileOp::Sync, "journal") && syncs.fetch_add(1, SeqCst) == 1 {
            fs::rename(segment(&path), path.join("archive")).unwrap();
        }
        None
    });
    let server = builder(dir.path(), Portable, seam).start(Paths).unwrap();
    for (number, name) in ["a", "b"].into_iter().enumerate() {
        assert_eq!(Change::Put(name).send(number, server.local_addr()), 201);
    }
    let archived = fs::read_to_string(dir.path().join("archive")).unwrap();
    assert_eq!(archived.lines().count(), 1);
    assert_eq!(journal(dir.path())[0]["files"][0]["path"], "b");
}

/// The folder goes while the journal is synced.
#[test]
fn a_file_lands_in_the_folder_that_has_its_name_after_the_sync() {
    for (folder, path) in [("files/day", "day/a"), ("files", "day/a"), ("files", "a")] {
        let dir = scratch();
        let (from, to) = (dir.path().join(folder), dir.path().join("batch"));
        let seam = Seam::new(move |step, area| {
            if (step, area) == (FileOp::Sync, "journal") {
                fs::rename(&from, &to).unwrap();
            }
            None
        });
        let server = builder(dir.path(), Portable, seam).start(Paths).unwrap();
        assert_eq!(Change::Put(path).send(0, server.local_addr()), 201);
        audit(dir.path(), &[Change::Put(path)], &[201]);
        assert!(files(&dir.path().join("batch")).is_empty());
    }
}

/// The segment is emptied between the look at it and the write.
#[test]
fn a_line_is_never_left_behind_the_zeros_of_an_emptied_segment() {
    let dir = scratch();
    let (path, writes) = (dir.path().to_owned(), AtomicU8::new(0));
    let seam = Seam::new(move |step, area| {
        if (step, area) == (FileOp::Write, "journal") && writes.fetch_add(1, SeqCst) == 1 {
            fs::write(segment(&path), "").unwrap();
        }
        None
    });
    let server = builder(dir.path(), Portable, seam).start(Paths).unwrap();
    for (number, name) in ["a", "b"].into_iter().enumerate() {
        assert_eq!(Change::Put(name).send(number, server.local_addr()), 201);
    }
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
    let run = Run::new(script, Portable, |_| None);
    let dir = run.dir.path();
    rewind_checkpoint(dir);
    let text = fs::read_to_string(segment(dir)).unwrap();
    fs::write(segment(dir), text.replace("\"seq\":3", "damaged")).unwrap();
    interrupt_recovery(dir, |dir| {
        assert_eq!(kept(dir, "displaced"), [contents(2, "a")])
    });
}

/// The form's first file is claimed just before its second rename fails.
#[test]
fn a_replaced_file_that_cannot_be_put_back_is_kept_aside() {
    let dir = scratch();
    let (path, renames) = (dir.path().to_owned(), AtomicU8::new(0));
    let seam = Seam::new(move |step, area| {
        let is_last =
            (step, area) == (FileOp::Rename, "files") && renames.fetch_add(1, SeqCst) == 2;
        is_last.then(|| {
            fs::rename(path.join("files/x"), path.join("batch")).unwrap();
            EIO
        })
    });
    let server = builder(dir.path(), Portable, seam).start(Paths).unwrap();
    assert_eq!(Change::Put("x/a").send(0, server.local_addr()), 201);
    assert_eq!(
        Change::Form(&["x/a", "b"]).send(1, server.local_addr()),
        500
    );
    assert_eq!(kept(dir.path(), "displaced"), [contents(0, "x/a")]);
}

#[test]
fn a_stop_writes_again_what_was_removed_from_an_idle_store() {
    let run = Run::new(&[Change::Put("a")], Portable, |_| None);
    let state = run.dir.path().join("state");
    let server = builder(run.dir.path(), Portable, Seam::default()).start(Paths);
    let before = files(&state);
    fs::remove_dir_all(&state).unwrap();
    server.unwrap().shutdown(Duration::ZERO).unwrap();
    assert_eq!(files(&state), before);
}
