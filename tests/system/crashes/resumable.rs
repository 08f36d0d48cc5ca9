//! tus uploads: in chunks, with a deferred length, with broken connections, and made of pieces.
//!
//! After the crash each upload is carried on from the offset that the server gives, so its file is
//! right only if the bytes below that offset were. Each has a folder of its own, named by its number.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use forebay_tests::{Client, MIB, Reply, Server, head, noise, walk};
use serde_json::Value;

use super::{Verdict, Workload};

const CLIENTS: usize = 3;
const FOLDER: &str = "tus";
const TUS: [&str; 2] = [
    "Tus-Resumable: 1.0.0",
    "Content-Type: application/offset+octet-stream",
];

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(2, 3 * MIB));

/// An upload's URL, once it has one, and the highest offset that the server has reported for it.
#[derive(Default)]
struct Told {
    url: Option<String>,
    offset: usize,
}

/// One file on its way.
struct Transfer {
    number: usize,
    data: &'static [u8],
    chunk: usize,
    defers_length: bool,
    /// Whether each chunk's connection breaks halfway.
    breaks: bool,
    /// Empty unless it is a concatenation.
    pieces: Vec<Told>,
    whole: Told,
}

/// Where requests go, and the count of those that succeed.
struct Link<'a>(SocketAddr, &'a AtomicUsize);

impl Link<'_> {
    fn send(&self, start: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
        let reply = Client::connect(self.0)?.try_request(start, &[&TUS, headers].concat(), body)?;
        if reply.status >= 300 {
            return Err(io::Error::other(format!(
                "{start}: {} {}",
                reply.status,
                reply.text()
            )));
        }
        self.1.fetch_add(1, Relaxed);
        Ok(reply)
    }
}

impl Told {
    fn note(&mut self, reply: &Reply) -> io::Result<()> {
        let offset = reply.header("upload-offset").unwrap().parse().unwrap();
        let url = reply
            .header("location")
            .or(self.url.as_deref())
            .map(str::to_owned);
        if offset < self.offset || self.url.is_some() && self.url != url {
            let was = format!("{:?} was at {}", self.url, self.offset);
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("{was}, and {url:?} is at {offset}"),
            ));
        }
        *self = Self { url, offset };
        Ok(())
    }
}

impl Transfer {
    fn new(round: usize, number: usize) -> Self {
        let dice = noise((round << 32 | number) as u64 * 2 + 2, 24).split_off(16);
        let [kind, size, chunks] = [0, 1, 2].map(|index| usize::from(dice[index]));
        let len = 1 + if size % 3 == 0 {
            size * 8009
        } else {
            size * size
        };
        Self {
            number,
            data: &NOISE[number * 7 % MIB..][..len],
            chunk: len / (1 + chunks % 4) + 2,
            defers_length: kind % 5 == 0,
            breaks: kind % 5 == 1,
            pieces: (0..if kind % 5 == 2 { 2 } else { 0 })
                .map(|_| Told::default())
                .collect(),
            whole: Told::default(),
        }
    }

    fn folder(&self) -> String {
        format!("{FOLDER}/{}/", self.number)
    }

    /// Begins or carries on, until the file is stored or a request fails.
    fn advance(&mut self, link: &Link<'_>) -> io::Result<()> {
        let (mut whole, mut pieces) = (
            std::mem::take(&mut self.whole),
            std::mem::take(&mut self.pieces),
        );
        let result = if pieces.is_empty() {
            self.fill(link, &mut whole, self.data, &[])
        } else {
            self.concatenate(link, &mut whole, &mut pieces)
        };
        (self.whole, self.pieces) = (whole, pieces);
        result
    }

    fn concatenate(
        &self,
        link: &Link<'_>,
        whole: &mut Told,
        pieces: &mut [Told],
    ) -> io::Result<()> {
        let (left, right) = self.data.split_at(self.data.len() / 3);
        let mut header = String::from("Upload-Concat: final;");
        for (piece, data) in pieces.iter_mut().zip([left, right]) {
            self.fill(link, piece, data, &["Upload-Concat: partial"])?;
            header += &format!("{} ", piece.url.as_ref().unwrap());
        }
        whole.note(&link.send(&format!("POST /files/{}", self.folder()), &[&header], b"")?)
    }

    fn fill(&self, link: &Link<'_>, told: &mut Told, data: &[u8], role: &[&str]) -> io::Result<()> {
        let length = format!("Upload-Length: {}", data.len());
        let first = if self.defers_length {
            "Upload-Defer-Length: 1"
        } else {
            &length
        };
        told.note(&match &told.url {
            Some(url) => link.send(&format!("HEAD {url}"), &[], b"")?,
            None => link.send(
                &format!("POST /files/{}", self.folder()),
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
            let end = data.len().min(told.offset + self.chunk);
            let (chunk, is_last) = (&data[told.offset..end], end == data.len());
            let reply = if self.breaks && !is_last {
                let mut client = Client::connect(link.0)?;
                let head = head(&start, &[TUS[0], TUS[1], &offset], Some(chunk.len()));
                client
                    .stream()
                    .write_all(&[&head, &chunk[..chunk.len() / 2]].concat())?;
                client.stream().shutdown(std::net::Shutdown::Write)?;
                client.try_reply(true)?;
                link.send(&format!("HEAD {url}"), &[], b"")?
            } else {
                link.send(
                    &start,
                    &[&*offset, &length][..1 + usize::from(is_last)],
                    chunk,
                )?
            };
            told.note(&reply)?;
        }
        Ok(())
    }

    fn lines(&self, events: &[Value]) -> usize {
        let is_own = |path: &str| path.starts_with(&self.folder());
        let own = |event: &&Value| event["files"][0]["path"].as_str().is_some_and(is_own);
        events.iter().filter(own).count()
    }

    /// How many files it has, all of which must be whole.
    fn files(&self, files: &Path) -> Result<usize, String> {
        let folder = files.join(self.folder());
        let names = if folder.exists() {
            walk(&folder)
        } else {
            Vec::new()
        };
        match names
            .iter()
            .find(|name| std::fs::read(folder.join(name)).unwrap() != self.data)
        {
            Some(name) => Err(format!(
                "promise 2: {}{name} has wrong bytes",
                self.folder()
            )),
            None => Ok(names.len()),
        }
    }
}

pub(super) struct Resumable {
    round: usize,
    begun: AtomicUsize,
    acknowledged: AtomicUsize,
    transfers: Mutex<Vec<Transfer>>,
}

impl Resumable {
    pub(super) fn new(round: u64) -> Self {
        Self {
            round: round as usize,
            begun: AtomicUsize::new(0),
            acknowledged: AtomicUsize::new(0),
            transfers: Mutex::default(),
        }
    }

    fn transfer(&self, address: SocketAddr) -> io::Result<()> {
        let mut transfer = Transfer::new(self.round, self.begun.fetch_add(1, Relaxed));
        let result = transfer.advance(&Link(address, &self.acknowledged));
        self.transfers.lock().unwrap().push(transfer);
        result.inspect_err(|error| assert_ne!(error.kind(), io::ErrorKind::InvalidData, "{error}"))
    }
}

impl Workload for Resumable {
    fn drive(&self, address: SocketAddr, pause: Duration) {
        std::thread::scope(|scope| {
            for _ in 0..CLIENTS {
                scope.spawn(|| {
                    while self.transfer(address).is_ok() {
                        std::thread::sleep(pause);
                    }
                });
            }
        });
    }

    fn acknowledged(&self) -> usize {
        self.acknowledged.load(Relaxed)
    }

    fn check_before_recovery(&self, files: &Path) -> Verdict {
        let transfers = self.transfers.lock().unwrap();
        transfers
            .iter()
            .try_for_each(|own| own.files(files).map(drop))
    }

    fn check(&self, server: &Server, events: &[Value]) -> Verdict {
        let (mut transfers, files) = (self.transfers.lock().unwrap(), server.dir.join("files"));
        let earlier = server.journal().len();
        for transfer in transfers.iter_mut() {
            let (folder, lines) = (transfer.folder(), transfer.lines(events));
            if transfer.whole.offset == transfer.data.len() && lines == 0 {
                return Err(format!("promise 1: {folder} was complete, and has no line"));
            } else if transfer.files(&files)? != lines {
                return Err(format!("promise 3: {folder} is not what the journal says"));
            }
            transfer
                .advance(&Link(server.address, &AtomicUsize::new(0)))
                .map_err(|error| format!("the promise of offsets: {error}"))?;
        }
        let events = [events, &server.journal()[earlier..]].concat();
        for transfer in transfers.iter() {
            let (folder, found) = (
                transfer.folder(),
                (transfer.lines(&events), transfer.files(&files)?),
            );
            if found != (1, 1) {
                return Err(format!(
                    "the promise of one line: {folder} has {found:?} lines and files"
                ));
            }
        }
        Ok(())
    }
}
