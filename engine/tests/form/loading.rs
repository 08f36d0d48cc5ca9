//! Files that a program reads into memory.

use std::collections::HashMap;

use forebay_engine::form::{
    Entry, Error, ErrorKind, Form, Limits, OnReject, Options, Reader, StreamReader,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::bodies::{FORM, body, field, file};

fn member<T: DeserializeOwned>(parts: &[Vec<u8>], limits: Limits) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct One<T> {
        a: T,
    }
    let form = Form::read(
        &body(parts)[..],
        FORM,
        Options::from(limits).memory_threshold(4),
    )?;
    form.deserialize::<One<T>>().map(|one| one.a)
}

#[track_caller]
fn assert_too_large<T>(result: Result<T, Error>) {
    let error = result.err().unwrap();
    assert_eq!(
        (error.kind(), error.status()),
        (ErrorKind::FileTooLarge, 413)
    );
    assert!(error.to_string().contains("max_loaded_size"), "{error}");
}

#[tokio::test]
async fn a_field_that_is_sent_as_a_file_is_loaded_only_up_to_32_mib() {
    let wire = body(&[file("a", vec![b'x'; (32 << 20) + 1]), field("b", "next")]);
    let mut reader = Reader::new(&wire[..], FORM, Limits::default()).unwrap();
    assert_too_large(reader.next_part().unwrap().unwrap().text());
    assert_eq!(reader.next_part().unwrap().unwrap().text().unwrap(), "next");

    let stream = futures_util::stream::iter([Ok::<_, Error>(wire.clone())]);
    let mut reader = StreamReader::new(stream, FORM, Limits::default()).unwrap();
    assert_too_large(reader.next_part().await.unwrap().unwrap().bytes().await);

    let form = Form::read(&wire[..], FORM, Limits::default()).unwrap();
    assert_too_large(form.text("a"));
    assert_too_large(form.get("a").unwrap().load().await);
    assert_too_large(form.deserialize::<HashMap<String, String>>());
    assert!(form.deserialize::<HashMap<String, Entry>>().is_ok());

    let form = Form::read(&wire[..], FORM, Limits::default().max_loaded_size(33 << 20)).unwrap();
    assert_eq!(form.text("a").unwrap().len(), (32 << 20) + 1);
}

#[test]
fn the_files_of_one_struct_count_together_and_fields_do_not() {
    let limits = || Limits::default().max_loaded_size(10);
    let five = || file("a", "12345");
    assert_eq!(
        member::<Vec<String>>(&[five(), five()], limits()).unwrap(),
        ["12345"; 2]
    );
    assert_too_large(member::<Vec<String>>(&[five(), five(), five()], limits()));
    assert_eq!(
        member::<String>(&[field("a", "x".repeat(11))], limits())
            .unwrap()
            .len(),
        11
    );
}

#[test]
fn a_file_fills_a_vector_of_bytes_with_its_bytes() {
    let limits = Limits::default;
    for content in [&b"7"[..], b"", b"[1]", b"\0\xff binary"] {
        assert_eq!(
            member::<Vec<u8>>(&[file("a", content)], limits()).unwrap(),
            content
        );
        assert_eq!(
            member::<Option<Vec<u8>>>(&[file("a", content)], limits())
                .unwrap()
                .unwrap(),
            content
        );
        assert_eq!(
            member::<Vec<Entry>>(&[file("a", content)], limits())
                .unwrap()
                .len(),
            1
        );
    }
    let two = [file("a", "7"), file("a", "")];
    assert_eq!(
        member::<Vec<Vec<u8>>>(&two, limits()).unwrap(),
        [&b"7"[..], b""]
    );
    assert_eq!(
        member::<Vec<u8>>(&two, limits()).unwrap_err().kind(),
        ErrorKind::InvalidForm
    );
    assert_eq!(
        member::<[u8; 2]>(&[file("a", "78")], limits()).unwrap(),
        *b"78"
    );
    assert!(member::<[u8; 2]>(&[file("a", "789")], limits()).is_err());
    assert_eq!(
        member::<Vec<u8>>(&[field("a", "7"), field("a", "8")], limits()).unwrap(),
        [7, 8]
    );
    assert_too_large(member::<Vec<u8>>(
        &[file("a", "123")],
        limits().max_loaded_size(2),
    ));
}

#[test]
fn a_file_that_is_too_large_to_load_is_listed_as_skipped() {
    let limits = Limits::default()
        .max_loaded_size(1)
        .on_reject(OnReject::Skip);
    let wire = body(&[file("a", "12"), file("b", "3")]);
    let mut reader = Reader::new(&wire[..], FORM, limits).unwrap();
    assert_too_large(reader.next_part().unwrap().unwrap().bytes());
    assert_eq!(reader.next_part().unwrap().unwrap().bytes().unwrap(), b"3");
    assert_eq!(reader.rejected()[0].head().name(), "a");
}
