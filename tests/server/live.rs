//! `--live`: viewers follow a file while it arrives.

use forebay_tests::{Client, MIB, Reply, Server, chunked, eventually, head, noise};
use serde_json::json;

const PATH: &str = "live/one/1.m4s";

fn start(flags: &[&str]) -> Server {
    Server::start(&[&["--live", "live", "--workers", "2"], flags].concat())
}

pub(crate) struct Encoder(pub(crate) Client);

impl Encoder {
    /// Returns once the server is reading the body.
    pub(crate) fn begin(server: &Server, path: &str, headers: &[&str]) -> Self {
        let own = ["Transfer-Encoding: chunked", "Expect: 100-continue"];
        let mut client = server.connect();
        client.send(head(
            &format!("POST /files/{path}"),
            &[&own, headers].concat(),
            None,
        ));
        client.reply().expect(100);
        Self(client)
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        let wire = chunked(bytes, &[bytes.len()]);
        self.0.send(&wire[..wire.len() - "0\r\n\r\n".len()]);
    }

    pub(crate) fn end(mut self) -> Reply {
        self.0.send("0\r\n\r\n").reply()
    }
}

pub(crate) struct Viewer {
    client: Client,
    pub(crate) reply: Reply,
}

impl Viewer {
    pub(crate) fn join(server: &Server, path: &str, headers: &[&str]) -> Self {
        let mut client = server.connect();
        client.send(head(&format!("GET /files/{path}"), headers, None));
        let reply = client.try_reply(false).unwrap().expect(200);
        Self { client, reply }
    }

    /// Reads on until it has just `expected`, from the file's start.
    #[track_caller]
    pub(crate) fn sees(&mut self, expected: &[u8]) {
        while self.reply.body.len() < expected.len() {
            let chunk = self.client.chunk().unwrap();
            assert!(!chunk.is_empty(), "the reply ended early");
            self.reply.body.extend(chunk);
        }
        assert!(self.reply.body == expected);
    }

    #[track_caller]
    pub(crate) fn sees_end(mut self, whole: &[u8]) {
        self.sees(whole);
        assert_eq!(self.client.chunk().unwrap(), b"");
    }

    #[track_caller]
    fn sees_no_end(mut self) {
        assert!(self.client.read_body(&self.reply).is_err());
    }
}

#[test]
fn viewers_get_each_chunk_before_the_next_is_sent_whenever_they_join() {
    let server = start(&[]);
    let sizes = [
        1,
        300,
        25_000,
        4096,
        700_000,
        10,
        3 * MIB,
        130_000,
        5,
        40_000,
    ];
    for first_joins in [0, 2, 5, 7] {
        let path = format!("live/{first_joins}.m4s");
        let (data, mut sent) = (noise(first_joins as u64, sizes.iter().sum()), 0);
        let (mut encoder, mut viewers) = (Encoder::begin(&server, &path, &[]), Vec::new());
        for (step, size) in sizes.into_iter().enumerate() {
            if step >= first_joins {
                viewers.push(Viewer::join(&server, &path, &[]));
            }
            encoder.send(&data[sent..sent + size]);
            sent += size;
            viewers
                .iter_mut()
                .for_each(|viewer| viewer.sees(&data[..sent]));
            assert!(!server.files().contains(&path));
        }
        assert_eq!(
            viewers[0].reply.header("content-type"),
            Some("video/iso.segment")
        );
        assert_eq!(viewers[0].reply.header("etag"), None);
        encoder.end().expect(201);
        viewers
            .into_iter()
            .for_each(|viewer| viewer.sees_end(&data));
        assert!(server.stored(&json!(path)) == data);
    }
}

#[test]
fn a_body_of_known_length_is_followed_on_every_raw_path() {
    for raw_path in ["buffers", "splice"] {
        let (server, data) = (start(&["--raw-path", raw_path]), noise(1, 6 * MIB));
        let mut encoder = server.connect();
        encoder.send(head(&format!("PUT /files/{PATH}"), &[], Some(data.len())));
        encoder.send(&data[..3 * MIB + 7]);
        eventually("the upload began", || !server.staged().is_empty());
        let mut viewer = Viewer::join(&server, PATH, &["Range: bytes=0-"]);
        viewer.sees(&data[..3 * MIB + 7]);
        encoder.send(&data[3 * MIB + 7..][..10]);
        viewer.sees(&data[..3 * MIB + 17]);
        encoder.send(&data[3 * MIB + 17..]).reply().expect(201);
        viewer.sees_end(&data);
        assert!(server.stored(&json!(PATH)) == data);
    }
}

#[test]
fn a_failed_upload_never_looks_complete() {
    let server = start(&["--max-file-size", "1MiB"]);
    let digest = "Content-Digest: crc32c=:AAAAAA==:";
    type Failure = fn(Encoder);
    let failures: [(&[&str], Failure); 3] = [
        (&[], drop),
        (&[digest], |encoder| drop(encoder.end().expect(400))),
        (&[], |mut encoder| {
            encoder.send(&noise(2, MIB));
            encoder.0.reply().expect(413);
        }),
    ];
    for (headers, fail) in failures {
        let mut encoder = Encoder::begin(&server, PATH, headers);
        encoder.send(b"first");
        let mut viewer = Viewer::join(&server, PATH, &[]);
        viewer.sees(b"first");
        // It could not tell a cut from the end, so it hears nothing before that.
        let mut old_proxy = server.connect_http1();
        old_proxy.send(format!("GET /files/{PATH} HTTP/1.0\r\n\r\n"));
        fail(encoder);
        viewer.sees_no_end();
        old_proxy.reply().expect(404);
        server.get(&format!("/files/{PATH}")).expect(404);
    }
    eventually("nothing was left", || server.staged().is_empty());
    server.assert_untouched();
}

#[test]
fn a_viewer_that_does_not_read_holds_up_nobody() {
    let (server, data) = (start(&["--idle-timeout", "1h"]), noise(1, 64 * MIB));
    let mut encoder = Encoder::begin(&server, PATH, &[]);
    let stalled: Vec<_> = (0..4).map(|_| Viewer::join(&server, PATH, &[])).collect();
    data.chunks(MIB).for_each(|chunk| encoder.send(chunk));
    encoder.end().expect(201);
    assert_eq!(
        server.metric("buffers_in_use") + server.metric("small_buffers_in_use"),
        0
    );
    // Not even its file's deletion spoils what it has yet to get.
    server
        .request(&format!("DELETE /files/{PATH}"), &[], b"")
        .expect(200);
    stalled
        .into_iter()
        .for_each(|viewer| viewer.sees_end(&data));
}

#[test]
fn only_a_reader_may_follow_and_only_what_is_live_and_has_no_stored_version() {
    let server = start(&["--token", "t"]);
    let get = |path: &str| server.get(&format!("/files/{path}?token=t"));
    server.put("live/s.mpd?token=t", b"stored").expect(201);
    let mut encoders = [PATH, "lively/1.m4s", "live/s.mpd"]
        .map(|path| Encoder::begin(&server, path, &["Authorization: Bearer t"]));
    encoders
        .iter_mut()
        .for_each(|encoder| encoder.send(b"arriving"));
    server
        .get(&format!("/files/{PATH}"))
        .problem(401, "credential_required", &[]);
    get("lively/1.m4s").expect(404);
    get("live/one/2.m4s").expect(404);
    assert_eq!(get("live/s.mpd").body, b"stored");
    Viewer::join(&server, PATH, &["Authorization: Bearer t"]).sees(b"arriving");
}

#[test]
fn a_part_of_a_file_is_answered_once_it_is_stored() {
    let server = start(&[]);
    let mut encoder = Encoder::begin(&server, PATH, &[]);
    let mut viewer = server.connect();
    viewer.send(head(
        &format!("GET /files/{PATH}"),
        &["Range: bytes=2-4"],
        None,
    ));
    encoder.send(b"0123456");
    encoder.end().expect(201);
    assert_eq!(viewer.reply().expect(206).body, b"234");
}

#[test]
fn viewers_follow_an_encoders_second_try() {
    let server = start(&[]);
    let mut hung = Encoder::begin(&server, PATH, &[]);
    hung.send(b"first try");
    let mut again = Encoder::begin(&server, PATH, &[]);
    again.send(b"second try");
    let viewer = Viewer::join(&server, PATH, &[]);
    drop(hung);
    again.end().expect(201);
    viewer.sees_end(b"second try");
}

#[test]
fn a_gzip_segment_is_followed_as_it_will_be_stored() {
    let (plain, header) = (noise(1, 50_000), "Content-Encoding: gzip");
    let packed = crate::players::gzip(&plain);
    for (flags, coding, expected) in [
        (&[][..], Some("gzip"), &packed),
        (&["--inflate"], None, &plain),
    ] {
        let server = start(flags);
        let mut encoder = Encoder::begin(&server, PATH, &[header]);
        let viewer = Viewer::join(&server, PATH, &[]);
        assert_eq!(viewer.reply.header("content-encoding"), coding);
        encoder.send(&packed);
        encoder.end().expect(201);
        viewer.sees_end(expected);
    }
}

#[test]
fn a_deletion_removes_the_folders_that_it_empties_below_a_live_one() {
    let server = start(&[]);
    let paths = ["live/a/v0/1.ts", "live/a/v1/1.ts", "other/a/1.ts"];
    paths
        .iter()
        .for_each(|path| drop(server.put(path, b"x").expect(201)));
    let exists = |folder| server.dir.join("files").join(folder).exists();
    let delete = |path| {
        server
            .request(&format!("DELETE /files/{path}"), &[], b"")
            .expect(200)
    };
    delete(paths[0]);
    assert!(!exists("live/a/v0") && exists("live/a/v1"));
    delete(paths[1]);
    assert!(!exists("live/a") && exists("live"));
    delete(paths[2]);
    assert!(exists("other/a"));
}

#[test]
fn uploads_do_not_fail_while_their_folder_comes_and_goes() {
    let server = start(&[]);
    std::thread::scope(|scope| {
        for name in 0..8 {
            let mut client = server.connect();
            scope.spawn(move || {
                for _ in 0..40 {
                    client
                        .request(&format!("PUT /files/live/a/b/{name}"), &[], b"x")
                        .expect(201);
                    client
                        .request(&format!("DELETE /files/live/a/b/{name}"), &[], b"")
                        .expect(200);
                }
            });
        }
    });
    assert!(!server.dir.join("files/live/a").exists());
}

#[test]
fn a_segment_that_is_shorter_than_the_last_is_still_followed_and_stored() {
    let (server, data) = (start(&[]), noise(1, 400_000));
    for (number, pause_ms, is_watched) in [
        (1, 150, false),
        (2, 150, false),
        (3, 1, true),
        (4, 150, false),
    ] {
        let path = format!("live/{number}.m4s");
        let mut encoder = Encoder::begin(&server, &path, &[]);
        for chunk in data.chunks(80_001) {
            encoder.send(chunk);
            std::thread::sleep(std::time::Duration::from_millis(pause_ms));
        }
        if is_watched {
            Viewer::join(&server, &path, &[]).sees(&data);
        }
        encoder.end().expect(201);
        assert!(server.stored(&json!(path)) == data);
    }
}
