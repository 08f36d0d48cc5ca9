//! Webhooks: their order, their retries, and what is set aside.

pub(crate) mod application;
mod threads;

use std::fs;

use forebay_tests::{Form, Server, TIMES, eventually, scratch, walk};
use rustix::process::Signal;

use application::{Application, Call, HANG_UP, SILENCE, WAIT_DATE, WAIT_SECONDS};

const LAG: &str = r#"follower_lag_events{follower="webhook"}"#;
const QUICK: &str = "retry_pause=5ms,longest_retry_pause=50ms,upkeep_interval=20ms";

fn upload(server: &Server, paths: impl IntoIterator<Item = impl ToString>) {
    for path in paths {
        assert!(server.put(&path.to_string(), b"x").status < 300);
    }
}

#[track_caller]
fn catch_up(server: &Server) {
    eventually("the webhook caught up", || server.metric(LAG) == 0);
}

fn refused(server: &Server) -> Vec<String> {
    walk(&server.dir.join("state/webhook-refused"))
}

#[test]
fn each_event_is_posted_in_order_as_its_journal_line() {
    let application = Application::start(|_| 204);
    let server = Server::with_times(QUICK, &["--webhook", &application.url()]);
    let form = Form::new().file("é.txt", b"1").file("b", b"2").end();
    server.post(&form).expect(201);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| upload(&server, 0..25));
        }
    });
    server.request("DELETE /files/7", &[], b"").expect(200);
    catch_up(&server);
    let calls = application.calls();
    let events: Vec<_> = calls.iter().map(|call| call.event.clone()).collect();
    assert!(events.len() == 102 && events == server.journal());
    for Call { headers, event, .. } in calls {
        assert_eq!(headers["webhook-id"], event["id"]);
        assert_eq!(headers["content-type"], "application/json");
        assert!(!headers.contains_key("webhook-signature"));
    }
}

#[test]
fn no_kind_of_outage_sets_an_event_aside_or_changes_the_order() {
    std::thread::scope(|scope| {
        for status in [HANG_UP, SILENCE, 307, 429, 502, 503] {
            scope.spawn(move || {
                let application = Application::start(move |_| status);
                let url = application.url();
                let timeout = if status == SILENCE { "1s" } else { "1h" };
                let flags = [
                    "--webhook",
                    &url,
                    "--webhook-refusals=1",
                    "--webhook-timeout",
                    timeout,
                ];
                let server = Server::with_times(QUICK, &flags);
                upload(&server, 0..3);
                let calls = application.wait_for_calls(3);
                assert!(
                    calls
                        .iter()
                        .all(|call| call.seq() == 1 && call.target == "/hook")
                );
                assert_eq!(server.metric(LAG), 3);
                assert!(server.metric(r#"follower_failures_total{follower="webhook"}"#) >= 2);
                application.answer(|_| 200);
                catch_up(&server);
                let mut taken = application.taken();
                if status == SILENCE {
                    // On a busy machine an answer can miss the short timeout too.
                    taken.dedup();
                }
                assert_eq!((taken, refused(&server)), (vec![1, 2, 3], vec![]));
            });
        }
    });
}

#[test]
fn an_endpoint_that_is_gone_is_sent_nothing_more_and_its_events_wait_for_a_restart() {
    let (application, dir) = (Application::start(|_| 410), scratch());
    let start = || {
        let flags = ["--webhook", &application.url(), "--webhook-refusals=1"];
        let mut command = Server::command(&[], dir.path(), &flags);
        // A retry would come at once.
        command.env(TIMES, "retry_pause=0s,longest_retry_pause=0s");
        Server::spawn(command, dir.path())
    };
    let mut server = start();
    upload(&server, [0]);
    eventually("it was disabled", || server.metric("webhook_disabled") == 1);
    eventually("it was logged", || {
        server.output().contains("until the server is restarted")
    });
    application.answer(|_| 204);
    upload(&server, 1..20);
    assert_eq!((server.metric(LAG), refused(&server)), (20, vec![]));
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    assert_eq!(application.calls().len(), 1);

    let server = start();
    catch_up(&server);
    assert_eq!(application.taken(), Vec::from_iter(1..=20));
    assert_eq!(server.metric("webhook_disabled"), 0);
}

#[test]
fn an_application_that_fails_on_every_event_has_none_set_aside() {
    let application = Application::start(|_| 500);
    let server = Server::with_times(
        QUICK,
        &["--webhook", &application.url(), "--webhook-refusals=1"],
    );
    upload(&server, ["a", "b", "a"]);
    let calls = application.wait_for_calls(6);
    // The third would overtake a change to its own path.
    assert!(calls.iter().all(|call| call.seq() < 3));
    application.answer(|_| 200);
    catch_up(&server);
    assert!(application.taken().ends_with(&[1, 2, 3]) && refused(&server).is_empty());
}

#[test]
fn a_refused_event_is_set_aside_and_can_be_replayed() {
    for status in [422, 500] {
        let application = Application::start(move |seq| if seq < 3 { status } else { 200 });
        let server = Server::with_times(
            QUICK,
            &["--webhook", &application.url(), "--webhook-refusals=2"],
        );
        upload(&server, 0..4);
        catch_up(&server);
        assert!(application.taken().ends_with(&[3, 4]));
        assert_eq!(server.metric("webhook_refused_events"), 2);
        let names = refused(&server);
        eventually("it was logged", || server.output().contains(&names[0]));
        let replay = |name: &str| {
            let at = |folder| server.dir.join(folder).join(name);
            fs::rename(at("state/webhook-refused"), at("state/webhook-replay")).unwrap();
        };

        replay(&names[0]);
        eventually("it was refused again", || refused(&server) == names);
        // The letters keep their order through an outage.
        application.answer(|_| 503);
        let before = application.calls().len();
        names.iter().for_each(|name| replay(name));
        let calls = application.wait_for_calls(before + 3);
        assert!(calls[before..].iter().all(|call| call.seq() == 1));
        application.answer(|_| 200);
        eventually("both were taken", || application.taken().ends_with(&[1, 2]));
        assert_eq!(
            application.calls().pop().unwrap().event,
            server.journal()[1]
        );
        eventually("none is left", || {
            walk(&server.dir.join("state/webhook-replay")).is_empty()
                && server.metric("webhook_refused_events") == 0
        });
    }
}

#[test]
fn delivery_resumes_after_a_kill_and_repeats_nothing_after_a_stop() {
    let (application, dir) = (
        Application::start(|seq| if seq < 4 { 200 } else { 503 }),
        scratch(),
    );
    upload(&Server::start_in(dir.path(), &[]), 0..2);
    let start = || Server::start_in(dir.path(), &["--webhook", &application.url()]);
    let mut server = start();
    upload(&server, 2..6);
    eventually("three were confirmed", || server.metric(LAG) == 3);
    server.kill();
    application.answer(|_| 200);
    let mut server = start();
    catch_up(&server);
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    let server = start();
    upload(&server, [6]);
    catch_up(&server);
    assert_eq!(application.taken(), [1, 2, 3, 4, 5, 6, 7]);
}

#[test]
fn the_urls_secrets_reach_the_application_and_neither_a_proxy_nor_the_log() {
    let (application, proxy) = (Application::start(|_| HANG_UP), Application::start(|_| 200));
    let url = format!("http://user:hush1@{}/hush2?key=hush3", application.address);
    let dir = scratch();
    let mut command = Server::command(&[], dir.path(), &["--webhook", &url]);
    command.env_remove("NO_PROXY").env_remove("no_proxy");
    command.env("HTTP_PROXY", format!("http://{}", proxy.address));
    let server = Server::spawn(command, dir.path());
    upload(&server, [0]);
    let call = &application.wait_for_calls(1)[0];
    assert_eq!(call.target, "/hush2?key=hush3");
    assert_eq!(call.headers["authorization"], "Basic dXNlcjpodXNoMQ==");
    eventually("it was logged", || {
        server.output().contains("cannot deliver")
    });
    assert!(!server.output().contains("hush") && proxy.calls().is_empty());
}

#[test]
fn the_journal_ages_out_only_behind_the_webhook() {
    let application = Application::start(|_| 503);
    // With the usual pauses, three calls outlast the retention.
    let server = Server::start(&["--webhook", &application.url(), "--journal-retention=100ms"]);
    upload(&server, 0..3);
    let segments = || walk(&server.dir.join("journal"));
    eventually("the idle segment ended", || {
        segments().last().unwrap().ends_with("04.jsonl")
    });
    application.wait_for_calls(3);
    assert_eq!(server.journal().len(), 3);
    application.answer(|_| 200);
    eventually("it was dropped", || segments().len() == 1);
    assert_eq!(
        (application.taken(), server.files().len()),
        (vec![1, 2, 3], 3)
    );
}

#[test]
fn events_go_on_after_the_journal_is_archived_and_those_that_were_lost_with_it_are_reported() {
    let application = Application::start(|_| 204);
    let server = Server::with_times(QUICK, &["--webhook", &application.url()]);
    let archive = || {
        let journal = server.dir.join("journal");
        let mut segments = walk(&journal);
        segments.retain(|name| name.ends_with(".jsonl"));
        for name in segments {
            fs::copy(journal.join(&name), server.dir.join(&name)).unwrap();
            fs::remove_file(journal.join(name)).unwrap();
        }
    };
    // First with no line in it, and then with one.
    for number in 1..=2 {
        archive();
        upload(&server, [number]);
        assert_eq!(server.journal()[0]["seq"], number);
        application.wait_for_calls(number);
    }
    eventually("it was logged", || {
        server.output().contains("event 2 begins a new segment")
    });
    assert!(!server.output().contains("gap"));

    application.answer(|_| 503);
    upload(&server, [3]);
    application.wait_for_calls(3);
    for numbers in [4..6, 6..7] {
        archive();
        upload(&server, numbers);
    }
    application.answer(|_| 204);
    catch_up(&server);
    assert_eq!(application.taken(), [1, 2, 3, 6]);
    eventually("the gap was logged", || {
        server.output().contains("gap in seq: events 4 to 5 ")
    });
}

#[test]
fn nothing_is_sent_before_the_time_that_the_application_asks_for() {
    let mut answers = [WAIT_SECONDS, WAIT_DATE].into_iter();
    let application = Application::start(move |_| answers.next().unwrap_or(204));
    let server = Server::with_times(QUICK, &["--webhook", &application.url()]);
    upload(&server, [1]);
    let time = |call: &Call| call.headers["webhook-timestamp"].parse::<u64>().unwrap();
    let times: Vec<_> = application.wait_for_calls(3).iter().map(time).collect();
    assert!(
        times.windows(2).all(|pair| pair[1] >= pair[0] + 2),
        "{times:?}"
    );
}
