//! Writes and reads frames, for clients that no library would play.

use std::io::Read;

use forebay_tests::{Client, Server};

pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub(super) const DATA: u8 = 0;
pub(super) const HEADERS: u8 = 1;
pub(super) const PRIORITY: u8 = 2;
pub(super) const RESET: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const PING: u8 = 6;
pub(super) const GOAWAY: u8 = 7;
pub(super) const WINDOW_UPDATE: u8 = 8;
pub(super) const CONTINUATION: u8 = 9;
pub(super) const END_STREAM: u8 = 1;
pub(super) const END_HEADERS: u8 = 4;
pub(super) const PADDED: u8 = 8;
pub(super) const ENHANCE_YOUR_CALM: u8 = 11;

pub(super) fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub(super) fn literal((name, value): (&str, &str)) -> Vec<u8> {
    [
        &[0, name.len() as u8],
        name.as_bytes(),
        &[value.len() as u8],
        value.as_bytes(),
    ]
    .concat()
}

pub(super) fn fields_of(method: &str, name: &str) -> Vec<u8> {
    let path = format!("/files/{name}");
    let all = [
        (":method", method),
        (":scheme", "http"),
        (":authority", "localhost"),
        (":path", &path),
    ];
    all.map(literal).concat()
}

/// The fields of a `PUT`.
pub(super) fn fields(name: &str) -> Vec<u8> {
    fields_of("PUT", name)
}

pub(super) fn cancel(stream: u32) -> Vec<u8> {
    frame(RESET, 0, stream, &[0, 0, 0, 8])
}

pub(super) fn put(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, stream, &fields("a"))
}

pub(super) fn widen(stream: u32) -> Vec<u8> {
    frame(WINDOW_UPDATE, 0, stream, &(1u32 << 28).to_be_bytes())
}

/// A `GET`, with a window for all of its reply.
pub(super) fn get(stream: u32) -> Vec<u8> {
    let fields = fields_of("GET", "a");
    let head = frame(HEADERS, END_HEADERS | END_STREAM, stream, &fields);
    [head, widen(stream)].concat()
}

pub(super) fn open(server: &Server) -> Client {
    let mut client = server.connect_http1();
    client.send([PREFACE, &frame(SETTINGS, 0, 0, &[])].concat());
    client
}

/// Reads up to the next frame of this kind, and gives its payload.
pub(super) fn await_frame(client: &Client, kind: u8) -> Option<Vec<u8>> {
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
