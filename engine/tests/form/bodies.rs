//! Builds the bodies that these tests send, and reads them in pieces.

use std::{fs, io, path::Path};

use forebay_engine::form::{Error, Form, Options};

pub(crate) const FORM: &str = "multipart/form-data; boundary=B";

pub(crate) fn part(parameters: &str, label: &str, data: impl AsRef<[u8]>) -> Vec<u8> {
    let head = format!(
        "--B\r\nContent-Disposition: form-data; {parameters}\r\nContent-Type: {label}\r\n\r\n"
    );
    [head.as_bytes(), data.as_ref(), b"\r\n"].concat()
}

pub(crate) fn field(name: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
    part(&format!("name=\"{name}\""), "text/plain", value)
}

/// A file whose field has the file's name.
pub(crate) fn file(name: &str, data: impl AsRef<[u8]>) -> Vec<u8> {
    part(
        &format!("name=\"{name}\"; filename=\"{name}\""),
        "application/octet-stream",
        data,
    )
}

pub(crate) fn body(parts: &[Vec<u8>]) -> Vec<u8> {
    [&parts.concat()[..], b"--B--\r\n"].concat()
}

/// Gives one of its pieces for each read.
pub(crate) struct Reads<I>(pub(crate) I);

impl<'a, I: Iterator<Item = &'a [u8]>> io::Read for Reads<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.next().unwrap_or_default().read(buffer)
    }
}

/// Parses `body`, after checking that smaller pieces give the same parts or the same error.
pub(crate) fn parse(
    body: &[u8],
    content_type: &str,
    options: impl Into<Options>,
) -> Result<Form, Error> {
    let summary = |outcome: &Result<Form, Error>| match outcome {
        Ok(form) => {
            let parts: Vec<_> = form
                .iter()
                .map(|entry| (entry.name(), entry.bytes().ok()))
                .collect();
            format!("{parts:?} {:?}", form.rejected())
        }
        Err(error) => format!("{error:?}"),
    };
    let options = options.into();
    let whole = Form::parse(body, content_type, options.clone());
    for size in [1, 3, 100, 1500] {
        let split = Form::read(Reads(body.chunks(size)), content_type, options.clone());
        assert_eq!(summary(&split), summary(&whole), "pieces of {size}");
    }
    whole
}

pub(crate) fn names(form: &Form) -> Vec<&str> {
    form.iter().map(|entry| entry.name()).collect()
}

pub(crate) fn entries_in(folder: &Path) -> usize {
    fs::read_dir(folder).expect("a folder").count()
}
