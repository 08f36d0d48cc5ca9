//! Limits by name, the allowed names, and repeats.

use std::io::Read;

use forebay_engine::form::{Error, ErrorKind, Form, Limits, OnReject, OnRepeat, Reader};

use crate::bodies::{FORM, body, field, file};

const URLENCODED: &str = "application/x-www-form-urlencoded";

/// The parts as `name=text`, which must be the same from a slice and byte by byte.
fn read(wire: &[u8], content_type: &str, limits: &Limits) -> Result<Vec<String>, ErrorKind> {
    let show = |form: Result<Form, Error>| {
        let form = form.map_err(|error| error.kind())?;
        Ok(Vec::from_iter(form.iter().map(|entry| {
            format!("{}={}", entry.name(), entry.text().unwrap())
        })))
    };
    let start: Box<dyn Read> = Box::new(std::io::empty());
    let slowly = wire
        .chunks(1)
        .fold(start, |all, byte| Box::new(all.chain(byte)));
    let whole = show(Form::parse(wire, content_type, limits.clone()));
    assert_eq!(
        whole,
        show(Form::read(slowly, content_type, limits.clone()))
    );
    whole
}

/// The same pairs must fare alike as fields, as files and urlencoded.
#[track_caller]
fn check(pairs: &str, limits: &Limits, expected: Result<&str, ErrorKind>) {
    let expected = expected.map(|text| Vec::from_iter(text.split('&').map(str::to_owned)));
    assert_eq!(read(pairs.as_bytes(), URLENCODED, limits), expected);
    let pairs = Vec::from_iter(pairs.split('&').map(|pair| pair.split_once('=').unwrap()));
    let fields = body(&Vec::from_iter(
        pairs.iter().map(|(name, value)| field(name, value)),
    ));
    assert_eq!(read(&fields, FORM, limits), expected);
    let files = body(&Vec::from_iter(
        pairs.iter().map(|(name, value)| file(name, value)),
    ));
    let expected = expected.map_err(|kind| match kind {
        ErrorKind::FieldTooLarge => ErrorKind::FileTooLarge,
        other => other,
    });
    // With a filter, a file is judged only when its first bytes have come.
    for limits in [
        limits.clone(),
        limits
            .clone()
            .allow_types_for("other", ["image/*"])
            .unwrap(),
    ] {
        assert_eq!(read(&files, FORM, &limits), expected);
    }
}

#[test]
fn a_names_own_size_takes_the_place_of_the_general_one() {
    let limits = Limits::default().max_field_size(3).max_file_size(3);
    let limits = limits.max_size_for("less", 1).max_size_for("more", 5);
    check(
        "less=1&more=12345&any=123",
        &limits,
        Ok("less=1&more=12345&any=123"),
    );
    for pairs in ["less=12", "more=123456", "any=1234"] {
        check(pairs, &limits, Err(ErrorKind::FieldTooLarge));
    }
    let error = Form::parse("less=12", URLENCODED, limits)
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("\"less\"") && error.contains("max_size_for"),
        "{error}"
    );
}

#[test]
fn only_the_allowed_names_pass() {
    let limits = Limits::default().allow_names(["a", "b"]);
    check("b=1&a=2&a=3", &limits, Ok("b=1&a=2&a=3"));
    check("a=1&A=2", &limits, Err(ErrorKind::NameNotAllowed));
    check("c=1", &limits.allow_names([""; 0]), Ok("c=1"));
}

#[test]
fn a_repeat_is_kept_refused_or_passed_over() {
    let with = |rule| Limits::default().on_repeat(rule).max_count_for("tag", 2);
    check("a=1&a=2", &with(OnRepeat::Allow), Ok("a=1&a=2"));
    check(
        "a=1&b=2&a=3",
        &with(OnRepeat::Fail),
        Err(ErrorKind::RepeatedName),
    );
    check("tag=1&tag=2", &with(OnRepeat::Fail), Ok("tag=1&tag=2"));
    for rule in [OnRepeat::Allow, OnRepeat::Fail] {
        check(
            "tag=1&tag=2&tag=3",
            &with(rule),
            Err(ErrorKind::TooManyParts),
        );
    }
    let first = with(OnRepeat::KeepFirst);
    check(
        "a=1&a=2&tag=3&a=&tag=4&tag=5&b=6&b=7",
        &first,
        Ok("a=1&tag=3&tag=4&b=6"),
    );

    let nameless = b"--B\r\n\r\n1\r\n--B\r\n\r\n2\r\n--B--";
    let parts = read(
        nameless,
        "multipart/mixed; boundary=B",
        &with(OnRepeat::Fail),
    );
    assert_eq!(parts.unwrap(), ["=1", "=2"]);
}

#[test]
fn a_file_that_its_name_rules_out_can_be_skipped() {
    let limits = Limits::default()
        .allow_names(["a.png", "b"])
        .on_repeat(OnRepeat::Fail);
    let limits = limits
        .allow_types_for("a.png", ["image/png"])
        .unwrap()
        .on_reject(OnReject::Skip);
    let wire = body(&[
        file("a.png", b"\x7fELF\0\0"),
        file("c", "1"),
        file("b", "2"),
        file("b", "3"),
    ]);
    let mut reader = Reader::new(&wire[..], FORM, limits).unwrap();
    assert_eq!(reader.next_part().unwrap().unwrap().text().unwrap(), "2");
    assert!(reader.next_part().unwrap().is_none());
    let kinds = Vec::from_iter(reader.rejected().iter().map(|file| file.error().kind()));
    assert_eq!(
        kinds,
        [
            ErrorKind::TypeNotAllowed,
            ErrorKind::NameNotAllowed,
            ErrorKind::RepeatedName
        ]
    );
}

#[test]
fn a_name_with_types_of_its_own_takes_no_text() {
    let limits = Limits::default()
        .allow_types_for("clip", ["video/*"])
        .unwrap();
    assert_eq!(read(b"clip=", URLENCODED, &limits).unwrap(), ["clip="]);
    for (wire, content_type) in [
        (&b"clip=x"[..], URLENCODED),
        (&body(&[field("clip", "x")]), FORM),
    ] {
        assert_eq!(
            read(wire, content_type, &limits),
            Err(ErrorKind::TypeNotAllowed)
        );
    }
}
