//! tus uploads: in chunks, with a deferred length, with broken connections, and made of pieces.

use std::io::{self, Write};

use forebay_tests::{Client, Reply, head};

use super::resumable::{Dialect, File, Link, Told};

const TUS: [&str; 2] = [
    "Tus-Resumable: 1.0.0",
    "Content-Type: application/offset+octet-stream",
];

fn send(link: &Link<'_>, start: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
    link.send(start, &[&TUS, headers].concat(), body)
}

pub(super) struct Tus {
    defers_length: bool,
    /// Whether each chunk's connection breaks halfway.
    breaks: bool,
    /// Empty unless it is a concatenation.
    pieces: Vec<Told>,
}

impl Dialect for Tus {
    const FOLDER: &str = "tus";

    fn new(dice: u8) -> Self {
        let pieces = if dice % 5 == 2 { 2 } else { 0 };
        Self {
            defers_length: dice.is_multiple_of(5),
            breaks: dice % 5 == 1,
            pieces: (0..pieces).map(|_| Told::default()).collect(),
        }
    }

    fn advance(&mut self, link: &Link<'_>, file: &File, told: &mut Told) -> io::Result<()> {
        let mut pieces = std::mem::take(&mut self.pieces);
        let result = match pieces.is_empty() {
            true => self.fill(link, file, told, file.data, &[]),
            false => self.concatenate(link, file, told, &mut pieces),
        };
        self.pieces = pieces;
        result
    }
}

impl Tus {
    fn concatenate(
        &self,
        link: &Link<'_>,
        file: &File,
        whole: &mut Told,
        pieces: &mut [Told],
    ) -> io::Result<()> {
        let (left, right) = file.data.split_at(file.data.len() / 3);
        let mut header = String::from("Upload-Concat: final;");
        for (piece, data) in pieces.iter_mut().zip([left, right]) {
            self.fill(link, file, piece, data, &["Upload-Concat: partial"])?;
            header += &format!("{} ", piece.url.as_ref().unwrap());
        }
        whole.note(&send(
            link,
            &format!("POST /files/{}", file.folder),
            &[&header],
            b"",
        )?)
    }

    fn fill(
        &self,
        link: &Link<'_>,
        file: &File,
        told: &mut Told,
        data: &[u8],
        role: &[&str],
    ) -> io::Result<()> {
        let length = format!("Upload-Length: {}", data.len());
        let first = if self.defers_length {
            "Upload-Defer-Length: 1"
        } else {
            &length
        };
        told.note(&match &told.url {
            Some(url) => send(link, &format!("HEAD {url}"), &[], b"")?,
            None => send(
                link,
                &format!("POST /files/{}", file.folder),
                &[role, &[first]].concat(),
                b"",
            )?,
        })?;
        let url = told.url.clone().unwrap();
        while told.offset < data.len() {
            let (start, offset) = (
                format!("PATCH {url}"),
                format!("Upload-Offset: {}", told.offset),
            );
            let end = data.len().min(told.offset + file.chunk);
            let (chunk, is_last) = (&data[told.offset..end], end == data.len());
            let reply = if self.breaks && !is_last {
                let mut client = Client::connect(link.0)?;
                let head = head(&start, &[TUS[0], TUS[1], &offset], Some(chunk.len()));
                client
                    .stream()
                    .write_all(&[&head, &chunk[..chunk.len() / 2]].concat())?;
                client.stream().shutdown(std::net::Shutdown::Write)?;
                client.try_reply(true)?;
                send(link, &format!("HEAD {url}"), &[], b"")?
            } else {
                send(
                    link,
                    &start,
                    &[&*offset, &length][..1 + usize::from(is_last)],
                    chunk,
                )?
            };
            told.note(&reply)?;
        }
        Ok(())
    }
}
