//! Every kind of upload on Debian's kernels, on io_uring, as root and as an ordinary user.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::sync::Arc;

use forebay_tests::{MIB, Server, head, noise, scratch};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::guest::Guest;
use super::kernel::{LINUX_6_1, LINUX_6_12};
use super::load::assert_uploads;

/// How many uploads, and of what kind. The large ones fill more than one buffer, and end unaligned.
const PLAIN_LOADS: [(u64, &str); 9] = [
    (3, "--files 2 --size 2100KB-3MB"),
    (3, "--mode raw --size 2100KB-5MB"),
    (3, "--mode raw --chunked --size 2100KB-3MB"),
    (3, "--chunked --chunk-size 1000 --size 300KB-600KB"),
    (3, "--mode tus --size 3MB --chunk-size 1300KB"),
    (4, "--http2 --streams 2 --size 2100KB-3MB"),
    (3, "--mode raw --size 3MB -H Upload-Draft-Interop-Version:9"),
    (24, "--size 0-64KiB"),
    (3, "--size 600KB --bandwidth 400KB"),
];
const TLS_LOADS: [(u64, &str); 4] = [
    (2, "--mode raw --size 2100KB-3MB"),
    (2, "--chunked --size 2100KB-3MB"),
    (2, "--http2 --mode raw --size 2100KB-3MB"),
    (2, "--mode raw --size 400KB --bandwidth 400KB"),
];

/// Starts a server as `user`, and checks that its banner names io_uring.
fn start(user: u32, home: &Path, flags: &[&str]) -> Server {
    std::os::unix::fs::chown(home, Some(user), Some(user)).unwrap();
    let store = home.join("store");
    let flags = [&["--io", "uring", "--log", "off"], flags].concat();
    let mut command = Server::command(&[], &store, &flags);
    command.uid(user).gid(user);
    let server = Server::spawn(command, &store);
    let banner = server.output();
    let io = banner.lines().find(|line| line.contains("  I/O "));
    println!("as user {user}: {}", io.unwrap());
    assert!(io.unwrap().contains(" io_uring"), "{banner}");
    server
}

#[track_caller]
fn assert_wrote_directly_from_registered_buffers(metrics: &str) {
    for name in [
        "forebay_written_bytes_total{path=\"direct\"} ",
        "forebay_fixed_written_bytes_total ",
    ] {
        let count = metrics.lines().find_map(|line| line.strip_prefix(name));
        assert_ne!(count.unwrap(), "0", "{name}");
    }
}

fn plain_uploads_and_downloads(user: u32) {
    let home = scratch();
    let server = start(user, home.path(), &[]);
    for (count, flags) in PLAIN_LOADS {
        let flags = format!("{flags} -c 3 --verify");
        assert_uploads(&server.url("/files/"), count, &flags);
    }
    assert_wrote_directly_from_registered_buffers(&server.get("/metrics").text());

    let data = noise(1, 3 * MIB + 7);
    let receipt = server.put("known", &data).json(201);
    assert!(server.stored(&receipt["files"][0]) == data);
    assert!(server.get("/files/known").expect(200).body == data);
    let part = server.request("GET /files/known", &["Range: bytes=4097-2500000"], b"");
    assert!(part.expect(206).body == data[4097..=2_500_000]);
}

fn spliced_uploads(user: u32) {
    let home = scratch();
    let server = start(user, home.path(), &["--raw-path", "splice"]);
    let flags = "--mode raw --size 1MB-4MB -c 3 --verify";
    assert_uploads(&server.url("/files/"), 3, flags);
    assert!(server.metric("written_bytes_total{path=\"splice\"}") > 0);
}

fn encrypted_uploads(user: u32) {
    let home = scratch();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let [cert, key] = ["cert", "key"].map(|name| home.path().join(name).display().to_string());
    fs::write(&cert, made.cert.pem()).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let server = start(user, home.path(), &["--tls-cert", &cert, "--tls-key", &key]);
    for (count, flags) in TLS_LOADS {
        let flags = format!("{flags} -c 2 --cacert {cert} --verify");
        assert_uploads(&format!("https://{}/files/", server.address), count, &flags);
    }
    assert_wrote_directly_from_registered_buffers(&metrics_over_tls(&server, &made.cert));
}

fn metrics_over_tls(server: &Server, certificate: &rcgen::Certificate) -> String {
    let mut roots = RootCertStore::empty();
    roots.add(certificate.der().clone()).unwrap();
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let client = ClientConnection::new(Arc::new(config), server.address.ip().into()).unwrap();
    let mut stream = StreamOwned::new(client, TcpStream::connect(server.address).unwrap());
    let request = head("GET /metrics", &["Connection: close"], None);
    stream.write_all(&request).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

fn every_kind_of_upload() {
    let kinds = [
        plain_uploads_and_downloads,
        spliced_uploads,
        encrypted_uploads,
    ];
    // Each has a user of its own, since a dead server's locked memory is given back a little later.
    for (user, kind) in (1000..).zip(kinds) {
        kind(0);
        kind(user);
    }
}

#[test]
fn linux_6_1_takes_every_kind_of_upload_on_io_uring() {
    Guest::new(LINUX_6_1).enter(every_kind_of_upload);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn linux_6_12_takes_every_kind_of_upload_on_io_uring() {
    Guest::new(LINUX_6_12).enter(every_kind_of_upload);
}
