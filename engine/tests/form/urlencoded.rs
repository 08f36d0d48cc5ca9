//! `application/x-www-form-urlencoded` through the collected form.

use std::io;

use forebay_engine::form::{Form, Limits};

use crate::bodies::{Reads, parse};

const URLENCODED: &str = "application/x-www-form-urlencoded";

fn pairs(body: &str, parameters: &str) -> Vec<String> {
    let form = parse(
        body.as_bytes(),
        &format!("{URLENCODED}{parameters}"),
        Limits::default(),
    );
    let pair = |entry: forebay_engine::form::Entry| {
        Some(format!("{}:{}", entry.name(), entry.text().ok()?))
    };
    form.into_iter().flatten().filter_map(pair).collect()
}

#[test]
fn pairs_are_decoded_in_order() {
    let body = "a+b=c%2B%c3%A9&&bare&=v&e=&x=1=2&p=100%&q=%zz%4&%26=%3D";
    assert_eq!(
        pairs(body, ""),
        [
            "a b:c+é", "bare:", ":v", "e:", "x:1=2", "p:100%", "q:%zz%4", "&:="
        ]
    );
}

#[test]
fn other_charsets_follow_the_order_of_multipart() {
    assert_eq!(pairs("%E9=%80", ""), ["é:€"]);
    assert_eq!(pairs("a=%C1", "; charset=koi8-r"), ["a:а"]);
    assert_eq!(
        pairs("_charset_=windows-1251&a=%E0", "; charset=koi8-r")[1],
        "a:а"
    );
}

#[test]
fn limits_count_decoded_bytes() {
    let body = b"a=%41%41%41&b=12";
    let code = |limits| {
        parse(body, URLENCODED, limits)
            .err()
            .map(|error| error.code())
    };
    let limits = Limits::default()
        .max_field_size(3)
        .max_fields_size(5)
        .max_parts(2)
        .max_request_size(16);
    assert_eq!(code(limits.clone()), None);
    assert_eq!(
        code(limits.clone().max_field_size(2)),
        Some("field_too_large")
    );
    assert_eq!(
        code(limits.clone().max_fields_size(4)),
        Some("fields_too_large")
    );
    assert_eq!(code(limits.clone().max_parts(1)), Some("too_many_parts"));
    assert_eq!(code(limits.max_request_size(15)), Some("request_too_large"));
}

#[test]
fn an_endless_name_or_value_is_refused() {
    for (byte, code) in [(b'n', "fields_too_large"), (b'=', "field_too_large")] {
        assert_eq!(
            Form::read(io::repeat(byte), URLENCODED, Limits::default())
                .unwrap_err()
                .code(),
            code
        );
    }
}

#[test]
fn a_value_is_the_same_wherever_reads_cut_its_escapes() {
    let body = b"a=%41%%42%4%&b%20c=%&=%4";
    for size in 1..body.len() {
        let form = Form::read(Reads(body.chunks(size)), URLENCODED, Limits::default()).unwrap();
        let texts = ["a", "b c", ""].map(|name| form.text(name).unwrap());
        assert_eq!(texts, ["A%B%4%", "%", "%4"], "{size}");
    }
}

#[test]
fn a_long_value_is_decoded_whole() {
    for start in ["", "x", "xx"] {
        let body = format!("a={start}{}", "%41".repeat(20_000));
        let expected = format!("a:{start}{}", "A".repeat(20_000));
        assert!(pairs(&body, "") == [expected], "{start}");
    }
}
