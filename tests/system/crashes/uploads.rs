//! Forms, raw and chunked bodies, racing replacements and deletes, and abandoned uploads.
//!
//! A request's number reaches the journal as its files' content type, so an event can be matched
//! with what was sent even where no reply came.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use forebay_tests::{Client, FORM_TYPE, Form, MIB, Server, chunked, head, noise, walk};
use serde_json::Value;

use super::{Verdict, Workload};

const CLIENTS: usize = 6;
const FOLDER: &str = "uploads";

/// Every file is a slice of this that starts at a place of its own.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, 5 * MIB));

/// The end of each file's path, and its contents.
type Files = Vec<(String, &'static [u8])>;

pub(super) struct Uploads {
    round: usize,
    /// By the requests' numbers. An abandoned request has no files that may appear.
    sent: Mutex<Vec<Files>>,
    receipts: Mutex<Vec<Value>>,
}

impl Uploads {
    pub(super) fn new(round: u64) -> Self {
        Self {
            round: round as usize,
            sent: Mutex::default(),
            receipts: Mutex::default(),
        }
    }

    /// Makes up the next request, and returns its bytes and whether they are all of it.
    fn next(&self) -> (Vec<u8>, bool) {
        let mut sent = self.sent.lock().unwrap();
        let number = sent.len();
        let dice = noise((self.round << 32 | number) as u64 * 2 + 1, 24).split_off(16);
        let [kind, small, large, hot] = [0, 1, 2, 3].map(|index| usize::from(dice[index]));
        let (small, large) = (small * small, MIB / 3 + large * 9001);
        let (own, hot) = (format!("d{}/n{number}", hot % 9), format!("hot{}", hot % 3));
        let kind = kind % 16;
        let shapes = match kind {
            0..=2 => (0..4)
                .map(|index| (format!("n{number}f{index}"), small * index / 3))
                .collect(),
            3 => vec![
                (format!("n{number}a"), large),
                (format!("n{number}b"), small),
            ],
            4 | 5 => vec![(own.clone(), large)],
            6 | 7 => vec![(own.clone(), small)],
            8 => vec![(hot.clone(), large)],
            9..=12 => vec![(hot.clone(), small)],
            _ => vec![],
        };
        let slice = |(index, (name, len)): (usize, (String, usize))| {
            (name, &NOISE[(number * 4 + index) * 7 % MIB..][..len])
        };
        let files: Files = shapes.into_iter().enumerate().map(slice).collect();
        sent.push(files.clone());
        drop(sent);

        let label = format!("Content-Type: test/{number}");
        let put = |name: &str| format!("PUT /files/{FOLDER}/{name}");
        let whole = |start: &str, header: &str, body: &[u8]| {
            [&head(start, &[header], Some(body.len())), body].concat()
        };
        let bytes = match kind {
            0..=3 => {
                let add = |form: Form, (name, data): &(String, &[u8])| {
                    form.typed_file(name, &format!("test/{number}"), data)
                };
                let form = files.iter().fold(Form::new(), add).end();
                whole(&format!("POST /files/{FOLDER}/"), FORM_TYPE, &form)
            }
            5 | 7 => {
                let headers = [&label, "Transfer-Encoding: chunked"];
                let body = chunked(files[0].1, &[70_001, 500]);
                [head(&put(&own), &headers, None), body].concat()
            }
            13 | 14 => whole(&format!("DELETE /files/{FOLDER}/{hot}"), &label, b""),
            15 => {
                let start = head(&put(&hot), &[&label], Some(large));
                return ([&start, &NOISE[..large - 1]].concat(), false);
            }
            _ => whole(&put(&files[0].0), &label, files[0].1),
        };
        (bytes, true)
    }

    fn request(&self, address: SocketAddr) -> io::Result<()> {
        let (mut client, (bytes, is_whole)) = (Client::connect(address)?, self.next());
        client.stream().write_all(&bytes)?;
        if is_whole {
            let reply = client.try_reply(true)?;
            // Once the power is cut, the server fails requests until it is killed.
            assert!(
                matches!(reply.status, 200 | 201 | 404 | 500..),
                "{}",
                reply.text()
            );
            if reply.status < 300 {
                let mut receipt: Value = serde_json::from_slice(&reply.body)?;
                receipt.as_object_mut().unwrap().remove("url");
                self.receipts.lock().unwrap().push(receipt);
            }
        }
        Ok(())
    }
}

fn own_files(files: &Path) -> impl Iterator<Item = (String, Vec<u8>)> {
    let is_own = |path: &String| path.starts_with(FOLDER);
    let read = |path: String| (path.clone(), std::fs::read(files.join(path)).unwrap());
    walk(files).into_iter().filter(is_own).map(read)
}

impl Workload for Uploads {
    fn drive(&self, address: SocketAddr, pause: Duration) {
        std::thread::scope(|scope| {
            for _ in 0..CLIENTS {
                scope.spawn(|| {
                    while self.request(address).is_ok() {
                        std::thread::sleep(pause);
                    }
                });
            }
        });
    }

    fn acknowledged(&self) -> usize {
        self.receipts.lock().unwrap().len()
    }

    fn check_before_recovery(&self, files: &Path) -> Verdict {
        let sent = self.sent.lock().unwrap();
        for (path, found) in own_files(files) {
            let matches = |(name, data): &(String, &[u8])| found == *data && path.ends_with(name);
            if !sent.iter().flatten().any(matches) {
                return Err(format!("promise 2: {path} is not whole"));
            }
        }
        Ok(())
    }

    fn check(&self, server: &Server, events: &[Value]) -> Verdict {
        let by_seq: BTreeMap<_, _> = events
            .iter()
            .map(|own| (own["seq"].as_u64(), own))
            .collect();
        for receipt in self.receipts.lock().unwrap().iter() {
            if by_seq.get(&receipt["seq"].as_u64()) != Some(&receipt) {
                return Err(format!("promise 1: the journal lacks {receipt}"));
            }
        }
        let (sent, mut expected) = (self.sent.lock().unwrap(), BTreeMap::new());
        for event in events {
            let entries = event["files"].as_array().unwrap();
            let path = |index: usize| entries[index]["path"].as_str().unwrap();
            // A superseded request has no files.
            if entries.is_empty() || !path(0).starts_with(FOLDER) {
                continue;
            } else if event["event"] == "deleted" {
                expected.remove(path(0));
                continue;
            }
            let label = entries[0]["content_type"].as_str().unwrap();
            let files = &sent[label["test/".len()..].parse::<usize>().unwrap()];
            if files.len() != entries.len() {
                return Err(format!("promise 3 or 4: no such request ended: {event}"));
            }
            expected.extend((0..files.len()).map(|index| (path(index), files[index].1)));
        }
        for (path, found) in own_files(&server.dir.join("files")) {
            if expected.remove(&*path) != Some(&found) {
                return Err(format!("promise 3: {path} is not what the journal says"));
            }
        }
        match expected.keys().next() {
            Some(path) => Err(format!("promise 1 or 3: {path} is missing")),
            None => Ok(()),
        }
    }
}
