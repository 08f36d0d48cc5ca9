//! Sizes and counts: passing at the limit, refused one past it, or skipped.

use std::io::{self, Read};

use forebay_engine::form::{Form, Limits, OnReject, Options, Reader};

use crate::bodies::{FORM, body, field, file, names, parse, part};

#[test]
fn each_limit_passes_at_its_value_and_refuses_past_it() {
    let body = body(&[
        field("a", "12345"),
        file("f", "1234567"),
        field("b", "123"),
        file("g", ""),
    ]);
    type Set = fn(Limits, usize) -> Limits;
    let limits: [(Set, usize, &str, &str); 6] = [
        (
            |limits, n| limits.max_request_size(n as u64),
            body.len(),
            "request_too_large",
            "max_request_size",
        ),
        (
            |limits, n| limits.max_file_size(n as u64),
            7,
            "file_too_large",
            "max_file_size",
        ),
        (Limits::max_parts, 4, "too_many_parts", "max_parts"),
        (Limits::max_files, 2, "too_many_files", "max_files"),
        (
            Limits::max_field_size,
            5,
            "field_too_large",
            "max_field_size",
        ),
        (
            Limits::max_fields_size,
            8,
            "fields_too_large",
            "max_fields_size",
        ),
    ];
    for (set, enough, code, setting) in limits {
        assert_eq!(
            parse(&body, FORM, set(Limits::default(), enough))
                .unwrap()
                .iter()
                .len(),
            4
        );
        let tight = set(Limits::default(), enough - 1);
        let error = parse(&body, FORM, tight.clone()).unwrap_err();
        assert_eq!((error.code(), error.status()), (code, 413));
        assert!(
            error
                .to_string()
                .contains(&format!("limit of {}", enough - 1)),
            "{error}"
        );
        assert!(error.to_string().ends_with(setting), "{error}");
        let error = parse(&body, FORM, tight.setting_prefix("--")).unwrap_err();
        assert!(
            error
                .to_string()
                .ends_with(&format!("--{}", setting.replace('_', "-"))),
            "{error}"
        );
    }
}

#[test]
fn names_cannot_get_around_the_limit_on_fields() {
    let body = body(&[field(&"n".repeat(60), ""), field(&"m".repeat(60), "")]);
    let error = parse(&body, FORM, Limits::default().max_fields_size(100)).unwrap_err();
    assert!(error.to_string().contains("names"), "{error}");
}

#[test]
fn heads_cannot_fill_the_memory_of_a_collected_form() {
    let body = body(&vec![file(&"n".repeat(7000), ""); 100]);
    let limits = Limits::default().max_parts(100);
    let skipping = limits
        .clone()
        .allow_extensions(["txt"])
        .on_reject(OnReject::Skip);
    for limits in [limits, skipping] {
        assert_eq!(
            Form::parse(&body, FORM, limits).unwrap_err().code(),
            "part_head_too_large"
        );
    }
}

#[test]
fn an_endless_body_is_refused_while_it_streams() {
    let start = file("f", "");
    let endless = || start.as_slice().chain(io::repeat(b'x'));
    for (limits, code) in [
        (Limits::default().max_file_size(100_000), "file_too_large"),
        (
            Limits::default().max_request_size(100_000),
            "request_too_large",
        ),
        (
            Limits::default()
                .max_file_size(9)
                .on_reject(OnReject::Skip)
                .max_request_size(100_000),
            "request_too_large",
        ),
    ] {
        assert_eq!(
            Form::read(endless(), FORM, limits).unwrap_err().code(),
            code
        );
    }
}

#[test]
fn a_declared_length_is_refused_before_the_body() {
    let options =
        Options::from(Limits::default().max_request_size(1 << 20)).content_length(2 << 20);
    let error = Reader::new(io::empty(), FORM, options).unwrap_err();
    assert!(
        error.to_string().contains("1048576 bytes (1 MiB)"),
        "{error}"
    );
}

#[test]
fn a_file_is_measured_after_its_transfer_encoding() {
    let body = body(&[part(
        "name=f; filename=f",
        "a/b\r\nContent-Transfer-Encoding: base64",
        "YWJj",
    )]);
    assert!(parse(&body, FORM, Limits::default().max_file_size(3)).is_ok());
    assert!(parse(&body, FORM, Limits::default().max_file_size(2)).is_err());
}

#[test]
fn nothing_chosen_is_neither_counted_nor_filtered() {
    let body = body(&[part(
        "name=f; filename=\"\"",
        "application/octet-stream",
        "",
    )]);
    let form = parse(
        &body,
        FORM,
        Limits::default().max_files(0).allow_extensions(["png"]),
    )
    .unwrap();
    assert_eq!((form.iter().len(), form.rejected().len()), (0, 0));
}

#[test]
fn skipping_keeps_what_comes_before_and_after() {
    let body = body(&[
        field("a", "1"),
        file("first.txt", "x".repeat(2000)),
        file("large.txt", "x".repeat(2001)),
        file("short.exe", "x"),
        file("long.exe", "x".repeat(1500)),
        file("last.txt", "y"),
        field("b", "2"),
    ]);
    let limits = Limits::default()
        .max_file_size(2000)
        .allow_extensions(["txt"]);
    let form = parse(&body, FORM, limits.on_reject(OnReject::Skip)).unwrap();
    assert_eq!(names(&form), ["a", "first.txt", "last.txt", "b"]);
    assert_eq!(form.text("last.txt").unwrap(), "y");
    let rejected: Vec<_> = form
        .rejected()
        .iter()
        .map(|file| (file.head().name(), file.error().code()))
        .collect();
    let expected = [
        ("large.txt", "file_too_large"),
        ("short.exe", "type_not_allowed"),
        ("long.exe", "type_not_allowed"),
    ];
    assert_eq!(rejected, expected);
}

#[test]
fn a_skipped_file_must_still_be_well_formed() {
    let label = "a/b\r\nContent-Transfer-Encoding: base64";
    let body = body(&[part("name=f; filename=f", label, "YWJjYWJj*")]);
    let limits = Limits::default().max_file_size(2).on_reject(OnReject::Skip);
    assert_eq!(
        parse(&body, FORM, limits).unwrap_err().code(),
        "invalid_transfer_encoding"
    );
}

#[test]
fn skipping_does_not_extend_to_fields_or_counts() {
    let body = body(&[file("f", "1"), field("a", "12")]);
    let skip = Limits::default().on_reject(OnReject::Skip);
    assert_eq!(
        parse(&body, FORM, skip.clone().max_field_size(1))
            .unwrap_err()
            .code(),
        "field_too_large"
    );
    assert_eq!(
        parse(&body, FORM, skip.max_files(0)).unwrap_err().code(),
        "too_many_files"
    );
}

#[test]
fn the_default_charset_can_be_chosen() {
    let limits = Limits::default().default_charset("koi8-r").unwrap();
    assert_eq!(
        parse(&body(&[field("a", b"\xc1")]), FORM, limits)
            .unwrap()
            .text("a")
            .unwrap(),
        "а"
    );
    assert_eq!(
        Limits::default()
            .default_charset("klingon")
            .unwrap_err()
            .code(),
        "invalid_setting"
    );
}

#[test]
fn a_refusal_quotes_the_clients_name_shortly_and_safely() {
    let body = body(&[file(&format!("\x1b[2J%0A{}", "n".repeat(5000)), "12")]);
    let detail = Form::parse(body, FORM, Limits::default().max_file_size(1))
        .unwrap_err()
        .to_string();
    assert!(
        detail.len() < 200 && !detail.contains(char::is_control),
        "{detail}"
    );
}
