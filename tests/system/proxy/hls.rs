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
/// Caddy, and Traefik without its plugin, themselves give up a request now and then. A server that
/// took their resets for cancellations would lose nearly every segment of every push.
const HASTY_PUSHES: usize = 12;
const HASTY_PATIENCE: Duration = Duration::from_secs(2);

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
        Kind::Caddy | Kind::PlainTraefik => (HASTY_PUSHES, HASTY_PATIENCE),
        _ => (1, PATIENCE),
    };
    for (folder, user) in [
        ("anonymous/live", String::new()),
        ("live", format!("encoder:{TOKEN}@")),
    ] {
        // Without the plugin, Traefik does not let ffmpeg find out that a password is wanted.
        if kind == Kind::PlainTraefik && !user.is_empty() {
            continue;
        }
        let stored = server.dir.join("files").join(folder);
        let mut missing = Vec::new();
        let is_whole = (0..pushes).any(|push| {
            let url = format!(
                "http://{user}{}/uploads/files/{folder}/{push}",
                proxy.address
            );
            package(dir, &url);
            let deadline = Instant::now() + patience;
            eventually(
                "a push had arrived whole, or this one had had its time",
                || {
                    let each = (0..=push)
                        .map(|push| differences(&expected, &stored.join(push.to_string())));
                    missing = each.min_by_key(Vec::len).unwrap();
                    missing.is_empty() || Instant::now() > deadline
                },
            );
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

#[test]
fn through_traefik_without_its_plugin_over_http2() {
    hls_arrives_whole(Kind::PlainTraefik, Version::Http2);
}
