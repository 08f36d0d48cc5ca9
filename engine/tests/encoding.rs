//! Encoded forms have the length that they announce, and parse back to what went in.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use forebay_engine::form::{ReadBody, StreamBody};
use forebay_engine::multipart::{Encoder, Event, Parser, PartLabel};
use futures_core::Stream;

const CONTENTS: [&[u8]; 6] = [b"", b"\r", b"\r\n", b"\r\n--", b"plain", b"--B-\r\n\r\n"];

/// Gives its pieces one by one, and is pending before each.
struct Trickle(VecDeque<Bytes>, bool);

impl Trickle {
    fn of(content: &'static [u8]) -> Self {
        let pieces = content.chunks(2).map(Bytes::from_static);
        Self([Bytes::new()].into_iter().chain(pieces).collect(), false)
    }
}

impl Stream for Trickle {
    type Item = io::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.1 = !self.1;
        if self.1 {
            Poll::Pending
        } else {
            Poll::Ready(self.0.pop_front().map(Ok))
        }
    }
}

fn drain(body: &mut StreamBody) -> io::Result<Vec<Bytes>> {
    let mut pieces = Vec::new();
    loop {
        match Pin::new(&mut *body).poll_next(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(piece)) => pieces.push(piece?),
            Poll::Ready(None) => return Ok(pieces),
            Poll::Pending => {}
        }
    }
}

fn label() -> PartLabel {
    PartLabel::file("f", "a\"\r\n\r\n.txt")
}

#[test]
fn both_bodies_parse_back_to_their_parts() {
    let encoder = Encoder::with_boundary("B").unwrap();
    let mut reader = ReadBody::with_encoder(encoder.clone());
    let mut stream = StreamBody::with_encoder(encoder);
    for content in CONTENTS {
        let len = Some(content.len() as u64);
        reader = reader.reader(&label(), content, len);
        stream = stream.stream(&label(), Trickle::of(content), len);
    }
    let announced = [reader.content_length(), stream.content_length()];
    let mut wire = Vec::new();
    let mut buffer = [0; 3];
    while let count @ 1.. = reader.read(&mut buffer).unwrap() {
        wire.extend(&buffer[..count]);
    }
    assert_eq!(announced, [Some(wire.len() as u64); 2]);
    assert_eq!(drain(&mut stream).unwrap().concat(), wire);

    let mut parser = Parser::from_content_type(reader.content_type()).unwrap();
    let mut parts: Vec<Vec<u8>> = Vec::new();
    let mut input = &wire[..];
    while let Some(event) = parser.next_event(&mut input).unwrap() {
        match event {
            Event::PartBegin(_) => parts.push(Vec::new()),
            Event::Data(bytes) => parts.last_mut().unwrap().extend(bytes),
            _ => {}
        }
    }
    assert_eq!(parts, CONTENTS);
}

#[test]
fn one_part_of_unknown_length_makes_the_length_unknown() {
    let body = ReadBody::new()
        .text("a", "b")
        .reader(&label(), io::empty(), None);
    assert_eq!(body.content_length(), None);
}

#[test]
fn a_source_of_the_wrong_length_fails_the_body_for_good() {
    for (len, kind) in [(4, ErrorKind::InvalidData), (6, ErrorKind::UnexpectedEof)] {
        let mut reader = ReadBody::new().reader(&label(), &b"hello"[..], Some(len));
        assert_eq!(
            io::copy(&mut reader, &mut io::sink()).unwrap_err().kind(),
            kind
        );
        assert!(reader.read(&mut [0; 8]).is_err());

        let mut stream = StreamBody::new().stream(&label(), Trickle::of(b"hello"), Some(len));
        assert_eq!(drain(&mut stream).unwrap_err().kind(), kind);
        assert!(drain(&mut stream).is_err());
    }
}

#[test]
fn a_stream_passes_content_on_without_copying_it() {
    let content = Bytes::from(vec![7; 1000]);
    let pieces = drain(&mut StreamBody::new().bytes(&label(), content.clone())).unwrap();
    assert!(
        pieces
            .iter()
            .any(|piece| piece.as_ptr() == content.as_ptr())
    );
}

#[test]
fn a_file_goes_under_its_own_name_with_its_length() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    let mut body = ReadBody::new().file("f", path).unwrap();
    let announced = body.content_length();
    let wire = io::read_to_string(&mut body).unwrap();
    assert_eq!(announced, Some(wire.len() as u64));
    assert!(wire.contains("filename=\"Cargo.toml\""));
    assert!(wire.contains(&std::fs::read_to_string(path).unwrap()));
}

#[test]
fn mixed_and_related_bodies_read_back() {
    use forebay_engine::form::{Form, Limits, ReadBody};
    use forebay_engine::multipart::{Encoder, PartLabel};

    let encoder = || Encoder::with_boundary("B").unwrap();
    let page = PartLabel::unnamed().content_type("text/html").unwrap();
    let logo = PartLabel::attachment("a \"é\" 100%22.gif")
        .content_id("logo")
        .unwrap();
    for (encoder, content_type) in [
        (encoder().mixed(), "multipart/mixed; boundary=B"),
        (
            encoder().related("text/html").unwrap(),
            "multipart/related; boundary=B; type=\"text/html\"",
        ),
    ] {
        let body = ReadBody::with_encoder(encoder)
            .bytes(&page, "<img>")
            .bytes(&logo, "GIF");
        let body = body.bytes(&PartLabel::unnamed(), "").text("note", "n");
        assert_eq!(body.content_type(), content_type);
        let len = body.content_length();
        let wire = std::io::read_to_string(body).unwrap();
        assert_eq!(len, Some(wire.len() as u64));
        assert_eq!(
            wire,
            "--B\r\nContent-Type: text/html\r\n\r\n<img>\r\n\
             --B\r\nContent-Disposition: attachment; filename*=UTF-8''a%20%22%C3%A9%22%20100%2522.gif\r\n\
             Content-Type: application/octet-stream\r\nContent-ID: <logo>\r\n\r\nGIF\r\n\
             --B\r\n\r\n\r\n\
             --B\r\nContent-Disposition: inline; name=\"note\"\r\n\
             Content-Type: text/plain; charset=utf-8\r\n\r\nn\r\n--B--\r\n"
        );
        let form = Form::parse(wire, content_type, Limits::default()).unwrap();
        assert_eq!(
            (form.iter().count(), &*form.root().unwrap().text().unwrap()),
            (4, "<img>")
        );
        assert_eq!(
            form.by_content_id("cid:logo").unwrap().filename(),
            Some("a \"é\" 100%22.gif")
        );
    }
    for root_type in ["html", "text/html; charset=utf-8", "a/b\"\r\nX: y"] {
        assert!(encoder().related(root_type).is_err());
    }
}
