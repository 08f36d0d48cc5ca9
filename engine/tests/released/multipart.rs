//! The encoder and the parser alone.

use bytes::Bytes;
use forebay_engine::multipart::{EncodeError, Encoder, Error, Event, Parser, PartLabel};

#[test]
fn what_is_encoded_is_parsed() -> Result<(), Error> {
    let (mut encoder, label) = (Encoder::with_boundary("B").unwrap(), PartLabel::field("a"));
    let head: Bytes = encoder.begin_part(&label.clone().header("X", "1").unwrap());
    same! { encoder.content_type() => "multipart/form-data; boundary=B".to_owned(); }
    let body = [head, Bytes::from("one\r\n-two"), encoder.finish()].concat();
    let (mut parser, mut data, mut ends) = (Parser::new("B")?, Vec::<u8>::new(), 0);
    for mut input in body.chunks(1).chain([&[][..]]) {
        if input.is_empty() {
            parser.finish();
        }
        while let Some(event) = parser.next_event(&mut input)? {
            data.extend(event.bytes().unwrap_or_default());
            match event {
                Event::PartBegin(mut headers) => {
                    same! { headers.get("x") => Some(std::borrow::Cow::from(&b"1"[..])); }
                    same! { headers.next().unwrap().0 => "Content-Disposition"; }
                }
                Event::Data(bytes) | Event::Buffered(bytes) => assert!(!bytes.is_empty()),
                Event::PartEnd => ends += 1,
                _ => {}
            }
        }
    }
    same! {
        (&data[..], ends, parser.preamble()) => (&b"one\r\n-two"[..], 1, &b""[..]);
        matches!(Encoder::with_boundary(""), Err(EncodeError::Boundary(String { .. }))) => true;
        matches!(label.clone().header(" ", ""), Err(EncodeError::HeaderName(String { .. }))) => true;
        matches!(label.content_type("\n"), Err(EncodeError::HeaderValue(String { .. }))) => true;
        parser.descend("multipart/mixed; boundary=C").map_err(|_: Error| ()) => Err(());
    }
    typed! { Parser::from_content_type(Encoder::new().content_type()) => Result<Parser, Error>; }
    Ok(())
}
