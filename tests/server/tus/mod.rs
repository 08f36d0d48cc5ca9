//! tus 1.0.0, request by request.

mod concatenation;
mod core;
mod guards;
mod interruptions;
mod records;
mod retries;
mod urls;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use forebay_tests::{Client, Reply, Server, head, walk};
use serde_json::Value;

pub(crate) const TUS: &str = "Tus-Resumable: 1.0.0";
pub(crate) const BYTES: &str = "Content-Type: application/offset+octet-stream";

pub(crate) fn named(name: &str) -> String {
    format!("Upload-Metadata: filename {}", BASE64.encode(name))
}

/// Sends a tus request, and checks that its reply names the version, whatever its status.
#[track_caller]
pub(crate) fn send(server: &Server, start: &str, headers: &[&str], body: &[u8]) -> Reply {
    let reply = server.request(start, &[&[TUS], headers].concat(), body);
    assert_eq!(reply.header("tus-resumable"), Some("1.0.0"));
    reply
}

/// An upload's URL, and the headers that go with each request for it.
#[derive(Clone)]
pub(crate) struct Upload {
    pub(crate) url: String,
    headers: Vec<String>,
}

impl Upload {
    #[track_caller]
    pub(crate) fn create(server: &Server, len: usize, headers: &[&str]) -> Self {
        Self::from(send(
            server,
            "POST /files/",
            &[&[&*format!("Upload-Length: {len}")], headers].concat(),
            b"",
        ))
    }

    #[track_caller]
    pub(crate) fn from(created: Reply) -> Self {
        Self {
            url: created.expect(201).header("location").unwrap().to_owned(),
            headers: Vec::new(),
        }
    }

    pub(crate) fn with(&self, header: &str) -> Self {
        Self {
            url: self.url.clone(),
            headers: [&self.headers[..], &[header.to_owned()]].concat(),
        }
    }

    #[track_caller]
    pub(crate) fn send(
        &self,
        server: &Server,
        method: &str,
        headers: &[&str],
        body: &[u8],
    ) -> Reply {
        let own = self.headers.iter().map(String::as_str);
        send(
            server,
            &format!("{method} {}", self.url),
            &own.chain(headers.iter().copied()).collect::<Vec<_>>(),
            body,
        )
    }

    #[track_caller]
    pub(crate) fn patch(&self, server: &Server, offset: usize, body: &[u8]) -> Reply {
        self.send(
            server,
            "PATCH",
            &[BYTES, &format!("Upload-Offset: {offset}")],
            body,
        )
    }

    /// Sends the head of a `PATCH` of `len` bytes, or a chunked one, and waits until it is the writer.
    #[track_caller]
    fn begin_patch(&self, server: &Server, offset: usize, len: Option<usize>) -> Client {
        self.try_begin_patch(server, offset, len)
            .expect("the upload is gone")
    }

    #[track_caller]
    fn try_begin_patch(
        &self,
        server: &Server,
        offset: usize,
        len: Option<usize>,
    ) -> Option<Client> {
        let offset = format!("Upload-Offset: {offset}");
        let mut headers = vec![TUS, BYTES, &offset, "Expect: 100-continue"];
        headers.extend(
            self.headers
                .iter()
                .map(String::as_str)
                .chain(len.is_none().then_some("Transfer-Encoding: chunked")),
        );
        let mut client = server.connect();
        let start = format!("PATCH {}", self.url);
        let reply = client.send(head(&start, &headers, len)).reply();
        (reply.status != 404).then(|| {
            reply.expect(100);
            client
        })
    }

    #[track_caller]
    fn head(&self, server: &Server) -> Reply {
        self.send(server, "HEAD", &[], b"")
    }

    #[track_caller]
    fn offset(&self, server: &Server) -> usize {
        self.head(server)
            .expect(200)
            .header("upload-offset")
            .unwrap()
            .parse()
            .unwrap()
    }

    #[track_caller]
    fn receipt(&self, server: &Server) -> Value {
        self.send(server, "GET", &[], b"").json(200)
    }

    #[track_caller]
    fn assert_stored(&self, server: &Server, data: &[u8]) {
        assert!(server.stored(&self.receipt(server)["files"][0]) == data);
        assert_eq!(self.offset(server), data.len());
    }
}

/// The files in `resumable/` whose names end in `suffix`.
fn kept(server: &Server, suffix: &str) -> usize {
    walk(&server.dir.join("resumable"))
        .iter()
        .filter(|name| name.ends_with(suffix))
        .count()
}
