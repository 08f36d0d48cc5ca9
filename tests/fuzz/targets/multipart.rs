//! The streaming parser against the naive one, whole and in pieces.
//!
//! Input: a byte that picks the boundary, one for the size of the pieces, and the body, in which
//! `@` stands for the boundary and `~` for a run long enough to reach the far search.

#![no_main]

#[path = "../../../engine/tests/framing/naive.rs"]
mod naive;

const BOUNDARIES: [&str; 4] = ["B", "-", "a:b --", "----WebKitFormBoundary7MA4YWxkTrZu0gW"];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [pick, size, template @ ..] = input else {
        return;
    };
    let boundary = BOUNDARIES[usize::from(*pick) % BOUNDARIES.len()].as_bytes();
    let mut body = Vec::new();
    for byte in template {
        match byte {
            b'@' => body.extend(boundary),
            b'~' if body.len() < 3000 => body.extend([b'x'; 1000]),
            _ => body.push(*byte),
        }
    }
    let expected = naive::naive(boundary, &body);
    for size in [usize::MAX, usize::from(*size) + 1] {
        match naive::streamed(boundary, body.chunks(size)) {
            // The naive parser knows no limits.
            Err(error) if error.to_string().contains("fixed limit") => {}
            got => assert_eq!(got.ok(), expected),
        }
    }
});
