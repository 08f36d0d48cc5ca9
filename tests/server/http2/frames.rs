//! Clients that write their own frames: floods, stalls and padding.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use forebay_tests::{Client, Server, eventually, noise, walk};
use rustix::net::sockopt::{set_socket_linger, set_socket_recv_buffer_size};
use rustix::process::Signal;

use super::connect;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const PRIORITY: u8 = 2;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const PADDED: u8 = 8;
const ENHANCE_YOUR_CALM: u8 = 11;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The fields of a `PUT`, as literals.
fn fields(name: &str) -> Vec<u8> {
    let path = format!("/files/{name}");
    let all = [
        (":method", "PUT"),
        (":scheme", "http"),
        (":authority", "localhost"),
        (":path", &path),
    ];
    let literal = |(name, value): (&str, &str)| {
        [
            &[0, name.len() as u8],
            name.as_bytes(),
            &[value.len() as u8],
            value.as_bytes(),
        ]
        .concat()
    };
    all.map(literal).concat()
}

fn put(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, stream, &fields("a"))
}

fn widen(stream: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &(1u32 << 28).to_be_bytes())
}

/// A `GET`, with a window for all of its reply.
fn get(stream: u32) -> Vec<u8> {
    let mut fields = fields("a");
    fields[10..13].copy_from_slice(b"GET");
    let head = frame(HEADERS, END_HEADERS | END_STREAM, stream, &fields);
    [head, widen(stream)].concat()
}

fn open(server: &Server) -> Client {
    let mut client = server.connect_http1();
    client.send([PREFACE, &frame(SETTINGS, 0, 0, &[])].concat());
    client
}

/// Reads up to the next frame of this kind, and gives its payload.
fn await_frame(client: &Client, kind: u8) -> Option<Vec<u8>> {
    loop {
        let mut head = [0; 9];
        client.stream().read_exact(&mut head).ok()?;
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        client.stream().read_exact(&mut payload).ok()?;
        if head[3] == kind {
            return Some(payload);
        }
    }
}

#[test]
fn a_flood_is_cut_off_and_other_clients_are_served() {
    type Flood = fn(u32) -> Vec<u8>;
    let floods: [(&str, Vec<u8>, Flood); 9] = [
        ("resets", vec![], |n| {
            [put(2 * n + 1), frame(RESET, 0, 2 * n + 1, &[0, 0, 0, 8])].concat()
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
        server.output().matches("flood").count() == 9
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
fn a_head_that_never_ends_and_an_idle_connection_meet_their_deadlines() {
    let server = Server::start(&["--head-timeout", "300ms", "--idle-timeout", "1s"]);
    let (idle, mut stalled) = (open(&server), open(&server));
    stalled.send(frame(HEADERS, 0, 1, &fields("a")));
    for client in [stalled, idle] {
        assert!(await_frame(&client, GOAWAY).is_some());
        assert_eq!(await_frame(&client, DATA), None);
    }
    eventually("it was logged", || server.output().contains("head_timeout"));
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
    client.send(
        [
            frame(DATA, 0, 1, b"12345"),
            frame(RESET, 0, 1, &[0, 0, 0, 8]),
        ]
        .concat(),
    );
    let record = &walk(&server.dir.join("resumable"))[0];
    let start = format!("HEAD /resumable/{}", record.split('.').next().unwrap());
    assert_eq!(
        server.request(&start, &[], b"").header("upload-offset"),
        Some("5")
    );
}

#[test]
fn a_slow_reader_gets_the_end_of_its_download_from_a_server_that_is_stopping() {
    let (server, data) = (Server::start(&[]), noise(1, 1_500_000));
    server.put("a", &data).expect(201);
    let mut client = open(&server);
    client.send([widen(0), get(1)].concat());
    let mut received = await_frame(&client, DATA).unwrap();
    server.signal(Signal::TERM);
    // Longer than a connection stays that has nothing to send.
    std::thread::sleep(Duration::from_secs(3));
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
    let server = Server::start(&[]);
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
    // Longer than a connection waits to send its farewell to a client that is at fault.
    std::thread::sleep(Duration::from_secs(7));
    let mut received = 0;
    while received < taken * LEN {
        received += await_frame(&client, DATA).expect("a reply's end").len();
    }
}
