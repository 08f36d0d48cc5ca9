//! Of two changes to a playlist or a live path, one that had wholly reached the host before the other
//! began never outranks it.

use forebay_tests::{Client, Server, chunked, head, noise};
use serde_json::json;

/// Sends all of a version of `path` on a new connection. Sizes and framing vary with its number.
fn send_version(server: &Server, path: &str, number: u64) -> (Client, Vec<u8>) {
    let body = noise(number, [40_000, 300, 9_000][number as usize % 3]);
    let (mut client, start) = (server.connect_http1(), format!("PUT /files/{path}"));
    match number % 2 {
        0 => client.send([head(&start, &[], Some(body.len())), body.clone()].concat()),
        _ => client
            .send(head(&start, &["Transfer-Encoding: chunked"], None))
            .send(chunked(&body, &[5000])),
    };
    (client, body)
}

#[test]
fn the_last_playlist_wins_whichever_worker_reads_first() {
    let server = Server::start(&["--workers", "2"]);
    for round in 0..12 {
        let path = format!("{}.m3u8", round / 2);
        if round % 3 != 0 {
            server.pause();
        }
        let numbers = round..round + 10;
        let mut sent: Vec<_> = numbers
            .map(|number| send_version(&server, &path, number))
            .collect();
        server.resume();
        for (client, _) in &mut sent {
            assert!(client.reply().status < 300);
        }
        assert!(server.stored(&json!(path)) == sent[9].1, "round {round}");
    }
    assert_eq!(server.journal().len(), 120);
    assert_eq!(server.staged(), [""; 0]);
}

#[test]
fn a_deletion_and_an_upload_keep_their_order_too() {
    // A busy host may keep the uploader's worker off its core for longer than a deletion waits.
    let server = Server::with_times("order_wait=1h", &["--workers", "2", "--live", "a"]);
    for number in 0..10 {
        let path = format!("a/{number}.ts");
        let delete = || {
            let mut client = server.connect_http1();
            client.send(head(&format!("DELETE /files/{path}"), &[], None));
            client
        };
        server.pause();
        let (mut uploader, mut deleter) = (send_version(&server, &path, number).0, delete());
        server.resume();
        deleter.reply().expect(200);
        uploader.reply().expect(201);
        assert!(!server.files().contains(&path));

        assert!(server.put(&path, b"old").status < 300);
        server.pause();
        let (mut deleter, (mut uploader, body)) = (delete(), send_version(&server, &path, number));
        server.resume();
        deleter.reply().expect(200);
        assert!(uploader.reply().status < 300);
        assert!(server.stored(&json!(path)) == body);
    }
}

#[test]
fn one_that_is_read_too_late_is_answered_and_journalled_as_superseded() {
    let server = Server::start(&[]);
    server.put("large", &noise(1, 32 << 20)).expect(201);
    for method in ["PUT", "DELETE"] {
        // Its connection is busy with a download that nobody reads yet.
        let mut late = server.connect_http1();
        let start = format!("{method} /files/s.m3u8");
        let requests = [
            head("GET /files/large", &[], None),
            head(&start, &[], Some(3)),
            b"old".into(),
        ];
        late.send(requests.concat());
        assert!(server.put("s.m3u8", b"new").status < 300);

        late.reply().expect(200);
        let receipt = late.reply().json(200);
        assert_eq!(receipt["files"], json!([]));
        assert_eq!(receipt["rejected"][0]["code"], "superseded");
        assert_eq!(server.journal().last(), Some(&receipt));
        assert_eq!(server.stored(&json!("s.m3u8")), b"new");
        assert_eq!(server.staged(), [""; 0]);
    }
}

#[test]
fn a_later_request_that_fails_supersedes_nothing() {
    let server = Server::start(&[]);
    server.put("large", &noise(1, 32 << 20)).expect(201);
    server.put("s.m3u8", b"first").expect(201);
    let mut late = server.connect_http1();
    let put = head("PUT /files/s.m3u8", &[], Some(4));
    late.send([head("GET /files/large", &[], None), put, b"late".into()].concat());
    server
        .request("PUT /files/s.m3u8", &["If-None-Match: *"], b"refused")
        .expect(412);
    late.reply().expect(200);
    late.reply().expect(200);
    assert_eq!(server.stored(&json!("s.m3u8")), b"late");
}

#[test]
fn an_upload_that_began_first_and_ends_last_wins() {
    let server = Server::start(&[]);
    let mut slow = server.connect();
    slow.send(head("PUT /files/a.mpd", &[], Some(4))).send("sl");
    server.put("a.mpd", b"fast").expect(201);
    slow.send("ow").reply().expect(200);
    assert_eq!(server.stored(&json!("a.mpd")), b"slow");
}

#[test]
fn any_other_path_takes_the_order_of_its_commits() {
    let server = Server::start(&[]);
    server.put("large", &noise(1, 32 << 20)).expect(201);
    let mut late = server.connect_http1();
    let put = head("PUT /files/a.txt", &[], Some(4));
    late.send([head("GET /files/large", &[], None), put, b"late".into()].concat());
    server.put("a.txt", b"early").expect(201);
    late.reply().expect(200);
    assert_eq!(late.reply().json(200)["rejected"], json!([]));
    assert_eq!(server.stored(&json!("a.txt")), b"late");
}

#[test]
fn a_deletion_waits_for_a_segment_that_has_been_arriving_for_long() {
    let server = Server::with_times("order_wait=2s", &["--live", "a"]);
    let (mut uploader, mut deleter) = (server.connect_http1(), server.connect_http1());
    let start = head("PUT /files/a/1.ts", &["Transfer-Encoding: chunked"], None);
    uploader.send(start);
    for _ in 0..11 {
        uploader.send("5\r\nframe\r\n");
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
    uploader.send("0\r\n\r\n");
    deleter.send(head("DELETE /files/a/1.ts", &[], None));
    deleter.reply().expect(200);
    uploader.reply().expect(201);
    assert_eq!(server.files(), [""; 0]);
}
