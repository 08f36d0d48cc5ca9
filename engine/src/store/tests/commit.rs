//! A fault at each step of a request's way to the store.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_channel::bounded;

use super::audit::{assert_nothing_staged, assert_whole, audit, journal, segments, tree};
use super::rig::{
    Change, EIO, JOURNAL_SYNC, PLACING, Paths, Run, SCRIPT, backends, builder, crash_at, fail_at,
    find, restart, scratch, send_all, start, status, use_log,
};
use crate::io::{Fault, FileOp, Log, Seam};
use crate::{Backend, RawPath};

/// Recovers a store, and audits it.
pub(super) fn recover(run: &Run) -> usize {
    let dir = run.dir.path();
    assert_whole(dir, run.script);
    assert_eq!(restart(dir), [""; 0]);
    assert_nothing_staged(dir);
    assert_eq!(crate::verify(dir).unwrap().differences, []);
    audit(dir, run.script, &run.statuses)
}

/// A file system that orders its metadata would hide a missing sync from the power-cut tests.
#[test]
fn each_step_is_durable_before_the_one_that_relies_on_it() {
    for backend in backends() {
        let run = Run::new(&[Change::Put("x/a")], backend, |_| None);
        let expected = [
            (FileOp::Create, "staging"),
            (FileOp::Write, "staging"),
            (FileOp::Sync, "staging"),
            (FileOp::MakeDir, "files"),
            (FileOp::Label, "staging"),
            (FileOp::SyncDir, "staging"),
            (FileOp::Write, "journal"),
            (FileOp::Sync, "journal"),
            (FileOp::Rename, "files"),
            (FileOp::SyncDir, "files"),
            (FileOp::SyncDir, "files"),
            (FileOp::SyncDir, "staging"),
            (FileOp::Remove, "state"),
            (FileOp::Create, "state"),
            (FileOp::Write, "state"),
            (FileOp::Sync, "state"),
            (FileOp::Rename, "state"),
            (FileOp::SyncDir, "state"),
        ];
        assert_eq!(run.steps, expected);
    }
}

#[test]
fn on_an_ordered_log_a_file_is_written_out_before_its_line_and_a_failure_of_that_is_final() {
    use_log(Log::Ordered);
    for backend in backends() {
        for script in [&[Change::Put("a")], &[Change::Put("large")]] {
            let mut run = Run::new(script, backend, |_| None);
            let failing = find(&run.steps, (FileOp::WriteOut, "staging"), 0);
            run.steps.dedup();
            let expected = [
                (FileOp::Create, "staging"),
                (FileOp::Write, "staging"),
                (FileOp::WriteOut, "staging"),
                (FileOp::Label, "staging"),
                (FileOp::Write, "journal"),
                (FileOp::Sync, "journal"),
                (FileOp::Rename, "files"),
            ];
            assert_eq!(run.steps[..expected.len()], expected);

            // How many writes a large file takes depends on how it arrives.
            if script[0].paths() == ["a"] {
                let run = Run::new(script, backend, fail_at(failing, EIO));
                assert_eq!((run.statuses[0], recover(&run)), (500, 0));
            }
        }
    }
}

#[test]
fn on_a_sequential_log_one_file_is_synced_for_all_before_their_line() {
    use_log(Log::Sequential);
    let mut steps = Run::clean(&[Change::Form(&["a", "b", "c"])]).steps;
    steps.truncate(find(&steps, JOURNAL_SYNC, 0));
    let count = |wanted| steps.iter().filter(|(step, _)| *step == wanted).count();
    assert_eq!([FileOp::WriteOut, FileOp::Sync].map(count), [3, 1]);
    assert!(steps.ends_with(&[(FileOp::Sync, "staging"), (FileOp::Write, "journal")]));
}

#[test]
fn a_failure_at_any_step_costs_one_request_at_most_and_leaves_nothing_of_it() {
    for backend in backends() {
        let clean = Run::new(SCRIPT, backend, |_| None);
        assert_eq!(clean.statuses, [201, 201, 200, 200, 200, 201, 201]);
        assert_eq!(segments(clean.dir.path()).len(), 2);
        for failing in 0..clean.steps.len() {
            let (errno, code) = [(libc::EIO, 500), (libc::ENOSPC, 507)][failing % 2];
            for (errno, code) in [(errno, code), (libc::EMFILE, 503)] {
                let run = Run::new(SCRIPT, backend, fail_at(failing, Fault::Fail(errno)));
                let (dir, step) = (run.dir.path(), run.steps[failing]);
                println!("{backend}: {step:?}, step {failing}: {:?}", run.statuses);
                let failures: Vec<_> = run.statuses.iter().filter(|&&own| own >= 500).collect();
                match step {
                    (FileOp::Remove, "staging") | (_, "state") => assert!(failures.is_empty()),
                    (FileOp::SyncDir, _) => assert!(failures.is_empty() || failures == [&code]),
                    _ => assert_eq!(failures, [&code]),
                }
                assert_eq!(audit(dir, SCRIPT, &run.statuses), 0);
                if step != (FileOp::Remove, "staging") {
                    assert_nothing_staged(dir);
                }
                let all = tree(&dir.join("files"));
                for (folder, _) in all.iter().filter(|(_, text)| text.is_none()) {
                    let inside = format!("{folder}/");
                    assert!(all.keys().any(|path| path.starts_with(&inside)), "{folder}");
                }
                assert_eq!(recover(&run), 0);
            }
        }
    }
}

#[test]
fn a_crash_at_any_step_leaves_each_request_entire_or_absent() {
    for backend in backends() {
        let mut completed = 0;
        for first in 0..Run::new(SCRIPT, backend, |_| None).steps.len() {
            println!("{backend}: crash at step {first}");
            completed += recover(&Run::new(SCRIPT, backend, crash_at(first)));
        }
        assert!(completed > 0, "no crash fell between commit and reply");
    }
}

#[test]
pub(super) fn a_crash_or_a_second_failure_while_a_request_is_taken_back_leaves_it_entire_or_absent()
{
    let script = &SCRIPT[..4];
    let clean = Run::clean(script);
    // The form's sync of the journal, and its last rename.
    let firsts = [(JOURNAL_SYNC, 2), (PLACING, 5)];
    for failing in firsts.map(|(step, nth)| find(&clean.steps, step, nth)) {
        let once = fail_at(failing, EIO);
        for second in failing + 1..Run::new(script, Backend::Portable, once).steps.len() {
            println!("failure at step {failing}, then at {second}");
            let crash = move |step| once(step).or(crash_at(second)(step));
            recover(&Run::new(script, Backend::Portable, crash));
            let twice = move |step| once(step).or((step == second).then_some(EIO));
            let run = Run::new(script, Backend::Portable, twice);
            // A later request stands, though it got a 5xx, if its reply waited for that sync.
            let may_stand = run.steps[second] == (FileOp::SyncDir, "files");
            assert!(recover(&run) <= usize::from(may_stand));
        }
    }
}

#[test]
fn a_failed_rename_is_cancelled_by_a_reverted_event_and_replaced_files_come_back() {
    let script = &SCRIPT[..3];
    for backend in backends() {
        let failing = find(&Run::new(script, backend, |_| None).steps, PLACING, 5);
        let run = Run::new(script, backend, fail_at(failing, EIO));
        assert_eq!(run.statuses, [201, 201, 500]);
        let events = journal(run.dir.path());
        assert_eq!(events[3]["event"], "reverted");
        assert_eq!(events[3]["id"], events[2]["id"]);
        assert_eq!(recover(&run), 0);
    }
}

#[test]
fn lines_after_a_failed_sync_go_to_a_new_segment() {
    let script = &[Change::Put("a"), Change::Put("b"), Change::Put("c")];
    let failing = find(&Run::clean(script).steps, JOURNAL_SYNC, 1);
    let run = Run::new(script, Backend::Portable, fail_at(failing, EIO));
    assert_eq!(run.statuses, [201, 500, 201]);
    assert_eq!(segments(run.dir.path()).len(), 2);
    assert_eq!(recover(&run), 0);
}

#[test]
fn the_checkpoint_stays_put_after_a_folder_failed_to_sync() {
    let script = &SCRIPT[..3];
    let rename = find(&Run::clean(script).steps, PLACING, 5);
    let once = fail_at(rename, EIO);
    let undone = Run::new(script, Backend::Portable, once);
    let sync = find(&undone.steps, (FileOp::SyncDir, "files"), 0);
    let plan = move |step| once(step).or((step == sync).then_some(EIO));
    let run = Run::new(script, Backend::Portable, plan);
    assert!(run.steps.iter().all(|&(_, area)| area != "state"));
    assert_eq!(recover(&run), 0);
}

#[test]
fn a_crash_in_the_middle_of_a_line_leaves_a_journal_of_whole_lines() {
    let clean = Run::clean(SCRIPT);
    for nth in 0..SCRIPT.len() {
        let write = find(&clean.steps, (FileOp::Write, "journal"), nth);
        let plan =
            move |step| crash_at(write + 1)(step).or((step == write).then_some(Fault::Short));
        assert_eq!(recover(&Run::new(SCRIPT, Backend::Portable, plan)), 0);
    }
}

#[test]
fn short_writes_are_carried_on_to_the_end_on_each_path() {
    let script = [Change::Put("large"), Change::Form(&["a", "x/large"])];
    for backend in backends() {
        for raw_path in [RawPath::Buffers, RawPath::Splice] {
            // On a real disk, for the direct writes.
            let dir = tempfile::tempdir().unwrap();
            let server = builder(dir.path(), backend, Seam::new(|_, _| Some(Fault::Short)))
                .raw_path(raw_path)
                .start(Paths)
                .unwrap();
            let statuses = send_all(&server, &script);
            assert_eq!(statuses, [201, 201]);
            audit(dir.path(), &script, &statuses);
        }
    }
}

/// The form's last rename waits until the next request's line is being synced, and then fails.
#[test]
fn a_group_that_fails_while_the_next_is_committed_is_taken_back_unseen() {
    let script = &[
        Change::Form(&["a", "b"]),
        Change::Put("c"),
        Change::Put("a"),
    ];
    let (dir, renames, syncs) = (scratch(), AtomicUsize::new(0), AtomicUsize::new(0));
    let ((reached, is_reached), (go, may_go)) = (bounded(1), bounded(1));
    let seam = Seam::new(move |step, area| match (step, area) {
        (FileOp::Rename, "files") if renames.fetch_add(1, SeqCst) == 1 => {
            reached.send(()).unwrap();
            // A checkpoint that falls due meanwhile waits for this rename.
            let _ = may_go.recv_timeout(Duration::from_secs(5));
            Some(EIO)
        }
        (FileOp::Sync, "journal") if syncs.fetch_add(1, SeqCst) == 1 => go.send(()).ok().and(None),
        _ => None,
    });
    let server = start(dir.path(), seam);
    let follower = server.follow("test").unwrap();
    let form = script[0].begin(0, &server);
    is_reached.recv().unwrap();
    let later = [1, 2].map(|number| script[number].send(number, &server));
    let statuses = [status(form), later[0], later[1]];
    assert_eq!(statuses, [500, 201, 201]);
    assert_eq!(audit(dir.path(), script, &statuses), 0);
    let seen = std::iter::from_fn(|| follower.next(Duration::ZERO).unwrap());
    let paths = seen.map(|event| event.files[0].path.to_string());
    assert_eq!(paths.collect::<Vec<_>>(), ["c", "a"]);
}
