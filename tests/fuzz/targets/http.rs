//! HTTP heads and body framing: a connection's bytes give the same requests however they arrive,
//! and chunked bodies agree with a naive decoder.
//!
//! Input: a byte for the size of the pieces, and the connection's bytes.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../engine/src/http/mod.rs"]
mod http;
// `http` uses private parts of this.
#[allow(dead_code, unexpected_cfgs, unused_imports)]
#[path = "../../../engine/src/multipart/mod.rs"]
mod multipart;

use http::{ByteRange, Framing, Head, HeadReader};

/// The complete requests, with their payloads, before the input ends or is refused.
fn requests(mut wire: &[u8], size: usize) -> Vec<(Head, Vec<u8>)> {
    let mut found = Vec::new();
    while let Some((head, len)) = head(wire, size) {
        check(&head);
        wire = &wire[len..];
        let body = body(head.framing, wire, size);
        match head.framing {
            Framing::Length(len) => assert_eq!(
                body.as_ref().map(|body| body.1 as u64),
                (len <= wire.len() as u64).then_some(len)
            ),
            Framing::Chunked(_) => assert_eq!(body, naive_chunked(wire)),
        }
        let Some((payload, len)) = body else { break };
        wire = &wire[len..];
        found.push((head, payload));
    }
    found
}

fn head(wire: &[u8], size: usize) -> Option<(Head, usize)> {
    let mut reader = HeadReader::default();
    let lens = (0..wire.len()).step_by(size).chain([wire.len()]);
    lens.map(|len| reader.read(&wire[..len]))
        .find_map(Result::transpose)?
        .ok()
}

fn check(head: &Head) {
    assert!(!head.method().is_empty() && (head.path().starts_with('/') || head.path() == "*"));
    assert!(head.header("content-length").is_none() || head.header("transfer-encoding").is_none());
    assert!(head.host().is_some() || head.is_http_10);
    for (name, value) in head.headers() {
        assert!(!name.is_empty() && !value.contains(&b'\r') && !value.contains(&b'\n'));
    }
    if let Some(path) = http::decode_segment(head.path()) {
        let encoded: String = http::encode_path(&path).collect();
        assert_eq!(http::decode_segment(&encoded), Some(path));
    }
    for (_, value) in form_urlencoded::parse(head.query().unwrap_or_default().as_bytes()) {
        let encoded = format!("a={}", http::encode_value(&value).collect::<String>());
        assert!(form_urlencoded::parse(encoded.as_bytes()).eq([("a".into(), value)]));
    }
    let range = String::from_utf8_lossy(head.header("range").unwrap_or_default());
    if let ByteRange::Part(range) = http::select_range(&range, 100) {
        assert!(range.start < range.end && range.end <= 100);
    }
}

/// The payload, and how much of `wire` it took.
fn body(mut framing: Framing, wire: &[u8], size: usize) -> Option<(Vec<u8>, usize)> {
    let (mut payload, mut left) = (Vec::new(), 0);
    for mut piece in wire.chunks(size) {
        while let Some(bytes) = framing.next(&mut piece).ok()? {
            payload.extend(bytes);
        }
        left += piece.len();
    }
    framing.is_done().then_some((payload, wire.len() - left))
}

fn naive_chunked(wire: &[u8]) -> Option<(Vec<u8>, usize)> {
    let (mut rest, mut payload) = (wire, Vec::new());
    loop {
        let size = line(&mut rest)?.split(|&byte| byte == b';').next()?;
        let digits = str::from_utf8(size).ok()?.trim_end_matches([' ', '\t']);
        let size = usize::from_str_radix(digits, 16)
            .ok()
            .filter(|_| !digits.starts_with('+'))?;
        if size == 0 {
            while !line(&mut rest)?.is_empty() {}
            return Some((payload, wire.len() - rest.len()));
        }
        payload.extend(rest.split_off(..size)?);
        rest = rest.strip_prefix(b"\r\n")?;
    }
}

fn line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let line = rest.split_off(..=memchr::memchr(b'\n', rest)?)?;
    line.strip_suffix(b"\r\n")
        .filter(|line| !line.contains(&b'\r'))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [size, wire @ ..] = input else { return };
    assert_eq!(
        requests(wire, usize::MAX),
        requests(wire, usize::from(*size % 32) + 1)
    );
});
