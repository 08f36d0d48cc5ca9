//! The sequence for a file system on which a power cut can tear a change to names.

use std::fs;

use super::audit::{assert_nothing_staged, audit, files, journal};
use super::recovery::interrupt_recovery;
use super::rig::{
    Change, EIO, PLACING, Run, SCRIPT, contents, crash_at, fail_at, find, lose_name, restart,
    use_log,
};
use super::{commit, recovery, resumable};
use crate::Backend::Portable;
use crate::io::{FileOp, Log};

#[test]
fn a_file_keeps_its_staged_name_until_its_folder_is_synced_and_a_new_folder_comes_before_the_line()
{
    use FileOp::*;
    use_log(Log::Unknown);
    let run = Run::clean(&[Change::Put("x/a"), Change::Delete("x/a")]);
    let expected = [
        (Create, "staging"),
        (Write, "staging"),
        (Sync, "staging"),
        (MakeDir, "files"),
        (SyncDir, "files"),
        (Label, "staging"),
        (SyncDir, "staging"),
        (SyncDir, "files"),
        (SyncDir, "staging"),
        (Write, "journal"),
        (Sync, "journal"),
        (Link, "staging"),
        (Rename, "files"),
        (SyncDir, "files"),
        (Remove, "staging"),
        (Write, "journal"),
        (Sync, "journal"),
        (Remove, "files"),
        (SyncDir, "files"),
        (SyncDir, "staging"),
        (Create, "state"),
        (Write, "state"),
        (Sync, "state"),
        (Rename, "state"),
        (SyncDir, "state"),
        (Remove, "state"),
        (SyncDir, "state"),
        (Sync, "state"),
    ];
    assert_eq!(run.steps, expected);
}

#[test]
fn a_failure_at_any_step_leaves_each_request_entire_or_absent() {
    use_log(Log::Unknown);
    for failing in 0..Run::clean(SCRIPT).steps.len() {
        let run = Run::new(SCRIPT, Portable, fail_at(failing, EIO));
        let step = run.steps[failing];
        println!("{step:?}, step {failing}: {:?}", run.statuses);
        // Only after a folder's sync does a request stand that got a 5xx.
        let most = usize::from(step == (FileOp::SyncDir, "files"));
        assert!(audit(run.dir.path(), SCRIPT, &run.statuses) <= most);
        assert!(commit::recover(&run) <= most);
    }
}

#[test]
fn a_crash_at_any_step_of_a_commit_or_its_recovery_does_too() {
    use_log(Log::Unknown);
    recovery::recovery_from_any_crash_can_itself_fail_or_crash_at_any_step();
}

#[test]
fn a_request_is_taken_back_whole_whatever_interrupts_that() {
    use_log(Log::Unknown);
    commit::a_crash_or_a_second_failure_while_a_request_is_taken_back_leaves_it_entire_or_absent();
    recovery::a_request_that_cannot_be_placed_is_reverted_and_spares_the_files_it_would_replace();
}

#[test]
fn a_crash_at_any_step_takes_no_offset_back() {
    use_log(Log::Unknown);
    resumable::a_crash_at_any_step_takes_no_offset_back_and_leaves_one_line_for_each_upload();
}

#[test]
fn a_file_that_the_user_moved_is_told_from_one_whose_name_was_lost() {
    use_log(Log::Unknown);
    let script = &[Change::Form(&["moved", "lost", "there"])];
    let sync = find(&Run::clean(script).steps, PLACING, 2) + 1;
    let run = Run::new(script, Portable, crash_at(sync));
    let dir = run.dir.path();
    assert_eq!(files(&dir.join("staging")).len(), 3);
    fs::rename(dir.join("files/moved"), dir.join("batch")).unwrap();
    fs::remove_file(dir.join("files/lost")).unwrap();
    interrupt_recovery(dir, |dir| {
        assert!(files(&dir.join("files")).keys().eq(["lost", "there"]));
    });
}

#[test]
fn current_files_come_back_from_lost_and_found_and_no_others() {
    use_log(Log::Unknown);
    let run = Run::clean(SCRIPT);
    let dir = run.dir.path();
    // It has the size of a file that the user has taken, and is not that file.
    fs::write(dir.join("files/e"), contents(6, "e")).unwrap();
    for path in ["files/a", "files/x", "files/e", "files/f"] {
        lose_name(dir, path);
    }
    // Its line comes after that of the stray.
    let mut deletion = journal(dir).remove(4);
    (deletion["seq"], deletion["files"][0]["path"]) = (8.into(), "f".into());
    recovery::append(dir, &format!("{deletion}\n"));
    assert!(restart(dir)[0].starts_with("3 files were taken back from lost+found; 2 more"));
    let stored = files(&dir.join("files"));
    assert!(stored.keys().eq(["a", "d/i", "g", "h", "x/new/c", "x/y/b"]));
    assert_eq!(stored["a"], contents(3, "a"));
    assert!(files(&dir.join("lost+found")).keys().eq(["#2", "#3"]));
    assert_eq!(restart(dir), [""; 0]);
}

#[test]
fn a_lost_block_of_the_last_append_leaves_no_staged_file_behind() {
    use_log(Log::Unknown);
    let run = Run::clean(&[Change::Put("a")]);
    let dir = run.dir.path();
    recovery::append(dir, &("\0".repeat(4096) + "\"}\n{}\n"));
    fs::write(dir.join("staging/01UNCOMMITTED.0"), "bytes").unwrap();
    restart(dir);
    assert_nothing_staged(dir);
    assert!(
        files(&dir.join("state"))
            .keys()
            .eq(["checkpoint", "node", "torn-2"])
    );
}

#[test]
fn a_replacement_whose_staged_name_was_lost_after_its_line_is_put_in_place() {
    use_log(Log::Unknown);
    let script = &[Change::Put("a"), Change::Put("a")];
    let link = find(&Run::clean(script).steps, (FileOp::Link, "staging"), 1);
    let run = Run::new(script, Portable, crash_at(link));
    let dir = run.dir.path();
    let (staged, _) = files(&dir.join("staging")).pop_first().unwrap();
    lose_name(dir, &format!("staging/{staged}"));
    restart(dir);
    assert_eq!(files(&dir.join("files"))["a"], contents(1, "a"));
}

#[test]
fn a_lost_and_found_that_is_a_link_is_not_searched() {
    use_log(Log::Unknown);
    let run = Run::clean(&[Change::Put("a")]);
    let dir = run.dir.path();
    fs::create_dir(dir.join("taken")).unwrap();
    fs::rename(dir.join("files/a"), dir.join("taken/a")).unwrap();
    std::os::unix::fs::symlink("taken", dir.join("lost+found")).unwrap();
    restart(dir);
    assert!(files(&dir.join("taken")).keys().eq(["a"]));
}

#[test]
fn old_lines_that_show_in_a_new_block_are_not_repeated() {
    use_log(Log::Unknown);
    let run = Run::clean(&[Change::Put("a"), Change::Delete("a"), Change::Put("a")]);
    let dir = run.dir.path();
    let mut lines = journal(dir);
    let (deletion, mut last) = (lines.remove(1), lines.remove(1));
    (last["seq"], last["files"]) = (4.into(), Vec::<String>::new().into());
    recovery::append(dir, &format!("{last}\n{deletion}\n"));
    restart(dir);
    assert_eq!(journal(dir).len(), 4);
    assert!(files(&dir.join("files")).keys().eq(["a"]));
}
