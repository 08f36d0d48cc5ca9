//! Bodies from real clients and from other projects' test suites, whole and in pieces.

mod cases;
mod corpus;

use std::io::{self, Read};

use cases::{File, Parts};
use forebay_engine::form::{Error, Form, Limits};

const PIECE_SIZES: [usize; 12] = [usize::MAX, 4096, 1000, 257, 64, 41, 16, 7, 5, 3, 2, 1];

/// Gives at most `size` bytes a read.
struct Pieces<'a> {
    rest: &'a [u8],
    size: usize,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(self.size);
        self.rest.read(&mut buffer[..len])
    }
}

fn read(body: impl Read, content_type: &str) -> Result<Parts, Error> {
    let mut parts = Parts::default();
    for entry in Form::read(body, content_type, Limits::default())? {
        let field = entry.name().to_owned();
        match entry.filename() {
            None => parts.fields.push((field, entry.text()?.into_owned())),
            Some(filename) => parts.files.push(File {
                field,
                filename: filename.to_owned(),
                client_path: entry.client_path().map(str::to_owned),
                content_id: entry.content_id().map(str::to_owned),
                data: entry.bytes()?.into(),
            }),
        }
    }
    Ok(parts)
}

/// The faults of the cases, each read in the ways that `bodies` gives.
fn faults(bodies: impl Fn(&[u8]) -> Vec<Box<dyn Read + '_>>) -> Vec<String> {
    let fault = |case: &cases::Case| {
        bodies(&case.body)
            .into_iter()
            .enumerate()
            .find_map(|(way, body)| {
                let got = read(body, &case.content_type);
                let right = match (&got, &case.expected) {
                    (Ok(got), Ok(expected)) => got == expected,
                    (Err(got), Err(expected)) => {
                        (got.status(), got.code()) == (expected.status, expected.code)
                            && got.to_string().contains(expected.mentions)
                    }
                    _ => false,
                };
                (!right).then(|| {
                    format!(
                        "{} (way {way}): {got:?}, not {:?}",
                        case.name, case.expected
                    )
                })
            })
    };
    cases::all().iter().filter_map(fault).collect()
}

#[test]
fn every_case_gives_its_result_in_pieces_of_any_size() {
    let faults = faults(|rest| {
        PIECE_SIZES
            .map(|size| Box::new(Pieces { rest, size }) as _)
            .into()
    });
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_short_case_gives_its_result_wherever_a_read_ends() {
    let faults = faults(|body| {
        let cuts = (0..body.len()).filter(|_| body.len() < 1000);
        cuts.map(|cut| Box::new(body[..cut].chain(&body[cut..])) as _)
            .collect()
    });
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
