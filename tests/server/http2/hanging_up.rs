//! Clients that do not wait for a reply, as a proxy does not once its own client has hung up.

use std::sync::{Mutex, mpsc};

use forebay_tests::{PATIENCE, Server, eventually, noise};

use super::raw::*;
use crate::application::{answer, start};

const MD5_OF_WHOLE: &str = "356c9ee60e9da05301adc3bd96f6b383";

/// A `PUT` of `whole` to the file `name`, in each way that a request can end.
fn whole_requests(stream: u32, name: &str) -> [Vec<u8>; 3] {
    let head = frame(HEADERS, END_HEADERS, stream, &fields(name));
    let trailers = literal(("x-checksum-md5", MD5_OF_WHOLE));
    let open = frame(DATA, 0, stream, b"whole");
    [
        [head.clone(), frame(DATA, END_STREAM, stream, b"whole")].concat(),
        [
            head.clone(),
            open.clone(),
            frame(DATA, END_STREAM, stream, b""),
        ]
        .concat(),
        [
            head,
            open,
            frame(HEADERS, END_HEADERS | END_STREAM, stream, &trailers),
        ]
        .concat(),
    ]
}

fn bare(method: &str, stream: u32, name: &str) -> Vec<u8> {
    frame(
        HEADERS,
        END_HEADERS | END_STREAM,
        stream,
        &fields_of(method, name),
    )
}

#[test]
fn a_whole_request_stands_whatever_follows_it_in_the_same_read() {
    let server = Server::start(&[]);
    let goaway = frame(GOAWAY, 0, 0, &[0; 8]);
    let breach = frame(DATA, 0, 0, b"x");
    for after in [
        cancel(1),
        goaway.clone(),
        [cancel(1), goaway].concat(),
        breach,
    ] {
        for stays in [true, false] {
            let send = |request: &[u8]| {
                let mut client = open(&server);
                client.send([request, &after].concat());
                stays.then_some(client)
            };
            for request in whole_requests(1, "a") {
                let _client = send(&request);
                eventually("it was stored", || server.files() == ["a"]);
                assert_eq!(server.stored(&"a".into()), b"whole");
                let _client = send(&bare("DELETE", 1, "a"));
                eventually("it was deleted", || server.files().is_empty());
            }
        }
    }
}

#[test]
fn a_body_that_is_reset_before_its_end_stores_nothing() {
    let server = Server::start(&[]);
    let mut client = open(&server);
    let sized = |stream, len| {
        let fields = [fields("a"), literal(("content-length", len))].concat();
        frame(HEADERS, END_HEADERS, stream, &fields)
    };
    let end = |stream| {
        frame(
            HEADERS,
            END_HEADERS | END_STREAM,
            stream,
            &literal(("a", "b")),
        )
    };
    for (stream, head, last) in [
        (1, put(1), vec![]),
        (3, sized(3, "9"), vec![]),
        (5, sized(5, "9"), frame(DATA, END_STREAM, 5, b"")),
        (7, sized(7, "9"), end(7)),
    ] {
        client.send([head, frame(DATA, 0, stream, b"part"), last, cancel(stream)].concat());
    }
    eventually("all four had failed", || {
        server.output().matches(" PUT ").count() == 4
    });
    server.assert_untouched();
}

#[test]
fn a_whole_request_stands_though_it_is_reset_while_a_hook_waits() {
    let (application, server) = start("--approve", &["--application-timeout", "1h"]);
    let (mut client, data) = (open(&server), noise(1, 16_000));
    let (asked, is_asked) = mpsc::channel();
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    application.respond(move |_| {
        let _ = (asked.send(()), released.lock().unwrap().recv());
        answer(204, "", "")
    });
    client.send([put(1), frame(DATA, END_STREAM, 1, &data)].concat());
    is_asked.recv_timeout(PATIENCE).unwrap();
    client.send([cancel(1), frame(PING, 0, 0, &[0; 8])].concat());
    await_frame(&client, PING).unwrap();
    client.half_close();
    assert_eq!(await_frame(&client, DATA), None);
    assert!(server.files().is_empty());
    drop(release);
    eventually("it was stored", || server.files() == ["a"]);
    assert!(server.stored(&"a".into()) == data);
}

#[test]
fn more_abandoned_requests_than_a_connection_has_tasks_are_all_stored_in_order() {
    let server = Server::with_times("order_wait=1h", &[]);
    let mut bytes = Vec::new();
    let mut streams = (1..).step_by(2);
    for (number, stream) in (0..400).zip(&mut streams) {
        let [request, ..] = whole_requests(stream, &number.to_string());
        bytes.extend([request, cancel(stream)].concat());
    }
    let (first, second) = (streams.next().unwrap(), streams.next().unwrap());
    let [request, ..] = whole_requests(first, "gone.m3u8");
    bytes.extend(
        [
            request,
            cancel(first),
            bare("DELETE", second, "gone.m3u8"),
            cancel(second),
        ]
        .concat(),
    );
    let mut client = open(&server);
    client.send(bytes).half_close();
    eventually("all had ended", || {
        server.output().matches(" /files/").count() >= 402
    });
    let files = server.files();
    assert!(
        files.len() == 400 && !files.contains(&"gone.m3u8".into()),
        "{files:?}"
    );
}
