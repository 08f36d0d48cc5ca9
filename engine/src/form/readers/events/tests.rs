//! What the server relies on beyond the rules that the readers' tests pin.

use super::*;
use crate::form::{Limits, OnReject, disposition_filename};

const FORM: &[u8] = b"multipart/form-data; boundary=B";

fn form(parts: &[(&str, &str)]) -> Vec<u8> {
    let part = |(parameters, data): &(&str, &str)| {
        format!("--B\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{data}\r\n")
    };
    (parts.iter().map(part).collect::<String>() + "--B--\r\n").into_bytes()
}

/// The events for `input`, as text.
fn feed(decoder: &mut Decoder, mut input: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy;
    let mut events = Vec::new();
    while let Some(event) = decoder.next(&mut input).unwrap() {
        events.push(match event {
            FormEvent::Field { name, value } => format!("field {name}={value}"),
            FormEvent::FileBegin { first, .. } => {
                format!("begin {}", String::from_utf8_lossy(first))
            }
            FormEvent::Data(bytes) => format!("data {}", text(bytes)),
            FormEvent::Buffered(bytes) => format!("buffered {}", String::from_utf8_lossy(bytes)),
            FormEvent::FileEnd => "end".to_owned(),
            FormEvent::Rejected { error, .. } => format!("rejected {}", error.code()),
        });
    }
    assert!(input.is_empty());
    events
}

#[test]
fn near_boundaries_and_a_preview_leave_a_file_in_one_run() {
    let body = form(&[
        ("name=a", "1"),
        ("name=f; filename=x", "ab\r\n--Bjunk\r\n--B--x"),
    ]);
    let mut decoder = Decoder::form(FORM, Limits::default(), 2).unwrap();
    let expected = [
        "field a=1",
        "begin ab",
        "data ab\r\n--Bjunk\r\n--B--x",
        "end",
    ];
    assert_eq!(feed(&mut decoder, &body), expected);
    assert_eq!((decoder.part_number(), decoder.trailer_len()), (2, 9));
}

#[test]
fn held_bytes_are_those_that_come_out_buffered_at_any_split() {
    let data = "0123\r\n--B-\r\r\n--Bx6789";
    let body = form(&[("name=f; filename=x", data)]);
    let start = body.len() - data.len() - 9;
    for peek in [0, 3, 12] {
        for cut in 0..data.len() {
            let mut decoder = Decoder::form(FORM, Limits::default(), peek).unwrap();
            let bytes_of = |events: &[String]| -> String {
                let pieces = events.iter().filter_map(|event| event.split_once(' '));
                pieces
                    .filter(|(kind, _)| *kind != "begin")
                    .map(|(_, bytes)| bytes)
                    .collect()
            };
            let before = bytes_of(&feed(&mut decoder, &body[..start + cut]));
            assert_eq!(before.len() + decoder.held(), cut, "peek {peek}");
            let after = feed(&mut decoder, &body[start + cut..]);
            assert_eq!(before + &bytes_of(&after), data);
        }
    }
}

#[test]
fn a_file_that_the_caller_skips_says_no_more() {
    let body = form(&[("name=f; filename=x", "abcdef"), ("name=a", "1")]);
    for peek in [0, 2, 100] {
        let mut decoder = Decoder::form(FORM, Limits::default(), peek).unwrap();
        let mut input = &body[..];
        assert!(matches!(
            decoder.next(&mut input),
            Ok(Some(FormEvent::FileBegin { .. }))
        ));
        decoder.skip_file();
        assert_eq!(feed(&mut decoder, input), ["field a=1"]);
    }
}

#[test]
fn a_skipped_large_file_is_rejected_in_place_of_its_end() {
    let body = form(&[("name=f; filename=x", "abcdef"), ("name=a", "1")]);
    let limits = Limits::default().max_file_size(5).on_reject(OnReject::Skip);
    let mut decoder = Decoder::form(FORM, limits, 0).unwrap();
    assert_eq!(
        feed(&mut decoder, &body),
        ["begin ", "rejected file_too_large", "field a=1"]
    );
}

#[test]
fn a_raw_body_is_one_file() {
    let mut decoder = Decoder::single(PartHead::for_body(Some("a/b"), None), Limits::default(), 4);
    assert!(feed(&mut decoder, b"ab").is_empty());
    assert_eq!(
        feed(&mut decoder, b"cdef"),
        ["begin abcd", "buffered ab", "data cdef"]
    );
    decoder.finish();
    assert_eq!(feed(&mut decoder, b""), ["end"]);
}

#[test]
fn spliced_bytes_count_against_the_limits() {
    let limits = Limits::default()
        .max_file_size(10)
        .on_reject(OnReject::Skip)
        .setting_prefix("--");
    let mut decoder = Decoder::single(PartHead::for_body(None, None), limits, 0);
    assert_eq!(feed(&mut decoder, b""), ["begin "]);
    decoder.pass(10).unwrap();
    let error = decoder.next(&mut &b"x"[..]).unwrap_err();
    let expected = "the file is larger than the limit of 10 bytes set by --max-file-size";
    assert_eq!(error.to_string(), expected);
}

#[test]
fn a_stalled_upload_holds_under_two_kibibytes() {
    let body = form(&[
        ("name=a", &"v".repeat(50_000)),
        ("name=f; filename=x", &"d".repeat(9000)),
    ]);
    let mut decoder = Decoder::form(FORM, Limits::default(), 4096).unwrap();
    for piece in body[..body.len() - 100].chunks(7) {
        feed(&mut decoder, piece);
    }
    assert!(decoder.memory() < 2048, "{}", decoder.memory());
}

#[test]
fn a_requests_own_disposition_follows_the_name_rules() {
    let name = |header: &[u8]| disposition_filename(header, &Limits::default()).unwrap();
    assert_eq!(
        name(b"attachment; filename*=utf-8''d%2F%C3%A9").unwrap(),
        "d/é"
    );
    assert_eq!(name(b"filename=\"caf\xe9\"").unwrap(), "café");
    assert_eq!(name(b"inline"), None);
}
