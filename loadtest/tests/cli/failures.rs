//! Only a 2xx for a whole body is a success, and everything else is named.

use std::io::{self, Write};
use std::sync::mpsc;

use crate::server::{Call, Store, hang_up, serve};
use crate::{load, load_with};

#[test]
fn statuses_other_than_2xx_are_failures_and_add_no_throughput() {
    let url = serve(|call| {
        call.body()?;
        let status = [201, 302, 413, 413][call.path["/files/".len()..].parse::<usize>().unwrap()];
        call.reply(status, "", br#"{"detail": "too\u001b large"}"#)
    });
    let run = load(&format!("{url}{{number}}"), "-n 4 -s 1000");
    run.assert_failed(2, "HTTP 413 Payload Too Large");
    assert_eq!(run.first_failure()["example"], "too large");
    assert_eq!(
        [
            &run.json["succeeded"],
            &run.json["failed"],
            &run.json["bytes"]
        ],
        [1, 3, 1000]
    );
}

#[test]
fn a_refusal_is_seen_while_still_sending_whatever_the_server_does_next() {
    type Then = fn(&mut Call) -> io::Result<()>;
    let closes: Then = |_| hang_up();
    let drains: Then = |call| io::copy(call.stream, &mut io::sink()).map(drop);
    let stops_reading: Then = |_| loop {
        std::thread::park();
    };
    for then in [closes, drains, stops_reading] {
        let url = serve(move |call| {
            call.reply(413, "", b"no")?;
            then(call)
        });
        for flags in ["", "--bandwidth 1KB"] {
            load(&url, &format!("-n 6 -c 2 -s 1TiB {flags}"))
                .assert_failed(6, "HTTP 413 Payload Too Large");
        }
    }
}

#[test]
fn an_early_2xx_counts_only_if_the_body_is_then_taken() {
    let takes_it = serve(|call| {
        call.reply(200, "", b"")?;
        call.body().map(drop)
    });
    load(&takes_it, "-n 2 -c 1 -s 20MB").assert_succeeded(2);
    let leaves_it = serve(|call| {
        call.reply(200, "", b"")?;
        hang_up()
    });
    load(&leaves_it, "-n 2 -s 1GiB").assert_failed(2, "2xx without taking the whole body");
}

#[test]
fn an_interim_reply_is_not_the_answer() {
    let url = serve(|call| {
        call.stream
            .get_mut()
            .write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        call.body()?;
        call.reply(500, "", b"")
    });
    load(&url, "-n 1 -H Expect:100-continue").assert_failed(1, "HTTP 500 Internal Server Error");
}

#[test]
fn broken_silent_and_babbling_servers_are_told_apart() {
    let closes = serve(|call| call.body().and(hang_up()));
    load(&closes, "-n 2 -s 10").assert_failed(2, "connection closed while waiting for the reply");
    let silent = serve(|call| call.body().map(drop));
    load(&silent, "-n 2 -s 10 -t 100ms").assert_failed(2, "timed out while waiting for the reply");
    let stuck = serve(|_| {
        loop {
            std::thread::park();
        }
    });
    load(&stuck, "-n 1 -s 1GiB -t 100ms").assert_failed(1, "timed out while sending");
    let babbles = serve(|call| {
        call.body()
            .and(call.stream.get_mut().write_all(b"hello\r\n"))
    });
    load(&babbles, "-n 2 -s 10").assert_failed(2, "malformed reply");
}

#[test]
fn the_share_asked_for_is_broken_off_and_is_no_failure() {
    for flags in ["-s 100KB", "-s 100KB --chunked", "--mode raw -s 1"] {
        let (sender, received) = mpsc::channel();
        let url = serve(move |call| {
            let body = call.body();
            sender.send(body.is_ok()).unwrap();
            body.and_then(|_| call.reply(201, "", b""))
        });
        let run = load(&url, &format!("-n 20 --abort 25% {flags}"));
        run.assert_succeeded(15);
        assert_eq!(run.json["aborted"], 5);
        assert_eq!(
            received
                .iter()
                .take(20)
                .filter(|is_whole| *is_whole)
                .count(),
            15
        );
    }
}

#[test]
fn mistakes_on_the_command_line_are_named_before_anything_is_sent() {
    let store = Store::default();
    let url = store.serve();
    for (url, flags, message) in [
        ("127.0.0.1/files/", "", "must start with http://"),
        ("http://", "", "host"),
        ("http://127.0.0.1:99999/", "", "not valid"),
        (&format!("{url}{{count}}"), "", "the only placeholders"),
        (
            &format!("{url}same"),
            "--mode raw --verify",
            "put {id} in the URL",
        ),
        (&url, "--file /no/such/file", "/no/such/file: No such file"),
        (&url, "--file /dev/null", "not a regular file"),
        (&url, "--report /no/such/page.html", "can't write --report"),
        (&url, "--size lots", "not a size"),
        (&url, "-H nonsense", "NAME: VALUE"),
        (&url, "-H Content-Length:1", "framing"),
        (&url, "-F nonsense", "NAME=VALUE"),
        (&url, "--mode raw --files 2", "--mode multipart"),
        (
            &url,
            "--congestion none",
            "--congestion none is not available",
        ),
        (&url, "--size 2iB", "not a size"),
        (&url, "-c 9999999999 -z 1s", "descriptors"),
    ] {
        load(url, flags).assert_did_not_start(message);
    }
    load_with(&url, "-H", &["A: b\r\nC: d"]).assert_did_not_start("can't use the header");
    assert!(store.contents().is_empty());
}

#[test]
fn a_port_that_nobody_listens_on_is_named() {
    // Bound, so that nothing else can be there, but not listening.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    load(&format!("http://{address}/"), "")
        .assert_did_not_start(&format!("can't connect to {address}"));
}
