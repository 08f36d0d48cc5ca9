//! The blocking pull reader.

use std::{
    fs,
    io::{self, BufRead, Read},
    sync::mpsc,
};

use forebay_engine::form::{Error, Limits, OnReject, Options, Reader};

use crate::bodies::{FORM, Reads, body, entries_in, field, file, part};

#[test]
fn a_part_knows_its_head() {
    let body = body(&[part(
        "name=f; filename=\"d/é.txt\"",
        "text/plain\r\nX-Note:  a:b ",
        "",
    )]);
    let mut reader = Reader::new(&body[..], FORM, Limits::default()).unwrap();
    let part = reader.next_part().unwrap().unwrap();
    assert_eq!(
        (part.name(), part.filename(), part.client_path()),
        ("f", Some("é.txt"), Some("d/é.txt"))
    );
    assert_eq!(
        (part.content_type(), part.header("x-note")),
        (Some("text/plain"), Some("a:b"))
    );
    let names: Vec<_> = part.headers().map(|(name, _)| name).collect();
    assert_eq!(names, ["Content-Disposition", "Content-Type", "X-Note"]);
}

#[test]
fn what_is_left_unread_is_skipped() {
    let body = body(&[
        file("f", "x".repeat(5000)),
        file("g", "one\ntwo\n"),
        field("a", "1"),
    ]);
    let mut reader = Reader::new(Reads(body.chunks(5)), FORM, Limits::default()).unwrap();
    reader.next_part().unwrap();
    assert_eq!(
        reader
            .next_part()
            .unwrap()
            .unwrap()
            .lines()
            .next()
            .unwrap()
            .unwrap(),
        "one"
    );
    assert_eq!(reader.next_part().unwrap().unwrap().text().unwrap(), "1");
    assert!(reader.next_part().unwrap().is_none() && reader.next_part().unwrap().is_none());
}

#[test]
fn the_rest_of_a_part_follows_what_was_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("saved");
    let body = body(&[file("f", "abcdef"), field("a", b"ab\xc1")]);
    let mut reader = Reader::new(&body[..], FORM, Limits::default()).unwrap();
    let mut part = reader.next_part().unwrap().unwrap();
    part.read_exact(&mut [0; 2]).unwrap();
    assert_eq!(part.save(&path).unwrap(), 4);
    assert_eq!(fs::read(&path).unwrap(), b"cdef");
    let mut part = reader.next_part().unwrap().unwrap();
    part.read_exact(&mut [0; 1]).unwrap();
    assert_eq!(part.text_with_charset("koi8-r").unwrap(), "bа");
}

#[test]
fn a_failed_save_leaves_the_old_file_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("saved");
    fs::write(&path, "old").unwrap();
    let cut = file("f", "new");
    let mut reader = Reader::new(&cut[..], FORM, Limits::default()).unwrap();
    let error = reader
        .next_part()
        .unwrap()
        .unwrap()
        .save(&path)
        .unwrap_err();
    assert_eq!(error.code(), "incomplete_multipart");
    assert_eq!(
        (fs::read(&path).unwrap(), entries_in(folder.path())),
        (b"old".to_vec(), 1)
    );
    assert_eq!(
        reader.next_part().unwrap_err().code(),
        "incomplete_multipart"
    );
}

#[test]
fn a_file_skipped_midway_never_seems_to_end() {
    let body = body(&[file("f", "123456789"), field("a", "1")]);
    let limits = Limits::default().max_file_size(5).on_reject(OnReject::Skip);
    let mut reader = Reader::new(Reads(body.chunks(2)), FORM, limits).unwrap();
    let mut part = reader.next_part().unwrap().unwrap();
    for _ in 0..2 {
        let error = part.read_to_end(&mut Vec::new()).unwrap_err();
        assert_eq!(error.downcast::<Error>().unwrap().code(), "file_too_large");
    }
    assert_eq!(reader.next_part().unwrap().unwrap().bytes().unwrap(), b"1");
    assert_eq!(reader.rejected()[0].head().filename(), Some("f"));
}

/// Fails once, and then has no more to give.
struct FailOnce(Option<io::ErrorKind>);

impl Read for FailOnce {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), |kind| Err(kind.into()))
    }
}

#[test]
fn an_interrupted_read_is_retried_and_any_other_error_is_final() {
    let body = body(&[field("a", "1")]);
    let reader = |kind| {
        let source = body[..9].chain(FailOnce(Some(kind))).chain(&body[9..]);
        Reader::new(source, FORM, Limits::default()).unwrap()
    };
    assert!(
        reader(io::ErrorKind::Interrupted)
            .next_part()
            .unwrap()
            .is_some()
    );
    let mut reset = reader(io::ErrorKind::ConnectionReset);
    assert_eq!(reset.next_part().unwrap_err().code(), "read_failed");
    assert_eq!(
        io::Error::from(reset.next_part().unwrap_err()).kind(),
        io::ErrorKind::ConnectionReset
    );
}

#[test]
fn progress_rises_to_the_total() {
    let body = body(&[field("a", "1"), file("f", "x".repeat(1000))]);
    let total = body.len() as u64;
    let (sender, reports) = mpsc::channel();
    let options = Options::default()
        .content_length(total)
        .on_progress(move |report| sender.send(report).unwrap());
    let mut reader = Reader::new(Reads(body.chunks(100)), FORM, options).unwrap();
    while reader.next_part().unwrap().is_some() {}
    let reports: Vec<_> = reports
        .try_iter()
        .map(|report| (report.bytes, report.part, report.total))
        .collect();
    assert!(
        reports.len() > 10 && reports.is_sorted() && reports[0].1 == 1,
        "{reports:?}"
    );
    assert_eq!(reports.last(), Some(&(total, 2, Some(total))));
}

#[test]
fn reading_a_file_allocates_nothing() {
    let body = body(&[file("f", "data\r\n--B-".repeat(50_000))]);
    let mut reader = Reader::new(Reads(body.chunks(997)), FORM, Limits::default()).unwrap();
    let mut part = reader.next_part().unwrap().unwrap();
    let mut size = 0;
    let allocations =
        allocation_counter::measure(|| size = io::copy(&mut part, &mut io::sink()).unwrap());
    assert_eq!((size, allocations.count_total), (500_000, 0));
}

#[test]
fn memory_does_not_grow_with_the_number_of_files() {
    let peak = |files| {
        let body = body(&vec![file("f", "data"); files]);
        let read = || {
            let mut reader = Reader::new(Reads(body.chunks(997)), FORM, Limits::default()).unwrap();
            while reader.next_part().unwrap().is_some() {}
        };
        allocation_counter::measure(read).bytes_max
    };
    assert!(peak(10_000) <= peak(100) + 1024);
}

#[test]
fn a_body_that_is_not_multipart_is_refused() {
    let error = Reader::new(io::empty(), "application/json", Limits::default()).unwrap_err();
    assert_eq!(
        (error.code(), error.status()),
        ("unsupported_media_type", 415)
    );
}
