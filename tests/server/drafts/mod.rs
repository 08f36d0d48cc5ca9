//! The IETF's resumable uploads, in each interop version.

mod access;
mod interruptions;
mod ordinary;
mod protocol;
mod standard;

use std::ops::RangeInclusive;

use forebay_tests::{Client, Reply, Server, head, walk};
use serde_json::Value;

const VERSIONS: RangeInclusive<u8> = 3..=9;
const PARTIAL: &str = "Content-Type: application/partial-upload";

fn interop(version: u8) -> String {
    format!("Upload-Draft-Interop-Version: {version}")
}

fn completeness(version: u8, is_complete: bool) -> String {
    match version {
        3 => format!("Upload-Incomplete: ?{}", u8::from(!is_complete)),
        _ => format!("Upload-Complete: ?{}", u8::from(is_complete)),
    }
}

/// What a reply says of that, in the version's own header.
#[track_caller]
fn is_complete(version: u8, reply: &Reply) -> Option<bool> {
    let (own, other, yes) = match version {
        3 => ("upload-incomplete", "upload-complete", "?0"),
        _ => ("upload-complete", "upload-incomplete", "?1"),
    };
    assert_eq!(reply.header(other), None);
    reply.header(own).map(|value| value == yes)
}

fn offset_in(reply: &Reply) -> Option<usize> {
    Some(reply.header("upload-offset")?.parse().unwrap())
}

/// Passes over reports of progress.
#[track_caller]
pub(crate) fn final_reply(client: &mut Client) -> Reply {
    loop {
        match client.reply() {
            reply if reply.status != 104 => return reply,
            _ => {}
        }
    }
}

struct Upload {
    url: String,
    version: u8,
}

impl Upload {
    /// Sends the head of a creation, of `len` bytes or in chunks, and reads the 104.
    #[track_caller]
    fn begin(
        server: &Server,
        (version, is_complete): (u8, bool),
        start: &str,
        headers: &[&str],
        len: Option<usize>,
    ) -> (Self, Client) {
        let own = [interop(version), completeness(version, is_complete)];
        let mut headers = [&[&*own[0], &own[1]], headers].concat();
        headers.extend(len.is_none().then_some("Transfer-Encoding: chunked"));
        let mut client = server.connect();
        let interim = client.send(head(start, &headers, len)).reply().expect(104);
        let said = interim.header("upload-draft-interop-version");
        assert_eq!(said, Some(&*version.to_string()));
        let url = interim.header("location").unwrap().to_owned();
        assert!(url.starts_with("/resumable/"), "{url}");
        (Self { url, version }, client)
    }

    /// As URLSession begins every upload.
    #[track_caller]
    fn begin_whole(server: &Server, version: u8, start: &str, len: usize) -> (Self, Client) {
        Self::begin(server, (version, true), start, &[], Some(len))
    }

    /// Creates an incomplete upload with its `first` bytes.
    #[track_caller]
    fn create(server: &Server, version: u8, headers: &[&str], first: &[u8]) -> Self {
        let len = Some(first.len());
        let (upload, mut client) =
            Self::begin(server, (version, false), "POST /files/", headers, len);
        let reply = client.send(first).reply().expect(201);
        assert_eq!(reply.header("location"), Some(&*upload.url));
        assert_eq!(offset_in(&reply), Some(first.len()));
        assert_eq!(is_complete(version, &reply), Some(false));
        upload
    }

    #[track_caller]
    fn send(&self, server: &Server, method: &str, headers: &[&str], body: &[u8]) -> Reply {
        let (start, interop) = (format!("{method} {}", self.url), interop(self.version));
        let mut client = server.connect();
        match client.request(&start, &[&[&*interop], headers].concat(), body) {
            progress if progress.status == 104 => final_reply(&mut client),
            reply => reply,
        }
    }

    fn append_headers(&self, offset: usize, is_last: bool) -> Vec<String> {
        let mut headers = vec![
            format!("Upload-Offset: {offset}"),
            completeness(self.version, is_last),
        ];
        headers.extend((self.version >= 6).then(|| PARTIAL.to_owned()));
        headers
    }

    #[track_caller]
    fn append(&self, server: &Server, offset: usize, body: &[u8], is_last: bool) -> Reply {
        let headers = self.append_headers(offset, is_last);
        self.send(
            server,
            "PATCH",
            &Vec::from_iter(headers.iter().map(|line| &**line)),
            body,
        )
    }

    /// Sends the head of the last append, and waits until it is the writer.
    #[track_caller]
    fn begin_append(&self, server: &Server, offset: usize, len: Option<usize>) -> Client {
        let (own, interop) = (self.append_headers(offset, true), interop(self.version));
        let mut headers = vec![&*interop, "Expect: 100-continue"];
        headers.extend(own.iter().map(|line| &**line));
        headers.extend(len.is_none().then_some("Transfer-Encoding: chunked"));
        let mut client = server.connect();
        let start = format!("PATCH {}", self.url);
        client.send(head(&start, &headers, len)).reply().expect(100);
        client
    }

    #[track_caller]
    fn head(&self, server: &Server) -> Reply {
        self.send(server, "HEAD", &[], b"")
    }

    /// The offset, and whether it is complete.
    #[track_caller]
    fn state(&self, server: &Server) -> (usize, bool) {
        let reply = self.head(server).expect(204);
        (
            offset_in(&reply).unwrap(),
            is_complete(self.version, &reply).unwrap(),
        )
    }

    /// Sends what the server lacks of `data`, and checks the file.
    #[track_caller]
    fn finish(&self, server: &Server, data: &[u8]) -> Value {
        let (offset, was_complete) = self.state(server);
        assert!(!was_complete);
        self.check_stored(
            server,
            self.append(server, offset, &data[offset..], true),
            data,
        )
    }

    /// Checks the last request's `reply`, and gives its receipt.
    #[track_caller]
    fn check_stored(&self, server: &Server, reply: Reply, data: &[u8]) -> Value {
        let state = (offset_in(&reply), is_complete(self.version, &reply));
        let status = if reply.status == 200 { 200 } else { 201 };
        let receipt = reply.json(status);
        assert_eq!(state, (Some(data.len()), Some(true)));
        assert!(server.stored(&receipt["files"][0]) == data);
        assert_eq!(self.state(server), (data.len(), true));
        assert_eq!(server.get(&self.url).json(200), receipt);
        receipt
    }
}

/// The endings of the names in `resumable/`.
fn kept(server: &Server) -> Vec<String> {
    let names = walk(&server.dir.join("resumable"));
    Vec::from_iter(
        names
            .iter()
            .map(|name| name.rsplit('.').next().unwrap().to_owned()),
    )
}
