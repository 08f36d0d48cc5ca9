//! Clients that write their own frames: floods, stalls and padding.

use std::io::Write;
use std::time::{Duration, Instant};

use forebay_tests::{Server, eventually, noise, walk};
use rustix::net::sockopt::{set_socket_linger, set_socket_recv_buffer_size};
use rustix::process::Signal;

use super::connect;
use super::raw::*;

/// How long a connection stays that has nothing to send, or whose client is at fault.
const HASTY: &str = "http2_linger=10ms,http2_farewell=10ms,http2_close=10ms";

/// A server that is right waits however long this takes, so a busy machine cannot fail the test.
fn outlast_hasty_times() {
    std::thread::sleep(Duration::from_millis(500));
}

#[test]
fn a_flood_is_cut_off_and_other_clients_are_served() {
    type Flood = fn(u32) -> Vec<u8>;
    let floods: [(&str, Vec<u8>, Flood); 10] = [
        ("resets", vec![], |n| {
            [put(2 * n + 1), cancel(2 * n + 1)].concat()
        }),
        ("resets of whole requests", vec![], |n| {
            let head = frame(
                HEADERS,
                END_HEADERS | END_STREAM,
                2 * n + 1,
                &fields_of("DELETE", "a"),
            );
            [head, cancel(2 * n + 1)].concat()
        }),
        ("heads", vec![], |n| put(2 * n + 1)),
        ("continuations", frame(HEADERS, 0, 1, &fields("a")), |_| {
            frame(CONTINUATION, 0, 1, &[])
        }),
        ("empty frames", put(1), |_| frame(DATA, 0, 1, &[])),
        ("tiny frames", put(1), |_| frame(DATA, 0, 1, b"x")),
        ("pings", vec![], |_| frame(PING, 0, 0, &[0; 8])),
        ("settings", vec![], |_| frame(SETTINGS, 0, 0, &[])),
        ("priorities", vec![], |n| {
            frame(PRIORITY, 0, 2 * n + 1, &[0; 5])
        }),
        ("window updates", vec![], |_| {
            frame(WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1])
        }),
    ];
    let server = Server::start(&[]);
    let bystander = connect(&server);
    for (name, opening, flood) in floods {
        let mut client = open(&server);
        client.send(opening);
        let farewell = std::thread::scope(|scope| {
            scope.spawn(|| {
                client
                    .stream()
                    .write_all(&Vec::from_iter((0..100_000).flat_map(flood)))
            });
            await_frame(&client, GOAWAY)
        });
        assert_eq!(
            farewell.map(|payload| payload[7]),
            Some(ENHANCE_YOUR_CALM),
            "{name}"
        );
        bystander.request("GET /healthz", &[], b"").expect(200);
    }
    eventually("each was logged", || {
        server.output().matches("flood").count() == 10
    });
    server.wait_for_requests();
    server.assert_untouched();
}

#[test]
fn padding_and_frames_that_come_in_pieces_add_no_byte() {
    let (server, data) = (Server::start(&[]), noise(1, 30_000));
    let mut bytes = put(1);
    for (number, piece) in data.chunks(1500).enumerate() {
        let padding = vec![0; number * 13];
        bytes.extend(frame(
            DATA,
            PADDED,
            1,
            &[&[padding.len() as u8], piece, &padding].concat(),
        ));
        bytes.extend(frame(0xfa, 0, 1, b"of an unknown kind"));
    }
    bytes.extend(frame(HEADERS, END_HEADERS | END_STREAM, 1, b"\0\x01a\x01b"));
    let mut client = open(&server);
    bytes.chunks(7).for_each(|piece| _ = client.send(piece));
    await_frame(&client, DATA).unwrap();
    assert!(server.stored(&"a".into()) == data);
}

#[test]
fn empty_frames_count_only_against_the_allowance() {
    let server = Server::start(&[]);
    let mut client = open(&server);
    for stream in [1, 3, 5] {
        let empty = frame(DATA, 0, stream, &[]).repeat(3000);
        let bytes = [
            put(stream),
            empty.clone(),
            frame(DATA, 0, stream, b"a"),
            empty,
            frame(DATA, END_STREAM, stream, b"b"),
        ];
        bytes
            .concat()
            .chunks(4001)
            .for_each(|piece| _ = client.send(piece));
        await_frame(&client, DATA).unwrap();
    }
    assert_eq!(
        (server.journal().len(), server.stored(&"a".into())),
        (3, b"ab".into())
    );
    // One on a stream that was never opened still breaks the protocol.
    client.send(frame(DATA, 0, 7, &[]));
    assert_eq!(await_frame(&client, GOAWAY).unwrap()[7], 1);
}

#[test]
fn a_head_that_never_ends_and_an_idle_connection_meet_their_deadlines() {
    let servers = ["--head-timeout", "--idle-timeout"].map(|flag| Server::start(&[flag, "1s"]));
    // Each sends all at once, so that no deadline can pass between its frames.
    let openings = [frame(HEADERS, 0, 1, &fields("a")), Vec::new()];
    let clients = servers.iter().zip(openings).map(|(server, opening)| {
        let mut client = server.connect_http1();
        client.send([PREFACE, &frame(SETTINGS, 0, 0, &[]), &opening].concat());
        client
    });
    for client in Vec::from_iter(clients) {
        assert!(await_frame(&client, GOAWAY).is_some());
        assert_eq!(await_frame(&client, DATA), None);
    }
    eventually("it was logged", || {
        servers[0].output().contains("head_timeout")
    });
}

#[test]
fn a_request_that_has_arrived_is_stored_though_its_client_has_gone() {
    let server = Server::start(&[]);
    open(&server).send([put(1), frame(DATA, END_STREAM, 1, b"whole")].concat());
    eventually("it was stored", || server.files() == ["a"]);
}

#[test]
fn a_request_that_has_arrived_is_stored_though_nothing_can_be_sent() {
    let (server, data) = (Server::start(&[]), noise(1, 16_000));
    let mut client = server.connect_http1();
    eventually("it was accepted", || server.metric("connections") == 2);
    server.pause();
    let (settings, body) = (
        frame(SETTINGS, 0, 0, &[]),
        frame(DATA, END_STREAM, 1, &data),
    );
    client.send([PREFACE, &settings, &put(1), &body].concat());
    set_socket_linger(client.stream(), Some(Duration::ZERO)).unwrap();
    drop(client);
    server.resume();
    eventually("it was stored", || server.files() == ["a"]);
    assert!(server.stored(&"a".into()) == data);
}

#[test]
fn bytes_that_come_along_with_a_reset_are_kept_for_a_resumable_upload() {
    let server = Server::start(&[]);
    let version = b"\0\x1cupload-draft-interop-version\x016";
    let mut client = open(&server);
    client.send(frame(
        HEADERS,
        END_HEADERS,
        1,
        &[&fields("a"), &version[..]].concat(),
    ));
    await_frame(&client, HEADERS).unwrap();
    client.send([frame(DATA, 0, 1, b"12345"), cancel(1)].concat());
    server.wait_for_requests();
    let record = &walk(&server.dir.join("resumable"))[0];
    let start = format!("HEAD /resumable/{}", record.split('.').next().unwrap());
    assert_eq!(
        server.request(&start, &[], b"").header("upload-offset"),
        Some("5")
    );
}

#[test]
fn a_slow_reader_gets_the_end_of_its_download_from_a_server_that_is_stopping() {
    let (server, data) = (Server::with_times(HASTY, &[]), noise(1, 1_500_000));
    server.put("a", &data).expect(201);
    let mut client = open(&server);
    client.send([widen(0), get(1)].concat());
    let mut received = await_frame(&client, DATA).unwrap();
    server.signal(Signal::TERM);
    outlast_hasty_times();
    while received.len() < data.len() {
        let _ = client
            .stream()
            .write_all(&frame(WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1]));
        received.extend(await_frame(&client, DATA).unwrap());
    }
    assert!(received == data);
}

#[test]
fn replies_that_the_socket_had_no_room_for_outlast_their_streams() {
    const LEN: usize = 50_000;
    let server = Server::with_times(HASTY, &[]);
    server.put("a", &noise(1, LEN)).expect(201);
    let ended = || server.output().matches(&format!(" out={LEN} ")).count();
    // Asks for the file `most` times without reading, or until the server has no room for a reply.
    let ask = |most: usize| {
        let (mut client, before) = (open(&server), ended());
        set_socket_recv_buffer_size(client.stream(), 64 << 10).unwrap();
        client.send(widen(0));
        let taken = (0..most).take_while(|&number| {
            client.send(get(2 * number as u32 + 1));
            let sent_at = Instant::now();
            while ended() == before + number && sent_at.elapsed() < Duration::from_secs(2) {
                std::thread::sleep(Duration::from_millis(1));
            }
            ended() > before + number
        });
        (taken.count(), client)
    };
    let (room, _stuck) = ask(usize::MAX);
    // This one has no stream left, and its last replies wait in the connection's own buffer.
    let (taken, client) = ask(room);
    server.signal(Signal::TERM);
    outlast_hasty_times();
    let mut received = 0;
    while received < taken * LEN {
        received += await_frame(&client, DATA).expect("a reply's end").len();
    }
}

#[test]
fn a_request_need_not_name_a_host() {
    let server = Server::start(&[]);
    let fields = [
        (":method", "PUT"),
        (":scheme", "http"),
        (":path", "/files/a"),
    ];
    let mut client = open(&server);
    client.send(frame(
        HEADERS,
        END_HEADERS | END_STREAM,
        1,
        &fields.map(literal).concat(),
    ));
    await_frame(&client, DATA).unwrap();
    assert_eq!(server.files(), ["a"]);
}
