//! A real server: its settings, each action and destination, and its receipts.

use std::io::{self, Write};
use std::{net::TcpStream, sync::mpsc};

use forebay_engine::{Builder, Checksum, EventKind, Problem, Receipt, Server};
use forebay_engine::{ServerError, StorePath};

use crate::handler::{App, LONG, MD5};

pub(crate) fn local(builder: Builder) -> Builder {
    builder.listen(([127, 0, 0, 1], 0).into()).workers(1_usize)
}

/// The status of the reply, and its body or else its `Location`.
pub(crate) fn ask(server: &Server, line: &str, headers: &str, body: &str) -> (u16, String) {
    let (mut socket, len) = (TcpStream::connect(server.local_addr()).unwrap(), body.len());
    let head = format!("{line} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n{headers}");
    let request = format!("{head}Content-Length: {len}\r\n\r\n{body}");
    socket.write_all(request.as_bytes()).unwrap();
    let reply = io::read_to_string(socket).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    let is_link = |line: &&str| body.is_empty() && line.to_lowercase().starts_with("location:");
    let link = head.lines().find(is_link).map(|line| line[9..].trim());
    (head[9..12].parse().unwrap(), link.unwrap_or(body).into())
}

#[test]
fn a_handler_steers_the_server() -> Result<(), Box<dyn std::error::Error>> {
    let (dir, (sender, replies)) = (tempfile::tempdir()?, mpsc::channel());
    let builder = local(Server::builder(dir.path()));
    let builder = builder.files_url("/f/").resumable_url("/");
    let builder = builder.name_template("{name}".parse()?);
    let server: Server = builder.checksums([Checksum::Sha1]).start(App(sender))?;
    let ask = |line: &str, headers: &str, body: &str| ask(&server, line, headers, body);
    let part = "--B\r\nContent-Disposition: form-data; name=";
    let files = ["as", "exact", "memory", "discard", "reject"];
    let files = files.map(|name| format!("{part}{name}; filename=\"d/a\"\r\n\r\nhello\r\n"));
    let form = format!("{part}t\r\n\r\nv\r\n{}--B--\r\n", files.concat());
    let kind = "Content-Type: multipart/form-data; boundary=B\r\n";
    let receipt: Receipt = serde_json::from_str(&ask("POST /form?expect=vhello.", kind, &form).1)?;
    let (field, file) = (&receipt.fields()[0], &receipt.files()[0]);
    let rejected = &receipt.rejected()[0];
    let tus = "Tus-Resumable: 1.0.0\r\nContent-Type: application/offset+octet-stream\r\n";
    let url = ask("POST /tus", &format!("{tus}Upload-Length: 5\r\n"), "").1;
    same! {
        replies.recv()? => 201; (receipt.event(), receipt.seq()) => (EventKind::Stored, 1_u64);
        receipt.meta() => Some(&serde_json::json!("meta")); (field.name(), field.value()) => ("t", "v");
        (file.field(), file.filename(), file.client_path()) => ("as", "a", Some("d/a"));
        (file.content_type(), file.size()) => ("application/octet-stream", 5_u64);
        [file.content_id(), file.content_encoding()] => [None::<&str>; 2];
        (file.url(), file.checksum(Checksum::Md5)) => (Some("/f/form/as"), MD5);
        file.path().starts_with(&StorePath::new("form")?) => true; receipt.files().len() => 2;
        [rejected.field(), rejected.filename(), rejected.code(), rejected.detail()]
            => ["reject", "a", "unwanted", "no"];
        ask("POST /raw?filename=raw", "", "hello").0 => 201; ask("PUT /exact", "", "hello").0 => 200;
        ask("GET /raw", "", "") => (200, "hello".into()); ask("DELETE /raw", "", "").0 => 200;
        ask("GET /raw", "", "").0 => 404; ask("PUT /once", "", "hello").0 => 201;
        ask("PUT /once", "", "hello") => (409, "already_exists".into());
        ask("PUT /x?expect=y", "", "hello").0 => 422; ask("GET /x", "", "").0 => 404;
        ask("GET /bytes", "", "").1 => "hi".into(); ask("GET /stream", "", "").1 => "hi".into();
        ask("GET /file", "", "").0 => 200; ask("OPTIONS /tus", "", "").0 => 200;
        ask("GET /range", "Range: bytes=1-2\r\n", "") => (206, "el".into());
        ask(&format!("PATCH {url}"), &format!("{tus}Upload-Offset: 0\r\n"), "hello").0 => 204;
    }

    Ok(server.shutdown(LONG)?)
}

#[tokio::test]
async fn a_server_needs_no_store() -> Result<(), ServerError> {
    let server = local(Server::without_store()).start(())?;
    let receipt: Receipt = serde_json::from_str(&ask(&server, "POST /", "", "hello").1).unwrap();
    let problem = Problem::new(429, "slow", "a").header("Retry-After", "1");
    same! {
        receipt.event() => EventKind::Discarded;
        ask(&server, "GET /", "", "").0 => 405; server.stopper().stop(LONG) => ();
        problem.into_reply().status() => 429_u16;
        Problem::internal("cause").status() => 500_u16;
        StorePath::new("../a").map_err(|problem: Problem| problem.status()) => Err(400);
    }
    crate::send(server.stopped()).await
}
