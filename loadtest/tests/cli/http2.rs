//! `--http2` and `--streams`.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{self, Receiver};

use h2::Reason;
use tempfile::NamedTempFile;
use tokio::sync::Barrier;

use crate::http2_server::{Ending, Options, serve};
use crate::server::Store;
use crate::tls::certified;
use crate::{load, load_with};

/// Tells which connection each request came on.
fn store(options: Options) -> (String, Receiver<usize>) {
    let (sender, connections) = mpsc::channel();
    let store = Store::default();
    let url = serve(options, async move |mut call| {
        sender.send(call.connection).unwrap();
        call.store_in(&store).await
    });
    (url, connections)
}

fn distinct(connections: &Receiver<usize>) -> usize {
    connections.try_iter().collect::<BTreeSet<_>>().len()
}

fn tls_offering(protocols: &[&str]) -> Options {
    let (mut config, _) = certified("127.0.0.1", true);
    config.alpn_protocols = protocols
        .iter()
        .map(|name| name.as_bytes().into())
        .collect();
    Options {
        tls: Some(config.into()),
        ..Options::default()
    }
}

#[test]
fn every_kind_of_body_arrives_intact_with_and_without_tls() {
    let real = NamedTempFile::new().unwrap();
    std::fs::write(&real, "0123456".repeat(200_000)).unwrap();
    for options in [Options::default(), tls_offering(&["http/1.1", "h2"])] {
        let (url, _connections) = store(options);
        for body in [
            "--files 2 -s 0-2MB",
            "--mode raw -s 0",
            "--mode raw -s 0-2MB --chunked",
            "--mode tus -s 0-1MB --chunk-size 300KB",
            &format!("--file {}", real.path().display()),
        ] {
            let run = load(
                &url,
                &format!("--http2 -k -n 6 -c 2 --streams 2 --verify {body}"),
            );
            run.assert_succeeded(6);
        }
    }
}

#[test]
fn streams_overlap_on_as_many_connections_as_were_asked_for() {
    let (sender, connections) = mpsc::channel();
    let all_six = Barrier::new(6);
    let url = serve(Options::default(), async move |mut call| {
        sender.send(call.connection).unwrap();
        all_six.wait().await;
        call.body().await?;
        call.reply(201, &[], Vec::new())
    });
    let run = load(&url, "--http2 -c 2 --streams 3 -n 12 -s 1KB");
    run.assert_succeeded(12);
    assert_eq!(distinct(&connections), 2);
    let described = run.json["load"].as_str().unwrap();
    assert!(described.ends_with("2 HTTP/2 connections with 3 streams each"));
}

#[test]
fn uploads_beyond_the_servers_limit_wait_for_a_stream() {
    // The server refuses any stream beyond its limit.
    let (url, connections) = store(Options {
        max_streams: Some(2),
        ..Options::default()
    });
    load(&url, "--http2 -c 1 --streams 8 -n 24 -s 100KB").assert_succeeded(24);
    assert_eq!(distinct(&connections), 1);
}

#[test]
fn host_becomes_the_authority_and_chunks_have_no_length() {
    let (sender, seen) = mpsc::channel();
    let url = serve(Options::default(), async move |mut call| {
        call.body().await?;
        let headers =
            ["host", "x-n", "content-length"].map(|name| call.header(name).unwrap_or("-"));
        let (uri, frame) = (call.request.uri(), call.largest_frame);
        sender
            .send(format!("{uri} {} {frame}", headers.join(" ")))
            .unwrap();
        call.reply(201, &[], Vec::new())
    });
    for (flags, expected) in [("", "5000 5000"), ("--chunked --chunk-size 700", "- 700")] {
        let flags =
            format!("--http2 --mode raw -n 1 -s 5000 -H Host:a.test -H X-N:é{{number}} {flags}");
        load(&format!("{url}a?b"), &flags).assert_succeeded(1);
        assert_eq!(
            seen.recv().unwrap(),
            format!("http://a.test/files/a?b - é0 {expected}")
        );
    }
}

#[test]
fn an_answer_midway_is_a_refusal_or_a_false_success() {
    for (status, cause) in [
        (413, "HTTP 413 Payload Too Large"),
        (200, "2xx without taking the whole body"),
    ] {
        // Dropping the call resets its stream with NO_ERROR.
        let url = serve(Options::default(), async move |mut call| {
            call.request.body_mut().data().await;
            call.reply(status, &[], b"enough".into())
        });
        load(&url, "--http2 -c 1 --streams 2 -n 6 -s 1TB").assert_failed(6, cause);
    }
}

#[test]
fn interim_replies_are_passed_over() {
    let url = serve(Options::default(), async |mut call| {
        let interim = http::Response::builder().status(100).body(());
        call.respond.send_informational(interim.unwrap())?;
        call.body().await?;
        call.reply(201, &[], Vec::new())
    });
    load(&url, "--http2 -n 2").assert_succeeded(2);
}

#[test]
fn an_abort_resets_only_its_stream() {
    let (sender, ends) = mpsc::channel();
    let url = serve(Options::default(), async move |mut call| {
        let reset = call.body().await.err().map(|error| error.reason());
        sender.send((call.connection, reset)).unwrap();
        call.reply(201, &[], Vec::new())
    });
    // The last upload is not one of those that are broken off.
    let run = load(&url, "--http2 -c 1 -n 9 -s 200KB --abort 50%");
    run.assert_succeeded(5);
    assert_eq!(run.json["aborted"], 4);
    let ends: Vec<_> = ends.iter().take(9).collect();
    assert!(ends.iter().all(|end| end.0 == ends[0].0));
    let cancelled = ends
        .iter()
        .filter(|end| end.1 == Some(Some(Reason::CANCEL)));
    assert_eq!(cancelled.count(), 4);

    let (url, _connections) = store(Options::default());
    load(
        &url,
        "--http2 -c 1 --streams 4 -n 16 -s 0,200KB --mode raw --abort 50% --verify",
    )
    .assert_succeeded(8);
}

#[test]
fn capped_streams_still_send_every_byte() {
    let (url, _connections) = store(Options::default());
    load(
        &url,
        "--http2 -c 1 --streams 3 -n 6 -s 50KB --bandwidth 2MB --verify",
    )
    .assert_succeeded(6);
}

#[test]
fn goaway_and_no_keepalive_lead_to_new_connections() {
    let (url, connections) = store(Options {
        ending: Some(Ending::GoAway),
        max_streams: Some(1),
        tls: None,
    });
    load(&url, "--http2 -c 1 --streams 3 -n 6 -s 200KB").assert_succeeded(6);
    assert_eq!(distinct(&connections), 6);

    let (url, connections) = store(Options::default());
    load(&url, "--http2 -c 1 -n 3 -s 10 --no-keepalive").assert_succeeded(3);
    assert_eq!(distinct(&connections), 3);
}

#[test]
fn resets_silence_and_hang_ups_have_causes_of_their_own() {
    let url = serve(Options::default(), async |mut call| {
        call.respond.send_reset(Reason::INTERNAL_ERROR);
        Ok(())
    });
    let run = load(&url, "--http2 -c 1 -n 3");
    run.assert_failed(3, "stream reset while sending");
    assert_eq!(run.first_failure()["example"], "INTERNAL_ERROR");

    let url = serve(Options::default(), async |_call| {
        std::future::pending().await
    });
    load(&url, "--http2 -n 1 -t 2s").assert_failed(1, "timed out while sending");

    let (url, _connections) = store(Options {
        ending: Some(Ending::HangUp),
        ..Options::default()
    });
    let run = load(&url, "--http2 -c 1 -n 3");
    assert_eq!(run.json["failed"], 3);
    for failure in run.json["failures"].as_array().unwrap() {
        // Closed or reset, depending on what the server had left unread.
        let cause = failure["cause"].as_str().unwrap();
        assert!(
            cause.starts_with("connection ") && cause.ends_with(" while sending"),
            "{cause}"
        );
    }
}

#[test]
fn a_server_without_http2_keeps_the_run_from_starting() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut tcp, _) = listener.accept()?;
        tcp.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")?;
        tcp.read_to_end(&mut Vec::new())
    });
    load(&url, "--http2").assert_did_not_start("does not speak HTTP/2: it answered in another");
    for protocols in [&["http/1.1"][..], &[]] {
        let (url, _connections) = store(tls_offering(protocols));
        load(&url, "--http2 -k").assert_did_not_start("does not offer HTTP/2");
    }
}

#[test]
fn flags_that_http2_cannot_honour_are_refused() {
    let (url, _connections) = store(Options::default());
    load(&url, "--streams 2").assert_did_not_start("--http2");
    load(&url, "--http2 --streams 2 --no-keepalive").assert_did_not_start("--streams must be 1");
    load_with(&url, "--http2 -H", &["Connection: close"]).assert_did_not_start("HTTP/2 forbids");
    load_with(&url, "--http2 -H", &["Host: a b"]).assert_did_not_start("is not a host");
}
