//! What each version's text asks of a server.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use forebay_tests::{MIB, Server, chunked, eventually, head, noise};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{PARTIAL, Upload, VERSIONS, final_reply, interop, is_complete, kept, offset_in};
use crate::checksums::sha256_hex;

const TYPES: &str = "https://iana.org/assignments/http-problem-types#";

#[test]
fn a_whole_body_gets_a_104_and_then_the_ordinary_receipt() {
    let (server, data) = (Server::start(&[]), noise(1, MIB + 1));
    let labels = [
        "Content-Type: image/heic",
        "Content-Disposition: inline; filename=a.heic",
    ];
    for version in VERSIONS {
        for (start, len) in [("POST /files/phone/", data.len()), ("PUT /files/a.heic", 0)] {
            let (upload, mut client) =
                Upload::begin(&server, (version, true), start, &labels, Some(len));
            let reply = final_reply(client.send(&data[..len]));
            let (status, location) = (reply.status, reply.header("location").map(str::to_owned));
            let receipt = upload.check_stored(&server, reply, &data[..len]);
            let file = &receipt["files"][0];
            assert_eq!(
                (&file["filename"], &file["content_type"]),
                (&json!("a.heic"), &json!("image/heic"))
            );
            assert_eq!(status, if len == 0 && version > 3 { 200 } else { 201 });
            let expected = match (version, status) {
                (9, 200) => None,
                (9, _) => file["url"].as_str(),
                _ => Some(&*upload.url),
            };
            assert_eq!(location.as_deref(), expected);
        }
    }
    assert_eq!(
        (server.journal().len(), kept(&server)),
        (14, vec!["json".to_owned(); 14])
    );
}

#[test]
fn an_upload_in_parts_is_complete_only_when_it_is_said_to_be() {
    let (server, data) = (Server::start(&["--checksum", "sha256"]), noise(1, 3 * MIB));
    let length = format!("Upload-Length: {}", data.len());
    for version in VERSIONS {
        for (headers, first) in [(&[][..], 0), (&[&*length], 70_001)] {
            let lines = server.journal().len();
            let upload = Upload::create(&server, version, headers, &data[..first]);
            let reply = upload.append(&server, first, &data[first..], false);
            assert_eq!(reply.status, if version <= 6 { 201 } else { 204 });
            assert_eq!(
                (offset_in(&reply), is_complete(version, &reply)),
                (Some(data.len()), Some(false))
            );
            let head = upload.head(&server).expect(204);
            assert_eq!(head.header("cache-control"), Some("no-store"));
            assert_eq!(head.header("upload-length").is_some(), first > 0);
            // In these versions tus-js-client may never say it.
            let is_stored = first > 0 && matches!(version, 5 | 6);
            assert_eq!(server.journal().len(), lines + usize::from(is_stored));
            let receipt = upload.finish(&server, &data);
            assert_eq!(server.journal().len(), lines + 1);
            assert_eq!(
                receipt["files"][0]["checksums"]["sha256"],
                sha256_hex(&data)
            );
        }
    }
}

#[test]
fn limits_are_told_in_each_versions_words() {
    let server = Server::start(&["--max-file-size", "1000", "--resumable-expiry", "1h"]);
    let options = server.request("OPTIONS /files/", &[], b"").expect(204);
    assert_eq!(options.header("upload-limit"), Some("max-size=1000"));
    assert_eq!(
        options.header("accept-patch"),
        Some("application/partial-upload")
    );
    for (version, limit) in [
        (5, None),
        (6, Some("max-size=1000, expires=3600")),
        (7, Some("max-size=1000, max-age=3600")),
    ] {
        let headers = [
            &*interop(version),
            "Upload-Complete: ?1",
            "Expect: 100-continue",
        ];
        let mut client = server.connect();
        let interim = client
            .send(head("POST /files/", &headers, Some(1)))
            .reply()
            .expect(104);
        assert_eq!(interim.header("upload-limit"), limit);
        client.reply().expect(100);
        client.send("x").reply().expect(201);
    }
    for headers in [
        ["Upload-Complete: ?0", "Upload-Length: 1001"],
        ["Upload-Complete: ?1", "A: b"],
    ] {
        let refusal = server.request(
            "POST /files/",
            &[&interop(8), headers[0], headers[1]],
            &[0; 1001],
        );
        assert_eq!(refusal.header("upload-limit"), Some("max-size=1000"));
        refusal.problem(413, "file_too_large", &["--max-file-size"]);
    }
    let upload = Upload::create(&server, 8, &[], &[0; 600]);
    upload
        .append(&server, 600, &[0; 401], false)
        .problem(413, "file_too_large", &[]);
    assert_eq!(upload.state(&server), (600, false));
}

#[test]
fn a_wrong_offset_is_told_the_right_one() {
    let server = Server::start(&[]);
    for version in VERSIONS {
        let upload = Upload::create(&server, version, &[], b"123");
        let reply = upload.append(&server, 2, b"345", true);
        assert_eq!(offset_in(&reply), Some(3));
        assert_eq!(
            is_complete(version, &reply),
            (version >= 7).then_some(false)
        );
        let problem = reply.problem(409, "offset_mismatch", &[]);
        assert_eq!(problem["type"], format!("{TYPES}mismatching-upload-offset"));
        assert_eq!(
            (&problem["expected-offset"], &problem["provided-offset"]),
            (&json!(3), &json!(2))
        );
        upload.finish(&server, b"12345");
    }
}

#[test]
fn lengths_must_agree() {
    let server = Server::start(&[]);
    let headers = [&*interop(6), "Upload-Complete: ?1", "Upload-Length: 9"];
    let problem = server.request("POST /files/", &headers, b"123").problem(
        400,
        "inconsistent_length",
        &["9", "3"],
    );
    assert_eq!(
        problem["type"],
        format!("{TYPES}inconsistent-upload-length")
    );
    for (body, code) in [
        (&b"123"[..], "inconsistent_length"),
        (b"1234567890", "length_exceeded"),
    ] {
        let (upload, mut client) =
            Upload::begin(&server, (8, true), "POST /files/", &headers[2..], None);
        client
            .send(chunked(body, &[2]))
            .reply()
            .problem(400, code, &["9 bytes"]);
        upload.head(&server).expect(404);
    }
    for version in [6, 8] {
        let upload = Upload::create(&server, version, &["Upload-Length: 5"], b"12");
        upload
            .append(&server, 2, b"3", true)
            .problem(400, "inconsistent_length", &[]);
        let mut short = upload.begin_append(&server, 2, None);
        short.send(chunked(b"3", &[1])).reply().problem(
            400,
            "inconsistent_length",
            &["3 of its 5"],
        );
        assert_eq!(upload.state(&server), (3, false));
        upload
            .append(&server, 3, b"456", false)
            .problem(400, "length_exceeded", &[]);
        assert_eq!(
            upload.head(&server).status,
            if version == 6 { 204 } else { 404 }
        );
    }
    server.assert_untouched();
}

#[test]
fn a_complete_upload_takes_no_more_and_is_stored_once() {
    let server = Server::start(&[]);
    for version in VERSIONS {
        let upload = Upload::create(&server, version, &[], b"123");
        let receipt = upload.finish(&server, b"12345");
        let again = upload.append(&server, 5, b"", true);
        match version {
            6..=8 => drop(again.problem(400, "upload_completed", &[])),
            _ => assert_eq!(again.json(201), receipt),
        }
        upload
            .append(&server, 5, b"6", false)
            .problem(400, "upload_completed", &[]);
        assert!(upload.append(&server, 3, b"45", true).status >= 400);
        assert_eq!(server.stored(&receipt["files"][0]), b"12345");
    }
    assert_eq!(server.journal().len(), 7);
}

#[test]
fn a_request_that_breaks_the_rules_changes_nothing() {
    let server = Server::start(&[]);
    let upload = Upload::create(&server, 7, &[], b"1");
    for (headers, status, mentions) in [
        (&[PARTIAL, "Upload-Complete: ?1"][..], 400, "Upload-Offset"),
        (&[PARTIAL, "Upload-Offset: 1"], 400, "Upload-Complete"),
        (
            &[PARTIAL, "Upload-Offset: -1", "Upload-Complete: ?1"],
            400,
            "Upload-Offset",
        ),
        (
            &[
                PARTIAL,
                "Upload-Offset: 1",
                "Upload-Offset: 1",
                "Upload-Complete: ?1",
            ],
            400,
            "Upload-Offset",
        ),
        (
            &[PARTIAL, "Upload-Offset: 1", "Upload-Complete: true"],
            400,
            "?0 or ?1",
        ),
        (
            &[
                PARTIAL,
                "Upload-Offset: 1",
                "Upload-Complete: ?1",
                "Upload-Incomplete: ?1",
            ],
            400,
            "contradict",
        ),
        (
            &["Upload-Offset: 1", "Upload-Complete: ?1"],
            415,
            "partial-upload",
        ),
        (
            &[
                PARTIAL,
                "Upload-Offset: 1",
                "Upload-Complete: ?1",
                "Content-Encoding: gzip",
            ],
            415,
            "Content-Encoding",
        ),
    ] {
        let text = upload
            .send(&server, "PATCH", headers, b"2")
            .expect(status)
            .text();
        assert!(text.contains(mentions), "{text}");
    }
    let start = format!("PATCH {}", upload.url);
    for (speech, mentions) in [(&*interop(10), "3 to 9"), ("Tus-Resumable: 1.0.0", "tus")] {
        let headers = [speech, PARTIAL, "Upload-Offset: 1", "Upload-Complete: ?1"];
        server
            .request(&start, &headers, b"2")
            .problem(400, "invalid_upload_header", &[mentions]);
    }
    upload.send(&server, "PUT", &[], b"2").expect(405);
    let older = Upload {
        version: 6,
        ..upload
    };
    older
        .send(&server, "HEAD", &["Upload-Offset: 1"], b"")
        .expect(400);
    older
        .send(&server, "DELETE", &["Upload-Complete: ?1"], b"")
        .expect(400);
    assert_eq!(older.state(&server), (1, false));
    // A structured header may have parameters.
    let headers = [PARTIAL, "Upload-Offset: 1;a", "Upload-Complete: ?1;b=2"];
    older.check_stored(&server, older.send(&server, "PATCH", &headers, b"2"), b"12");
}

#[test]
fn a_get_gives_the_offset_from_version_9() {
    let server = Server::start(&[]);
    let upload = Upload::create(&server, 8, &[], b"123");
    upload
        .send(&server, "GET", &[], b"")
        .problem(409, "upload_unfinished", &[]);
    let upload = Upload {
        version: 9,
        ..upload
    };
    assert_eq!(
        offset_in(&upload.send(&server, "GET", &[], b"").expect(204)),
        Some(3)
    );
}

#[test]
fn a_cancelled_or_expired_upload_leaves_nothing() {
    let server = Server::start(&["--resumable-expiry", "2s", "--idle-timeout", "1h"]);
    let (running, mut client) = Upload::begin_whole(&server, 8, "POST /files/", MIB);
    client.send(noise(1, 300_000));
    running.send(&server, "DELETE", &[], b"").expect(204);
    client.reply().problem(409, "upload_taken_over", &[]);
    running.head(&server).expect(404);
    assert_eq!(kept(&server), [""; 0]);

    let (abandoned, mut client) = Upload::begin_whole(&server, 8, "POST /files/", MIB);
    client.send(noise(1, 300_000)).break_off(503);
    server.wait_for_requests();
    eventually("its space was freed", || kept(&server).is_empty());
    abandoned.head(&server).expect(404);
    server.assert_untouched();

    let (stored, mut client) = Upload::begin_whole(&server, 8, "PUT /files/a", 1);
    client.send("x").reply().expect(201);
    eventually("its record was removed", || kept(&server).is_empty());
    stored.head(&server).expect(404);
    assert_eq!(server.files(), ["a"]);
}

#[test]
fn a_digest_that_an_earlier_release_recorded_in_a_loose_spelling_is_still_checked() {
    let server = Server::start(&[]);
    let digest = format!(
        "Repr-Digest: sha-256=:{}:",
        BASE64.encode(Sha256::digest(b"12"))
    );
    for (rest, status) in [(b"2", 201), (b"3", 400)] {
        let upload = Upload::create(&server, 8, &[&digest], b"1");
        let record = server.dir.join(format!("{}.json", &upload.url[1..]));
        let loose = std::fs::read_to_string(&record)
            .unwrap()
            .replace("sha-256=", ",other=?, SHA-256=");
        assert!(loose.contains("SHA-256"));
        std::fs::write(record, loose).unwrap();
        upload.append(&server, 1, rest, true).expect(status);
    }
}

#[test]
fn a_digest_is_not_erased_by_a_later_one() {
    let server = Server::start(&[]);
    let wrong = format!(
        "Repr-Digest: sha-256=:{}:",
        BASE64.encode(Sha256::digest(b"13"))
    );
    let upload = Upload::create(&server, 8, &[&wrong], b"1");
    let headers = [
        PARTIAL,
        "Upload-Offset: 1",
        "Upload-Complete: ?1",
        "Repr-Digest: other=:AA==:",
    ];
    upload
        .send(&server, "PATCH", &headers, b"2")
        .problem(400, "malformed_digest", &["earlier"]);
    assert_eq!(server.files(), [""; 0]);
}

#[test]
fn a_digest_of_the_whole_file_is_checked_at_its_end() {
    let (server, data) = (Server::start(&[]), noise(1, MIB));
    let digest =
        |name, data: &[u8]| format!("{name}: sha-256=:{}:", BASE64.encode(Sha256::digest(data)));
    for name in ["Repr-Digest", "Content-Digest"] {
        for is_right in [false, true] {
            let headers = [&*digest(name, &data[..MIB - usize::from(!is_right)])];
            let (upload, mut client) =
                Upload::begin(&server, (8, true), "POST /files/", &headers, Some(MIB));
            client.send(&data[..500_000]).break_off(503);
            server.wait_for_requests();
            assert_eq!(upload.state(&server), (500_000, false));
            let reply = upload.append(&server, 500_000, &data[500_000..], true);
            assert_eq!(is_complete(8, &reply), Some(true));
            match is_right {
                true => drop(upload.check_stored(&server, reply, &data)),
                false => drop(reply.problem(400, "checksum_mismatch", &[name])),
            }
        }
    }
    assert_eq!(server.journal().len(), 2);

    let upload = Upload::create(
        &server,
        8,
        &[
            &digest("Repr-Digest", b"12"),
            &digest("Content-Digest", b"1"),
        ],
        b"1",
    );
    let headers = [
        PARTIAL,
        "Upload-Offset: 1",
        "Upload-Complete: ?1",
        &digest("Content-Digest", b"2"),
    ];
    upload
        .send(&server, "PATCH", &headers, b"3")
        .problem(400, "checksum_mismatch", &[]);
    upload.check_stored(
        &server,
        upload.send(&server, "PATCH", &headers, b"2"),
        b"12",
    );
}
