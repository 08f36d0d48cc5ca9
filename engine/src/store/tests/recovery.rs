//! Recovery: interrupted, obstructed, and from a checkpoint.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::audit::{assert_nothing_staged, assert_whole, audit, journal, kept, segments, tree};
use super::rig::{
    Change, EIO, PLACING, Run, SCRIPT, contents, crash_at, fail_at, find, restart, scratch,
    try_restart,
};
use crate::Backend::Portable;

/// Files keep their times, and those that are hard links to each other stay so.
fn copy(from: &Path, to: &Path) {
    let mut copies = HashMap::new();
    for (path, text) in tree(from) {
        let metadata = from.join(&path).metadata().unwrap();
        let (inode, target) = (metadata.ino(), to.join(&path));
        match (text, copies.get(&inode)) {
            (None, _) => fs::create_dir(&target),
            (Some(_), Some(first)) => fs::hard_link(first, &target),
            (Some(text), None) => fs::write(&target, text),
        }
        .unwrap();
        let copy = fs::File::open(&target).unwrap();
        copy.set_modified(metadata.modified().unwrap()).unwrap();
        copies.insert(inode, target);
    }
}

/// Interrupts the recovery of a copy of `dir` at each step, recovers it again, and checks it.
pub(super) fn interrupt_recovery(dir: &Path, check: impl Fn(&Path)) {
    for first in 0.. {
        for lasting in [false, true] {
            let again = scratch();
            copy(dir, again.path());
            let plan = move |step| (step == first || lasting && step > first).then_some(EIO);
            let (_, steps) = try_restart(again.path(), plan);
            println!("recovery failed at {:?}", steps.get(first));
            restart(again.path());
            assert_nothing_staged(again.path());
            check(again.path());
            match steps.len().checked_sub(first + 1) {
                None => return,
                // Nothing followed the failure, so a crash there would be the same.
                Some(0) => break,
                Some(_) => {}
            }
        }
    }
}

pub(super) fn append(dir: &Path, text: &str) {
    let newest = segments(dir).pop().unwrap();
    let mut file = fs::File::options().append(true).open(newest).unwrap();
    file.write_all(text.as_bytes()).unwrap();
}

#[test]
pub(super) fn recovery_from_any_crash_can_itself_fail_or_crash_at_any_step() {
    for first in 0..Run::clean(SCRIPT).steps.len() {
        let run = Run::new(SCRIPT, Portable, crash_at(first));
        interrupt_recovery(run.dir.path(), |dir| {
            audit(dir, SCRIPT, &run.statuses);
        });
    }
}

#[test]
pub(super) fn a_request_that_cannot_be_placed_is_reverted_and_spares_the_files_it_would_replace() {
    let script = &SCRIPT[..3];
    // Before each of the form's renames.
    for nth in 2..6 {
        let run = Run::crashed(script, nth);
        fs::create_dir(run.dir.path().join("files/d")).unwrap();
        interrupt_recovery(run.dir.path(), |dir| {
            assert_eq!(audit(dir, script, &run.statuses), 0);
            let sent = script[2].paths().iter().map(|path| contents(2, path));
            assert_eq!(kept(dir, "unplaced-"), Vec::from_iter(sent));
        });
        let notices = restart(run.dir.path());
        assert!(notices[0].contains("is reverted"), "{notices:?}");
    }
}

#[test]
fn renames_that_a_power_cut_undid_are_made_again_and_the_last_event_of_a_path_wins() {
    let run = Run::rewound(SCRIPT);
    let dir = run.dir.path();
    fs::remove_dir_all(dir.join("files")).unwrap();
    for (number, event) in journal(dir).iter().enumerate() {
        let id = event["id"].as_str().unwrap();
        if event["event"] == "stored" {
            for (index, path) in SCRIPT[number].paths().iter().enumerate() {
                let staged = dir.join(format!("staging/{id}.{index}"));
                fs::write(staged, contents(number, path)).unwrap();
            }
        }
    }
    interrupt_recovery(dir, |dir| assert_eq!(audit(dir, SCRIPT, &run.statuses), 0));
}

#[test]
fn a_torn_tail_is_cut_and_whole_lines_after_a_hole_are_kept_aside() {
    for tail in ["{\"event\":\"sto", "\0\0\0\0", "\0\0\0\"}\n{}\n"] {
        let run = Run::clean(SCRIPT);
        append(run.dir.path(), tail);
        interrupt_recovery(run.dir.path(), |dir| {
            assert_eq!(audit(dir, SCRIPT, &run.statuses), 0);
            let kept = fs::read_to_string(dir.join("state/torn-8")).ok();
            assert_eq!(kept.as_deref(), tail.contains('\n').then_some(tail));
        });
    }
}

#[test]
fn a_start_reads_nothing_before_the_checkpoint() {
    let run = Run::clean(SCRIPT);
    let dir = run.dir.path();
    for segment in segments(dir) {
        let len = segment.metadata().unwrap().len() as usize;
        fs::write(segment, "\n".repeat(len)).unwrap();
    }
    assert_eq!(restart(dir), [""; 0]);
    fs::remove_file(dir.join("state/checkpoint")).unwrap();
    assert!(restart(dir)[1].contains("damaged line"));
    assert_whole(dir, SCRIPT);
}

#[test]
fn a_checkpoint_that_is_unreadable_or_ahead_of_the_journal_is_passed_over() {
    for checkpoint in ["", "{\"segment\":1,\"offset\":999999,\"seq\":500}"] {
        let script = &[Change::Put("a")];
        let run = Run::crashed(script, 0);
        fs::write(run.dir.path().join("state/checkpoint"), checkpoint).unwrap();
        restart(run.dir.path());
        assert_eq!(audit(run.dir.path(), script, &run.statuses), 1);
    }
}

#[test]
fn a_file_that_the_user_moved_away_is_not_missed() {
    let run = Run::rewound(SCRIPT);
    let dir = run.dir.path();
    fs::remove_dir_all(dir.join("files/x")).unwrap();
    let before = (tree(&dir.join("files")), journal(dir));
    assert_eq!(restart(dir), [""; 0]);
    assert_eq!((tree(&dir.join("files")), journal(dir)), before);
}

#[test]
fn a_reverted_event_does_not_cancel_a_later_one_with_its_id() {
    let script = &[Change::Put("a")];
    let rename = find(&Run::clean(script).steps, PLACING, 0);
    let run = Run::new(script, Portable, fail_at(rename, EIO));
    let dir = run.dir.path();
    let mut again = journal(dir).remove(0);
    again["seq"] = 3.into();
    append(dir, &format!("{again}\n"));
    let staged = format!("staging/{}.0", again["id"].as_str().unwrap());
    fs::write(dir.join(staged), contents(0, "a")).unwrap();
    fs::remove_file(dir.join("state/checkpoint")).unwrap();
    restart(dir);
    assert_eq!(audit(dir, script, &[201]), 0);
    assert_eq!(crate::verify(dir).unwrap().intact, 1);
}
