//! Whole forms under limits and filters: how a body is split must not change what it gives.
//!
//! Input: a byte that picks the limits, one for the size of the pieces, a line with the
//! `Content-Type`, and the body.

#![no_main]

use std::{collections::BTreeMap, io};

use forebay_engine::form::{Error, Form, Limits, OnReject};

struct Pieces<'a>(std::slice::Chunks<'a, u8>);

impl io::Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.next().unwrap_or_default().read(buffer)
    }
}

fn limits(bits: u8) -> Limits {
    let changes: [fn(Limits) -> Limits; 5] = [
        |limits| limits.max_file_size(3).max_field_size(8),
        |limits| limits.on_reject(OnReject::Skip),
        |limits| {
            limits
                .allow_types(["text/*", "image/png", "video/*"])
                .unwrap()
        },
        |limits| limits.allow_extensions(["txt", "mp4"]),
        |limits| limits.max_parts(6).max_files(3).max_request_size(600),
    ];
    let chosen = changes
        .iter()
        .enumerate()
        .filter(|(bit, _)| bits >> bit & 1 == 1);
    chosen.fold(Limits::default(), |limits, (_, change)| change(limits))
}

/// Of two faults in one piece either may be found first, so errors are not compared.
fn summary(form: Result<Form, Error>) -> Option<String> {
    let form = form.ok()?;
    let parts: Vec<_> = form
        .iter()
        .map(|entry| (entry, entry.bytes(), entry.text()))
        .collect();
    let lists = form.deserialize::<BTreeMap<String, Vec<String>>>();
    Some(format!(
        "{parts:?} {lists:?} {:?} {:?}",
        form.rejected(),
        form.preamble()
    ))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [bits, size, rest @ ..] = input else {
        return;
    };
    let Some(end) = memchr::memchr(b'\n', rest) else {
        return;
    };
    let (content_type, body) = (&rest[..end], &rest[end + 1..]);
    let pieces = Pieces(body.chunks(usize::from(*size % 64) + 1));
    let whole = summary(Form::parse(body, content_type, limits(*bits)));
    assert_eq!(
        whole,
        summary(Form::read(pieces, content_type, limits(*bits)))
    );
    summary(Form::parse_untyped(body, limits(*bits)));
});
