//! When uploads start and stop. Times are only ever bounded from below, which a slow machine keeps.

use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::server::{Store, serve};
use crate::{Run, command, load};

fn slow_server(delay: Duration) -> String {
    serve(move |call| {
        call.body()?;
        std::thread::sleep(delay);
        call.reply(201, "", b"")
    })
}

fn number(run: &Run, pointer: &str) -> f64 {
    run.json.pointer(pointer).unwrap().as_f64().unwrap()
}

#[test]
fn a_fixed_rate_spreads_exactly_the_uploads_that_are_due() {
    let run = load(&Store::default().serve(), "--rate 40 -z 500ms -s 10");
    run.assert_succeeded(20);
    assert!(number(&run, "/seconds") >= 19.0 / 40.0);
}

#[test]
fn latency_at_a_fixed_rate_includes_the_wait_for_a_free_connection() {
    let run = load(
        &slow_server(Duration::from_millis(50)),
        "--rate 1000 -n 10 -c 1 -s 10",
    );
    run.assert_succeeded(10);
    // The last was due after 9 ms and can't have ended before 500 ms.
    assert!(number(&run, "/latency_ms/max") >= 490.0);
    assert!(number(&run, "/reply_wait_ms/max") >= 40.0);
    assert!(number(&run, "/reply_wait_ms/mean") < number(&run, "/latency_ms/mean"));
}

#[test]
fn uploads_that_were_due_but_never_finished_are_failures() {
    let url = slow_server(Duration::from_secs(3600));
    load(&url, "--rate 100 -z 100ms --grace 100ms -c 2 -s 10")
        .assert_failed(10, "unfinished when --grace ran out");
}

#[test]
fn a_duration_ends_the_run_with_every_upload_accounted_for() {
    let store = Store::default();
    let run = load(&store.serve(), "-z 300ms -c 2 -s 10");
    run.assert_succeeded(store.contents().len() as u64);
    assert!(number(&run, "/seconds") >= 0.3);
}

#[test]
fn a_bandwidth_cap_slows_each_upload() {
    let run = load(
        &Store::default().serve(),
        "--bandwidth 100KB -s 30KB -n 4 -c 2 --verify",
    );
    run.assert_succeeded(4);
    assert!(number(&run, "/latency_ms/min") >= 299.0);
}

#[test]
fn an_interrupted_run_still_reports() {
    let (sender, received) = mpsc::channel();
    let url = serve(move |call| {
        call.body()?;
        sender.send(()).unwrap();
        call.reply(201, "", b"")
    });
    let child = command(&url, "-z 1h -c 1 -s 10 --json", &[])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    received.iter().nth(2).unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let run = Run::from(child.wait_with_output().unwrap());
    assert_eq!(
        (run.code, &run.json["interrupted"]),
        (Some(130), &true.into())
    );
    assert!(number(&run, "/succeeded") >= 2.0);
}
