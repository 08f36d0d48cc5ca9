//! What players and mirrors need of a download: types, dates, and playlists that were sent as gzip.

use std::io::Write;
use std::time::{Duration, SystemTime};

use flate2::Compression;
use flate2::write::GzEncoder;
use forebay_tests::{Server, noise};

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn media_has_the_types_of_the_ingest_specification() {
    let server = Server::start(&["--live", "live"]);
    for (extensions, expected) in [
        ("mpd", "application/dash+xml"),
        ("m3u8", "application/vnd.apple.mpegurl"),
        ("cmfv mp4 m4v init header", "video/mp4"),
        ("cmfa m4a", "audio/mp4"),
        ("cmft cmfm", "application/mp4"),
        ("m4s", "video/iso.segment"),
        ("ts", "video/mp2t"),
        ("key ttml", "application/octet-stream"),
    ] {
        for extension in extensions.split(' ') {
            server.put(&format!("live/a.{extension}"), b"x").expect(201);
            let reply = server
                .get(&format!("/files/live/a.{extension}"))
                .expect(200);
            assert_eq!(reply.header("content-type"), Some(expected), "{extension}");
            assert_eq!(reply.header("cache-control"), Some("no-cache"));
            assert!(
                reply
                    .header("content-security-policy")
                    .unwrap()
                    .starts_with("sandbox")
            );
        }
    }
}

#[test]
fn a_date_gives_304_unless_two_versions_may_share_it() {
    let server = Server::start(&[]);
    server.put("s.mpd", b"first").expect(201);
    let since = |date: &str, more: &[&str]| {
        let condition = format!("If-Modified-Since: {date}");
        server.request("GET /files/s.mpd", &[&[&*condition], more].concat(), b"")
    };
    let reply = server.get("/files/s.mpd");
    let date = reply.header("last-modified").unwrap();
    let time = httpdate::parse_http_date(date).unwrap();
    assert!(SystemTime::now().duration_since(time).unwrap() < Duration::from_secs(60));
    assert_eq!(
        since(date, &[]).expect(304).header("last-modified"),
        Some(date)
    );
    since(&httpdate::fmt_http_date(time + Duration::from_secs(1)), &[]).expect(304);
    since(&httpdate::fmt_http_date(time - Duration::from_secs(1)), &[]).expect(200);
    since("yesterday", &[]).expect(200);
    since(date, &["If-None-Match: \"other\""]).expect(200);

    server.put("s.mpd", b"second").expect(200);
    assert_eq!(since(date, &[]).expect(200).body, b"second");
}

#[test]
fn media_that_was_sent_as_gzip_can_be_read_by_any_player() {
    let server = Server::start(&[]);
    let playlist = b"#EXTM3U\n".repeat(20_000);
    for (name, plain) in [
        ("s.m3u8", playlist),
        ("e.mpd", Vec::new()),
        ("1.ts", noise(1, 200_000)),
    ] {
        let (packed, get) = (gzip(&plain), format!("GET /files/{name}"));
        let put = format!("PUT /files/{name}");
        server
            .request(&put, &["Content-Encoding: gzip"], &packed)
            .expect(201);
        for takes_gzip in [
            &[][..],
            &["Accept-Encoding: br, GZIP;q=0.5"],
            &["Accept-Encoding: *"],
        ] {
            let reply = server.request(&get, takes_gzip, b"").expect(200);
            assert_eq!(reply.header("content-encoding"), Some("gzip"));
            assert_eq!(reply.header("vary"), Some("Accept-Encoding"));
            assert!(reply.body == packed);
        }
        for takes_none in ["Accept-Encoding: identity", "Accept-Encoding: gzip;q=0, *"] {
            let reply = server.request(&get, &[takes_none], b"").expect(200);
            assert_eq!(reply.header("content-encoding"), None);
            assert!(reply.body == plain);
        }
    }
}

#[test]
fn other_files_are_sent_as_they_are_stored() {
    let server = Server::start(&[]);
    let by_chance = [&[0x1f, 0x8b, 8, 0][..], &noise(1, 5000)].concat();
    for (name, bytes) in [
        ("a.tar.gz", gzip(b"text")),
        ("a.txt", gzip(b"text")),
        ("backup.key", gzip(b"text")),
        ("encrypted.ts", by_chance.clone()),
        ("e.key", by_chance[..16].into()),
    ] {
        server.put(name, &bytes).expect(201);
        let start = format!("GET /files/{name}");
        let reply = server.request(&start, &["Accept-Encoding: identity"], b"");
        assert_eq!(reply.header("content-encoding"), None);
        assert!(reply.body == bytes, "{name}");
    }
}
