//! Clients that vanish, stall or trickle, in the head, in the body and while reading.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::{scope, sleep};
use std::time::Duration;

use forebay_tests::{
    Client, FORM_TYPE, Form, MIB, Server, chunked, eventually, head, is_over_http2, noise,
};
use rustix::net::{AddressFamily, SocketType, sockopt};

const TICK: Duration = Duration::from_millis(50);

/// A form, a raw body and a chunked one: each request, and the length of its head.
fn requests(data: &[u8]) -> [(Vec<u8>, usize); 3] {
    let form = Form::new().file("first", b"whole").file("f", data).end();
    [
        (head("POST /files/", &[FORM_TYPE], Some(form.len())), form),
        (head("PUT /files/a/raw", &[], Some(data.len())), data.into()),
        (
            head(
                "PUT /files/a/chunked",
                &["Transfer-Encoding: chunked"],
                None,
            ),
            chunked(data, &[50_000]),
        ),
    ]
    .map(|(head, body)| ([&head[..], &body].concat(), head.len()))
}

/// Sends `bytes` a few at a time, until the server answers.
fn trickle(client: &mut Client, bytes: &[u8], step: usize) {
    for piece in bytes.chunks(step) {
        let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
        if rustix::net::recv(client.stream(), &mut [0], flags).is_ok() {
            return;
        }
        client.send(piece);
        sleep(TICK);
    }
}

fn wait_until_alone(server: &Server) {
    eventually("only the asking connection is open", || {
        server.metric("connections") == 1
    });
    assert_eq!(server.metric("buffers_in_use"), 0);
}

/// Asks for a file on a connection whose window is small, so that the server sees each read.
fn download(server: &Server, path: &str) -> TcpStream {
    let socket = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    sockopt::set_socket_recv_buffer_size(&socket, 16 << 10).unwrap();
    rustix::net::connect(&socket, &server.address).unwrap();
    let mut stream = TcpStream::from(socket);
    let request = head(&format!("GET /files/{path}"), &["Connection: close"], None);
    stream.write_all(&request).unwrap();
    stream.read_exact(&mut [0; 12]).unwrap();
    stream
}

#[test]
fn a_client_that_vanishes_at_any_stage_leaves_nothing() {
    for raw_path in ["splice", "buffers"] {
        let server = Server::start(&["--raw-path", raw_path]);
        for (bytes, head_len) in requests(&noise(1, 3 * MIB)) {
            for end in [0, 9, head_len, head_len + 200, 2 * MIB, bytes.len() - 1] {
                for linger in [None, Some(Duration::ZERO)] {
                    let mut client = server.connect();
                    sockopt::set_socket_linger(client.stream(), linger).unwrap();
                    client.send(&bytes[..end]);
                }
            }
        }
        wait_until_alone(&server);
        server.assert_untouched();
    }
}

#[test]
fn a_client_that_stalls_at_any_stage_is_ended_and_told_why() {
    for raw_path in ["splice", "buffers"] {
        // A client that is held up may still be sending when its reply comes.
        let server = Server::with_times(
            "drain_time=1h",
            &["--idle-timeout", "1s", "--raw-path", raw_path],
        );
        let mut silent = server.connect();
        let mut stalled = Vec::new();
        for (bytes, head_len) in requests(&noise(1, 3 * MIB)) {
            for end in [9, head_len, head_len + 200, 2 * MIB, bytes.len() - 1] {
                let mut client = match end < head_len {
                    true => server.connect_http1(),
                    false => server.connect(),
                };
                client.send(&bytes[..end]);
                stalled.push((client, if end < head_len { "head" } else { "idle" }));
            }
        }
        for (mut client, stage) in stalled {
            let code = format!("{stage}_timeout");
            client.reply().problem(408, &code, &["--idle-timeout"]);
            assert!(client.is_closed());
        }
        assert!(silent.is_closed());
        wait_until_alone(&server);
        server.assert_untouched();
    }
}

/// A read ends at a whole page, so the last few bytes are left to gather, and earn next to nothing.
#[test]
fn a_stall_is_not_taken_for_slowness_wherever_in_a_page_it_comes() {
    let (server, data) = (Server::start(&["--idle-timeout", "2s"]), noise(1, 2 * MIB));
    let stalled = [0, 1, 2, 3, 4, 5, 6, 7, 4095].map(|beyond| {
        let mut client = server.connect();
        client.send(head("POST /files/", &[], Some(data.len())));
        client.send(&data[..MIB + beyond]);
        client
    });
    for mut client in stalled {
        client
            .reply()
            .problem(408, "idle_timeout", &["--idle-timeout"]);
    }
}

#[test]
fn a_head_that_trickles_meets_its_deadline() {
    let server = Server::start(&["--head-timeout", "500ms"]);
    let mut client = server.connect_http1();
    let padding = format!("X-Padding: {}", "a".repeat(1000));
    trickle(&mut client, &head("GET /healthz", &[&padding], None), 1);
    client
        .reply()
        .problem(408, "head_timeout", &["--head-timeout"]);
}

#[test]
fn a_body_below_the_minimum_rate_is_ended() {
    let server = Server::start(&["--idle-timeout", "2s", "--min-rate", "1000"]);
    scope(|scope| {
        for (bytes, head_len) in requests(&noise(1, 2000)) {
            let mut client = server.connect();
            scope.spawn(move || {
                trickle(client.send(&bytes[..head_len]), &bytes[head_len..], 5);
                client.reply().problem(408, "too_slow", &["--min-rate"]);
            });
        }
    });
    server.assert_untouched();
}

#[test]
fn a_body_below_the_minimum_rate_is_ended_though_it_never_pauses() {
    let server = Server::start(&["--idle-timeout", "1s", "--min-rate", "1GB"]);
    // Frames of fewer bytes would be cut off as a flood.
    let piece = vec![0; if is_over_http2() { 32 } else { 1 }];
    let mut client = server.connect();
    client.send(head("POST /files/", &[], Some(100 * MIB)));
    let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
    while rustix::net::recv(client.stream(), &mut [0], flags).is_err() {
        client.send(&piece);
    }
    client.reply().problem(408, "too_slow", &["--min-rate"]);
}

/// The default rate, with the default leeway of 60 s cut to 2 s: 8 kbit/s, and a gap of half that time.
#[test]
fn a_slow_body_with_a_gap_outlasts_the_idle_timeout() {
    let (server, data) = (Server::start(&["--idle-timeout", "2s"]), noise(1, 2500));
    scope(|scope| {
        for (bytes, head_len) in requests(&data) {
            let (mut client, server, data) = (server.connect(), &server, &data);
            scope.spawn(move || {
                trickle(client.send(&bytes[..head_len]), &bytes[head_len..1000], 50);
                sleep(Duration::from_secs(1));
                trickle(&mut client, &bytes[1000..], 50);
                let receipt = client.reply().json(201);
                let file = receipt["files"].as_array().unwrap().last().unwrap();
                assert_eq!(server.stored(file), *data);
            });
        }
    });
}

#[test]
fn a_download_whose_reader_vanishes_stalls_or_trickles_is_ended() {
    let server = Server::start(&["--idle-timeout", "1s", "--min-rate", "2MiB"]);
    server.put("big", &noise(1, 32 * MIB)).expect(201);
    drop(download(&server, "big"));
    let _stalled = download(&server, "big");
    let mut trickling = download(&server, "big");
    eventually("all three are gone", || {
        let _ = trickling.read(&mut [0; 4096]);
        server.metric("connections") == 1
    });
}

/// The kernel wakes a sender only when a third of its buffer is free, which can take megabytes.
#[test]
fn a_download_that_is_read_slowly_but_above_the_minimum_rate_is_completed() {
    let (server, data) = (Server::start(&["--idle-timeout", "2s"]), noise(1, 16 * MIB));
    server.put("big", &data).expect(201);
    let (mut stream, mut received) = (download(&server, "big"), Vec::new());
    for _ in 0..60 {
        stream.read_exact(&mut [0; 8192]).unwrap();
        sleep(TICK);
    }
    stream.read_to_end(&mut received).unwrap();
    assert!(received.len() > 15 * MIB && data.ends_with(&received));
}
