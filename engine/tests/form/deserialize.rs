//! Filling a user's types through serde.

use std::collections::BTreeMap;

use forebay_engine::form::{Entry, Error, Form, Limits, Options};
use serde::{Deserialize, de::DeserializeOwned};

use crate::bodies::{FORM, body, field, file, part};

#[derive(Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Licence {
    Free,
    Paid { cents: u32 },
}

#[derive(Debug, Deserialize, PartialEq)]
struct Place {
    lat: f64,
}

/// The form's field `v` as a `T`.
fn value<T: DeserializeOwned>(parts: &[Vec<u8>]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Holder<T> {
        v: T,
    }
    Ok(Form::parse(body(parts), FORM, Limits::default())?
        .deserialize::<Holder<T>>()?
        .v)
}

fn json(text: &str) -> Vec<u8> {
    part("name=v", "application/json", text)
}

#[test]
fn a_struct_is_filled_with_fields_files_and_json() {
    #[derive(Deserialize)]
    struct Upload {
        title: String,
        year: u16,
        public: bool,
        #[serde(default)]
        unticked: bool,
        blank: Option<u8>,
        absent: Option<Entry>,
        #[serde(rename = "tag[]")]
        tags: Vec<String>,
        place: Place,
        cover: Entry,
        pages: Vec<Entry>,
    }
    let body = body(&[
        field("tag[]", "sea"),
        field("title", "Dawn"),
        field("year", " 1999 "),
        field("public", "on"),
        field("blank", ""),
        field("unknown", "x"),
        part(
            "name=place; filename=blob",
            "application/json",
            r#"{"lat": 1.5}"#,
        ),
        file("cover", "a cover"),
        file("pages", "1"),
        file("pages", "2"),
        field("tag[]", "boats"),
    ]);
    let form = Form::read(&body[..], FORM, Options::default().memory_threshold(4)).unwrap();
    let upload: Upload = form.deserialize().unwrap();
    drop(form);
    assert_eq!(
        (&*upload.title, upload.year, upload.public, upload.unticked),
        ("Dawn", 1999, true, false)
    );
    assert!(upload.blank.is_none() && upload.absent.is_none() && upload.cover.path().is_some());
    assert_eq!(
        (upload.tags, upload.place),
        (vec!["sea".into(), "boats".into()], Place { lat: 1.5 })
    );
    assert_eq!(
        (
            upload.cover.text().unwrap(),
            upload.pages[1].text().unwrap()
        ),
        ("a cover".into(), "2".into())
    );
}

#[test]
fn a_list_is_repeated_parts_or_one_json_array() {
    assert_eq!(value::<Vec<u8>>(&[field("v", "1")]).unwrap(), [1]);
    assert_eq!(value::<Vec<u8>>(&[json("[1, 2]")]).unwrap(), [1, 2]);
    assert_eq!(value::<Vec<String>>(&[field("v", "[1]")]).unwrap(), ["[1]"]);
    assert_eq!(
        value::<Vec<Place>>(&[json(r#"{"lat": 1}"#), json(r#"{"lat": 2}"#)])
            .unwrap()
            .len(),
        2
    );
    let upload = part("name=v; filename=list.json", "application/json", "[1, 2]");
    assert_eq!(
        value::<Vec<Entry>>(&[upload]).unwrap()[0].filename(),
        Some("list.json")
    );
}

#[test]
fn an_enum_is_a_word_or_json() {
    assert_eq!(
        value::<Licence>(&[field("v", "free")]).unwrap(),
        Licence::Free
    );
    assert_eq!(
        value::<Licence>(&[json(r#"{"paid": {"cents": 5}}"#)]).unwrap(),
        Licence::Paid { cents: 5 }
    );
}

#[test]
fn a_urlencoded_form_fills_a_map() {
    let form = Form::parse(
        "a=1&b=2",
        "application/x-www-form-urlencoded",
        Limits::default(),
    )
    .unwrap();
    let map: BTreeMap<String, i32> = form.deserialize().unwrap();
    assert_eq!(map, [("a".into(), 1), ("b".into(), 2)].into());
}

#[test]
fn a_fault_names_its_field() {
    for (error, mentions) in [
        (value::<u8>(&[]).unwrap_err(), "no field"),
        (value::<u8>(&[field("v", "300")]).unwrap_err(), "too large"),
        (
            value::<u8>(&[field("v", "1"), field("v", "2")]).unwrap_err(),
            "2 times",
        ),
        (value::<bool>(&[field("v", "maybe")]).unwrap_err(), "maybe"),
        (value::<Place>(&[json("{")]).unwrap_err(), "JSON"),
        (value::<Place>(&[json("{}")]).unwrap_err(), "lat"),
        (
            value::<Licence>(&[field("v", "x\n".repeat(999))]).unwrap_err(),
            "unknown variant",
        ),
    ] {
        let detail = error.to_string();
        assert_eq!((error.code(), error.status()), ("invalid_form", 400));
        assert!(
            detail.contains("\"v\"") && detail.contains(mentions),
            "{detail}"
        );
        assert!(detail.len() < 400 && !detail.contains('\n'), "{detail}");
    }
}

#[test]
fn json_cannot_forge_a_file() {
    assert!(value::<BTreeMap<String, Entry>>(&[json(r#"{"f": null}"#)]).is_err());
}
