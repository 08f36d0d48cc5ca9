//! Resumable uploads, in either protocol.
//!
//! After the crash each upload is carried on from the offset that the server gives, so its file is
//! right only if the bytes below that offset were. Each has a folder of its own, named by its number.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use forebay_tests::{Client, MIB, Reply, Server, noise, walk};
use serde_json::Value;

use super::{Verdict, Workload};

const CLIENTS: usize = 3;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(2, 3 * MIB));

/// An upload's URL, once it has one, and the highest offset that the server has reported for it.
#[derive(Default)]
pub(super) struct Told {
    pub(super) url: Option<String>,
    pub(super) offset: usize,
}

/// Where requests go, and the count of those that succeed.
pub(super) struct Link<'a>(pub(super) SocketAddr, &'a AtomicUsize);

impl Link<'_> {
    pub(super) fn send(&self, start: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
        let mut client = Client::connect(self.0)?;
        let first = client.try_request(start, headers, body)?;
        self.conclude(start, &mut client, first)
    }

    /// The final reply, from the first, unless it is a failure.
    pub(super) fn conclude(
        &self,
        start: &str,
        client: &mut Client,
        mut reply: Reply,
    ) -> io::Result<Reply> {
        while reply.status < 200 {
            reply = client.try_reply(true)?;
        }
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
    pub(super) fn note(&mut self, reply: &Reply) -> io::Result<()> {
        let offset = reply.header("upload-offset").unwrap().parse().unwrap();
        let url = reply
            .header("location")
            .filter(|url| url.starts_with("/resumable/"))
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

/// How a client gets a file across.
pub(super) trait Dialect: Send {
    const FOLDER: &str;

    fn new(dice: u8) -> Self;

    /// Begins or carries on, until the file is stored or a request fails.
    fn advance(&mut self, link: &Link<'_>, file: &File, told: &mut Told) -> io::Result<()>;
}

pub(super) struct File {
    pub(super) folder: String,
    pub(super) data: &'static [u8],
    /// The bytes in a request that does not bring all.
    pub(super) chunk: usize,
}

/// One file on its way.
struct Transfer<D> {
    file: File,
    dialect: D,
    told: Told,
}

impl<D: Dialect> Transfer<D> {
    fn new(round: usize, number: usize) -> Self {
        let dice = noise((round << 32 | number) as u64 * 2 + 2, 24).split_off(16);
        let [size, chunks] = [1, 2].map(|index| usize::from(dice[index]));
        let len = 1 + if size % 3 == 0 {
            size * 8009
        } else {
            size * size
        };
        let file = File {
            folder: format!("{}/{number}/", D::FOLDER),
            data: &NOISE[number * 7 % MIB..][..len],
            chunk: len / (1 + chunks % 4) + 2,
        };
        Self {
            file,
            dialect: D::new(dice[0]),
            told: Told::default(),
        }
    }

    fn advance(&mut self, link: &Link<'_>) -> io::Result<()> {
        self.dialect.advance(link, &self.file, &mut self.told)
    }

    fn folder(&self) -> &str {
        &self.file.folder
    }

    fn lines(&self, events: &[Value]) -> usize {
        let is_own = |path: &str| path.starts_with(self.folder());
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
        for name in &names {
            let (found, sent) = (std::fs::read(folder.join(name)).unwrap(), self.file.data);
            if found != sent {
                let right = found.iter().zip(sent).take_while(|(a, b)| a == b).count();
                let (folder, found, sent) = (self.folder(), found.len(), sent.len());
                return Err(format!(
                    "promise 2: {folder}{name} has {found} bytes for {sent}, and only the first {right} are right"
                ));
            }
        }
        Ok(names.len())
    }
}

pub(super) struct Resumable<D> {
    round: usize,
    begun: AtomicUsize,
    acknowledged: AtomicUsize,
    transfers: Mutex<Vec<Transfer<D>>>,
}

impl<D: Dialect> Resumable<D> {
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

impl<D: Dialect> Workload for Resumable<D> {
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
            if transfer.told.offset == transfer.file.data.len() && lines == 0 {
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
