//! The IETF's uploads: whole in their first request, broken off there, or in parts from the start.

use std::io::{self, Write};
use std::net::Shutdown;

use forebay_tests::{Client, head};

use super::resumable::{Dialect, File, Link, Told};

const INTEROP: &str = "Upload-Draft-Interop-Version: 8";

#[derive(Clone, Copy, PartialEq)]
enum Opening {
    Whole,
    Broken,
    Empty,
}

pub(super) struct Draft {
    opening: Opening,
    /// Until an offset is reported, a power cut may take the URL, if nothing has been stored.
    has_offset: bool,
}

impl Dialect for Draft {
    const FOLDER: &str = "draft";

    fn new(dice: u8) -> Self {
        use Opening::*;
        let opening = [Whole, Whole, Broken, Empty][usize::from(dice % 4)];
        Self {
            opening,
            has_offset: false,
        }
    }

    fn advance(&mut self, link: &Link<'_>, file: &File, told: &mut Told) -> io::Result<()> {
        if let Some(url) = &told.url {
            match link.send(&format!("HEAD {url}"), &[INTEROP], b"") {
                Err(error) if !self.has_offset && error.to_string().contains(": 404") => {
                    told.url = None
                }
                reply => told.note(&reply?)?,
            }
        }
        if told.url.is_none() {
            self.create(link, file, told)?;
        }
        self.has_offset = true;
        while told.offset < file.data.len() {
            let end = file.data.len().min(told.offset + file.chunk);
            let own = [
                format!("Upload-Offset: {}", told.offset),
                format!("Upload-Complete: ?{}", u8::from(end == file.data.len())),
            ];
            let headers = [
                INTEROP,
                "Content-Type: application/partial-upload",
                &own[0],
                &own[1],
            ];
            let start = format!("PATCH {}", told.url.as_ref().unwrap());
            told.note(&link.send(&start, &headers, &file.data[told.offset..end])?)?;
        }
        Ok(())
    }
}

impl Draft {
    fn create(&self, link: &Link<'_>, file: &File, told: &mut Told) -> io::Result<()> {
        let (start, len) = (format!("POST /files/{}", file.folder), file.data.len());
        let (said, len, sent) = match self.opening {
            Opening::Whole => ("Upload-Complete: ?1", len, len),
            Opening::Broken => ("Upload-Complete: ?1", len, len / 2),
            Opening::Empty => ("Upload-Complete: ?0", 0, 0),
        };
        // The body waits for the URL, without which a file could be stored twice.
        let mut client = Client::connect(link.0)?;
        client
            .stream()
            .write_all(&head(&start, &[INTEROP, said], Some(len)))?;
        let interim = client.try_reply(true)?;
        told.url = interim.header("location").map(str::to_owned);
        client.stream().write_all(&file.data[..sent])?;
        if self.opening != Opening::Broken {
            return told.note(&link.conclude(&start, &mut client, interim)?);
        }
        client.stream().shutdown(Shutdown::Write)?;
        match client.try_reply(true)? {
            reply if reply.header("upload-offset").is_some() => told.note(&reply),
            reply => Err(io::Error::other(reply.text())),
        }
    }
}
