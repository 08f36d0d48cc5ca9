//! HTTP/2's frames: the payload that is found in a connection's bytes, however they arrive, agrees
//! with a naive reader.
//!
//! Input: a byte for the size of the pieces, and the connection's bytes after its preface.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../engine/src/http/mod.rs"]
mod http;
// `http` uses private parts of this.
#[allow(dead_code, unexpected_cfgs, unused_imports)]
#[path = "../../../engine/src/multipart/mod.rs"]
mod multipart;

use http::{FrameScanner, PREFACE, Segment};

/// Each byte of payload, with its stream.
fn scanned(wire: &[u8], size: usize) -> Vec<(u32, u8)> {
    let (mut scanner, mut found) = (FrameScanner::new(), Vec::new());
    for mut piece in [PREFACE, wire].concat().chunks(size) {
        while !piece.is_empty() {
            let (segment, len) = scanner.next(piece);
            let bytes = piece.split_off(..len).unwrap();
            if let Segment::Payload(stream) = segment {
                found.extend(bytes.iter().map(|&byte| (stream, byte)));
            }
        }
    }
    found
}

fn naive(mut wire: &[u8]) -> Vec<(u32, u8)> {
    let mut found = Vec::new();
    while let Some((&[a, b, c, kind, flags, d, e, f, g], rest)) = wire.split_first_chunk() {
        let len = u32::from_be_bytes([0, a, b, c]) as usize;
        let payload = match rest.first() {
            _ if kind != 0 => 0..0,
            Some(&padding) if flags & 8 != 0 => 1..len.saturating_sub(padding.into()),
            _ => 0..len,
        };
        let stream = u32::from_be_bytes([d & 0x7f, e, f, g]);
        let bytes = rest.iter().take(payload.end).skip(payload.start);
        found.extend(bytes.map(|&byte| (stream, byte)));
        wire = rest.get(len..).unwrap_or_default();
    }
    found
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [size, wire @ ..] = input else { return };
    assert_eq!(scanned(wire, usize::from(*size) + 1), naive(wire));
});
