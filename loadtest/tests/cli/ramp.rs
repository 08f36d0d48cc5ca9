//! `--ramp`. The servers give way at an upload's number, so the step that fails is certain.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::server::{Store, refusing, serve};
use crate::{Run, assert_says, command, load, load_as_text, load_with_page};

fn of_steps(run: &Run, key: &str) -> Value {
    let steps = run.json["ramp"]["steps"].as_array().unwrap();
    steps.iter().map(|step| step[key].clone()).collect()
}

#[test]
fn it_stops_at_the_first_step_that_misses_and_reports_the_one_before() {
    let url = refusing(|number| number == 20 || number >= 40);
    let flags = "-c 1 --ramp 16 -n 20 -s 1 --require failures<10%";
    let (run, page) = load_with_page(&url, flags, &[]);
    run.assert_succeeded(19);
    assert_eq!(of_steps(&run, "level"), json!([1, 2, 4]));
    assert_eq!(of_steps(&run, "failed"), json!([0, 1, 20]));
    assert_eq!(of_steps(&run, "held"), json!([true, true, false]));
    assert_eq!(run.json["ramp"]["most_held"], 2);
    assert_eq!(run.json["ramp"]["outcome"], "limit_found");
    assert_eq!(
        run.json["load"],
        "multipart POST, 1 file of 1 B, 2 connections"
    );
    let text = load_as_text(&url, flags, &[]).stdout;
    assert_says(&text, "4 0 B/s 0/s none 20 missed");
    assert_eq!(page.matches("<td>held</td>").count(), 2);
    for output in [text, page] {
        assert_says(&output, "The most that the server held is 2 connections.");
        assert_says(&output, "20 failed (HTTP 500 Internal Server Error)");
    }
}

#[test]
fn each_step_opens_its_connections_and_has_files_of_its_own() {
    let (sender, received) = mpsc::channel();
    let (store, all_five) = (Store::default(), std::sync::Barrier::new(5));
    let kept = store.clone();
    let url = serve(move |call| {
        let number: u64 = call.path["/files/".len()..].parse().unwrap();
        if call.method == "PUT" && number >= 10 {
            sender.send(call.connection).unwrap();
            all_five.wait();
        }
        store.handle(call)
    });
    let run = load(
        &(url + "{number}"),
        "-c 2 --ramp 5 --ramp-step 2 -n 5 -s 9 --mode raw --verify",
    );
    run.assert_succeeded(5);
    assert_eq!(of_steps(&run, "level"), json!([2, 4, 5]));
    assert_eq!(received.try_iter().collect::<BTreeSet<_>>().len(), 5);
    assert_eq!(kept.contents().len(), 15);
}

#[test]
fn it_says_when_the_first_step_fails_and_when_the_last_holds() {
    let url = refusing(|_| false);
    for (bound, code, levels, most, outcome, words) in [
        (
            "1ns",
            1,
            json!([100.0]),
            json!(null),
            "first_step_failed",
            "Even the first step, 100 due a second, failed",
        ),
        (
            "1h",
            0,
            json!([100.0, 200.0, 300.0]),
            json!(300.0),
            "last_step_held",
            "The last step, 300 due a second, still held",
        ),
    ] {
        let flags = format!("--rate 100 --ramp 300 -z 50ms -s 1 --require p99<{bound}");
        let run = load(&url, &flags);
        assert_eq!((run.code, of_steps(&run, "level")), (Some(code), levels));
        assert_eq!(run.json["succeeded"], if code == 0 { 15 } else { 5 });
        assert_eq!(run.json["ramp"]["raises"], "rate");
        assert_eq!(run.json["ramp"]["most_held"], most);
        assert_eq!(run.json["ramp"]["outcome"], outcome);
        assert_says(&load_as_text(&url, &flags, &[]).stdout, words);
    }
}

#[test]
fn it_says_when_its_own_connections_were_the_limit() {
    // All uploads of a step are due at once, and queue for the one connection.
    let url = serve(|call| {
        call.body()?;
        std::thread::sleep(Duration::from_millis(10));
        call.reply(if call.path.ends_with("/39") { 500 } else { 201 }, "", b"")
    }) + "{number}";
    let flags = "-c 1 --rate 1e6 --ramp 4e6 -n 20 -s 1";
    let run = load(&url, flags);
    assert_eq!(run.json["ramp"]["outcome"], "client_limited");
    assert_eq!(of_steps(&run, "client_limit")[1], "connections");
    assert_says(
        &load_as_text(&url, flags, &[]).stdout,
        "the load tester itself may have been the limit",
    );
}

#[test]
fn a_file_lost_at_any_step_fails_the_ramp() {
    let store = Store::default();
    let url = serve(
        move |call| match (call.method.as_str(), call.path.as_str()) {
            ("GET", "/files/3") => call.reply(404, "", b""),
            _ => store.handle(call),
        },
    );
    let run = load(
        &(url + "{number}"),
        "-c 1 --ramp 2 -n 2 -s 9 --mode raw --verify",
    );
    assert_eq!(
        (run.code, of_steps(&run, "held")),
        (Some(1), json!([true, false]))
    );
}

#[test]
fn an_interrupted_ramp_keeps_the_steps_so_far() {
    let (sender, in_second_step) = mpsc::channel();
    let url = serve(move |call| {
        call.body()?;
        if call.path.ends_with("/4") {
            sender.send(()).unwrap();
            return Ok(());
        }
        call.reply(201, "", b"")
    });
    let mut command = command(&(url + "{number}"), "-c 1 --ramp 4 -n 4 -s 1 --json", &[]);
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    in_second_step.recv().unwrap();
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let run = Run::from(child.wait_with_output().unwrap());
    assert_eq!(
        (run.code, of_steps(&run, "held")),
        (Some(130), json!([true, false]))
    );
    assert_eq!(run.json["ramp"]["outcome"], "interrupted");
}

#[test]
fn a_ramp_that_makes_no_sense_does_not_start() {
    let store = Store::default();
    let url = store.serve();
    for (flags, message) in [
        ("--ramp 8", "above its first step, -c 8"),
        ("--ramp 10.5", "whole"),
        ("--ramp 64 -n 10", "-n is for each step"),
        ("--ramp 900 --ramp-step 1", "at most 200 steps"),
        ("--ramp 16 --ramp-step 0", "expected connections"),
        ("--ramp-step 2", "--ramp <TOP>"),
    ] {
        load(&url, flags).assert_did_not_start(message);
    }
    assert!(store.contents().is_empty());
}
