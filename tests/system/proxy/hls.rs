//! ffmpeg pushes HLS through each proxy as fast as it can, and hangs up after every request.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use forebay_tests::{Client, PATIENCE, Server, eventually, head, scratch, walk};

use super::others::{Kind, Proxy, Version};
use crate::programs::output_of;

const TOKEN: &str = "0123456789abcdef";
const SEGMENTS: usize = 12;
/// Caddy itself gives up a request now and then, as the guide says. A server that took its resets
/// for cancellations would lose nearly every segment of every push.
const CADDY_PUSHES: usize = 4;
const CADDY_PATIENCE: Duration = Duration::from_secs(10);

fn ffmpeg(dir: &Path, arguments: &str) {
    let mut command = Command::new("ffmpeg");
    command
        .args(["-nostdin", "-v", "error"])
        .args(arguments.split(' '));
    output_of(command.current_dir(dir).env_remove("http_proxy"));
}

/// The playlist is written once, since a proxy need not keep the order of separate connections.
fn package(dir: &Path, to: &str) {
    let options = "-c copy -f hls -hls_time 1 -hls_playlist_type vod";
    let method = if to.starts_with("http") {
        " -method PUT"
    } else {
        ""
    };
    ffmpeg(
        dir,
        &format!("-i source.ts {options}{method} {to}/index.m3u8"),
    );
}

/// The files of `expected` that `folder` lacks, or has with other bytes.
fn differences(expected: &Path, folder: &Path) -> Vec<String> {
    let differs =
        |name: &String| fs::read(folder.join(name)).ok() != fs::read(expected.join(name)).ok();
    walk(expected).into_iter().filter(differs).collect()
}

fn hls_arrives_whole(kind: Kind, version: Version) {
    let dir = scratch();
    let (dir, expected) = (dir.path(), dir.path().join("expected"));
    let picture = format!("-f lavfi -i testsrc2=size=320x240:rate=10:duration={SEGMENTS}");
    ffmpeg(
        dir,
        &format!("{picture} -c:v mpeg2video -q:v 2 -g 10 source.ts"),
    );
    fs::create_dir(&expected).unwrap();
    package(dir, "expected");
    assert_eq!(walk(&expected).len(), SEGMENTS + 1);

    let http2 = if version == Version::Http2 {
        "--http2=accept"
    } else {
        "--http2=off"
    };
    let server = Server::start(&["--token", TOKEN, "--anonymous=create", http2]);
    let proxy = Proxy::start(kind, version, server.address);
    let (pushes, patience) = match kind {
        Kind::Caddy => (CADDY_PUSHES, CADDY_PATIENCE),
        _ => (1, PATIENCE),
    };
    for (folder, user) in [
        ("anonymous/live", String::new()),
        ("live", format!("encoder:{TOKEN}@")),
    ] {
        let mut missing = Vec::new();
        let is_whole = (0..pushes).any(|push| {
            let folder = format!("files/{folder}/{push}");
            package(
                dir,
                &format!("http://{user}{}/uploads/{folder}", proxy.address),
            );
            let deadline = Instant::now() + patience;
            eventually("the push had arrived or had had its time", || {
                missing = differences(&expected, &server.dir.join(&folder));
                missing.is_empty() || Instant::now() > deadline
            });
            missing.is_empty()
        });
        assert!(is_whole, "{folder} lacks {missing:?}");
    }
    if kind == Kind::HaProxy {
        eventually("its health check succeeded", || {
            let metrics = server.request(
                "GET /metrics",
                &[&format!("Authorization: Bearer {TOKEN}")],
                b"",
            );
            metrics
                .expect(200)
                .text()
                .contains(r#"{method="OPTIONS",status="200"}"#)
        });
    }
    the_104_gets_through(&server, &proxy);
}

fn the_104_gets_through(server: &Server, proxy: &Proxy) {
    let headers = [
        &*format!("Host: {}", proxy.address),
        &format!("Authorization: Bearer {TOKEN}"),
        "Upload-Draft-Interop-Version: 6",
        "Upload-Complete: ?1",
    ];
    let mut client = Client::connect_http1(proxy.address).unwrap();
    client.send(head("PUT /uploads/files/draft", &headers, Some(2)));
    assert!(client.reply().expect(104).header("location").is_some());
    client.send("ab").reply().expect(201);
    assert_eq!(server.stored(&"draft".into()), b"ab");
}

#[test]
fn through_haproxy_over_http1() {
    hls_arrives_whole(Kind::HaProxy, Version::Http1);
}

#[test]
fn through_haproxy_over_http2() {
    hls_arrives_whole(Kind::HaProxy, Version::Http2);
}

#[test]
fn through_traefik_over_http1() {
    hls_arrives_whole(Kind::Traefik, Version::Http1);
}

#[test]
fn through_traefik_over_http2() {
    hls_arrives_whole(Kind::Traefik, Version::Http2);
}

#[test]
fn through_caddy_over_http1() {
    hls_arrives_whole(Kind::Caddy, Version::Http1);
}

#[test]
fn through_caddy_over_http2() {
    hls_arrives_whole(Kind::Caddy, Version::Http2);
}
