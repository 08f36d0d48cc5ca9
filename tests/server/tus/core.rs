//! The core protocol, creation, checksums, termination and expiry.

use base64::Engine;
use forebay_tests::{MIB, Server, chunked, eventually, is_over_http2, noise, unframing_copy};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{BASE64, BYTES, Upload, kept, named, send};

#[test]
fn options_names_the_extensions_and_the_limit() {
    let server = Server::start(&["--max-file-size", "5MB"]);
    for target in ["/files/", "/files", "/resumable/any"] {
        let reply = server
            .request(&format!("OPTIONS {target}"), &[], b"")
            .expect(204);
        assert_eq!(
            (reply.header("tus-version"), reply.header("tus-max-size")),
            (Some("1.0.0"), Some("5000000"))
        );
        assert_eq!(
            reply.header("tus-extension"),
            Some(
                "creation,creation-with-upload,creation-defer-length,expiration,checksum,termination,concatenation"
            )
        );
        assert!(
            reply
                .header("tus-checksum-algorithm")
                .unwrap()
                .contains("sha1")
        );
    }
}

#[test]
fn a_finished_upload_is_an_ordinary_file_with_one_journal_line() {
    let server = Server::start(&[]);
    let metadata = format!(
        "{},filetype {},empty,blank ",
        named("dir/é.txt"),
        BASE64.encode("text/plain")
    );
    let upload = Upload::from(send(
        &server,
        "POST /files/in",
        &["Upload-Length: 5", &metadata],
        b"",
    ));
    assert_eq!(
        upload
            .patch(&server, 0, b"he")
            .expect(204)
            .header("upload-offset"),
        Some("2")
    );
    upload
        .send(&server, "GET", &[], b"")
        .problem(409, "upload_unfinished", &["2 bytes"]);
    server.assert_untouched();
    upload.patch(&server, 2, b"llo").expect(204);
    upload
        .patch(&server, 2, b"llo")
        .problem(409, "offset_mismatch", &["at 5"]);
    upload.patch(&server, 5, b"").expect(204);
    upload
        .patch(&server, 5, b"!")
        .problem(413, "length_exceeded", &[]);

    let head = upload.head(&server).expect(200);
    let headers = [
        "upload-offset",
        "upload-length",
        "cache-control",
        "upload-metadata",
    ]
    .map(|name| head.header(name).unwrap());
    assert_eq!(
        headers,
        [
            "5",
            "5",
            "no-store",
            metadata["Upload-Metadata:".len()..].trim()
        ]
    );
    let mut receipt = upload.receipt(&server);
    let fields = [
        ("filename", "dir/é.txt"),
        ("filetype", "text/plain"),
        ("empty", ""),
        ("blank", ""),
    ];
    assert_eq!(
        receipt["fields"],
        json!(fields.map(|(name, value)| json!({"name": name, "value": value})))
    );
    let file = &receipt["files"][0];
    assert_eq!(
        (&file["filename"], &file["content_type"], &file["size"]),
        (&json!("é.txt"), &json!("text/plain"), &json!(5))
    );
    assert!(file["path"].as_str().unwrap().starts_with("in/"));
    assert_eq!(server.get(receipt["url"].as_str().unwrap()).body, b"hello");
    receipt.as_object_mut().unwrap().remove("url");
    assert_eq!(
        (
            server.journal(),
            kept(&server, ".data"),
            server.staged().len()
        ),
        (vec![receipt], 0, 0)
    );
}

#[test]
fn patches_take_the_tuned_paths_from_any_offset() {
    let data = noise(1, 40 * MIB + 17);
    for (raw_path, counter) in [("buffers", "direct"), ("splice", "splice")] {
        let server = Server::start(&["--raw-path", raw_path]);
        let upload = Upload::create(&server, data.len(), &[]);
        for edge in [
            0,
            1,
            4095,
            4096,
            9 * MIB + 4096,
            17 * MIB + 3,
            17 * MIB + 600,
            data.len(),
        ]
        .windows(2)
        {
            upload
                .patch(&server, edge[0], &data[edge[0]..edge[1]])
                .expect(204);
        }
        upload.assert_stored(&server, &data);
        let len = data.len() as u64;
        assert!(server.metric("copied_bytes_total") < unframing_copy(len) + len / 100);
        let counter = if is_over_http2() { "direct" } else { counter };
        let tuned = server.metric(&format!("written_bytes_total{{path=\"{counter}\"}}"));
        assert!(
            tuned > 38 * MIB as u64 || server.output().contains("no O_DIRECT"),
            "{tuned}"
        );
    }
}

#[test]
fn creation_takes_a_body_no_length_or_a_length_of_zero() {
    let server = Server::start(&[]);
    let created = send(
        &server,
        "POST /files/",
        &["Upload-Length: 5", BYTES],
        b"hel",
    );
    assert!(
        created.header("upload-offset") == Some("3") && created.header("upload-expires").is_some()
    );
    let upload = Upload::from(created);
    upload
        .send(
            &server,
            "POST",
            &["X-HTTP-Method-Override: PATCH", BYTES, "Upload-Offset: 3"],
            b"lo",
        )
        .expect(204);
    upload.assert_stored(&server, b"hello");
    Upload::from(send(
        &server,
        "POST /files/",
        &["Upload-Length: 2", BYTES],
        b"hi",
    ))
    .assert_stored(&server, b"hi");
    Upload::create(&server, 0, &["Upload-Metadata: "]);
    assert_eq!(server.journal()[2]["files"][0]["size"], 0);

    let upload = Upload::from(send(
        &server,
        "POST /files/",
        &["Upload-Defer-Length: 1"],
        b"",
    ));
    upload
        .begin_patch(&server, 0, None)
        .send(chunked(b"late", &[3]))
        .reply()
        .expect(204);
    let head = upload.head(&server);
    assert_eq!(
        (
            head.header("upload-defer-length"),
            head.header("upload-length")
        ),
        (Some("1"), None)
    );
    upload
        .with("Upload-Length: 3")
        .patch(&server, 4, b"")
        .problem(400, "invalid_tus_header", &["less"]);
    upload
        .with("Upload-Length: 4")
        .patch(&server, 4, b"")
        .expect(204);
    upload
        .with("Upload-Length: 5")
        .patch(&server, 4, b"")
        .problem(400, "invalid_tus_header", &["cannot change"]);
    upload.assert_stored(&server, b"late");
}

#[test]
fn creation_takes_an_empty_body_in_chunks() {
    let server = Server::start(&[]);
    let headers = [super::TUS, "Upload-Length: 2", "Transfer-Encoding: chunked"];
    let mut client = server.connect();
    client.send(forebay_tests::head("POST /files/", &headers, None));
    let upload = Upload::from(client.send("0\r\n\r\n").reply());
    upload.patch(&server, 0, b"ab").expect(204);
    upload.assert_stored(&server, b"ab");
}

#[test]
fn wrong_requests_get_the_specified_status_and_change_nothing() {
    let server = Server::start(&[]);
    for (headers, cause) in [
        (&[][..], "either"),
        (&["Upload-Length: -1"], "Upload-Length"),
        (&["Upload-Length: 1", "Upload-Defer-Length: 1"], "either"),
        (&["Upload-Defer-Length: 2"], "either"),
        (&["Upload-Length: 1", "Upload-Metadata: a !!"], "base64"),
        (&["Upload-Length: 1", "Upload-Metadata: a,a"], "twice"),
        (
            &["Upload-Length: 1", "Upload-Concat: whole"],
            "Upload-Concat",
        ),
    ] {
        send(&server, "POST /files/", headers, b"").problem(400, "invalid_tus_header", &[cause]);
    }
    send(&server, "POST /files/", &["Upload-Length: 1"], b"x").problem(
        415,
        "wrong_content_type",
        &[],
    );
    send(&server, "POST /files/", &["Upload-Length: 1", BYTES], b"xy").problem(
        413,
        "length_exceeded",
        &[],
    );
    let old = server
        .request(
            "POST /files/",
            &["Tus-Resumable: 0.2.2", "Upload-Length: 1"],
            b"",
        )
        .expect(412);
    assert_eq!(
        (old.header("tus-version"), kept(&server, "")),
        (Some("1.0.0"), 0)
    );

    let upload = Upload::create(&server, 5, &[]);
    server
        .request(&format!("HEAD {}", upload.url), &[], b"")
        .expect(412);
    upload
        .send(&server, "PATCH", &["Upload-Offset: 0"], b"x")
        .problem(415, "wrong_content_type", &[]);
    upload.send(&server, "PATCH", &[BYTES], b"x").problem(
        400,
        "invalid_tus_header",
        &["Upload-Offset"],
    );
    upload
        .patch(&server, 1, b"x")
        .problem(409, "offset_mismatch", &[]);
    upload
        .patch(&server, 0, b"123456")
        .problem(413, "length_exceeded", &[]);
    upload
        .begin_patch(&server, 0, None)
        .send(chunked(b"123456", &[2]))
        .reply()
        .problem(413, "length_exceeded", &[]);
    assert_eq!(upload.offset(&server), 0);
    let elsewhere = format!("/resumable/other-{}", "0".repeat(32));
    for (url, cause) in [
        ("/resumable/../FORMAT", "no such"),
        ("/resumable/other", "no such"),
        (&elsewhere, "node other"),
    ] {
        send(&server, &format!("DELETE {url}"), &[], b"").problem(404, "not_found", &[cause]);
    }
}

#[test]
fn a_chunk_with_a_wrong_checksum_is_dropped() {
    let server = Server::start(&[]);
    let upload = Upload::create(&server, 22, &[]);
    // The example in the specification.
    let checked = upload.with("Upload-Checksum: sha1 Kq5sNclPz7QV2+lfQIuc6R7oRu0=");
    checked.patch(&server, 0, b"hello world").expect(204);
    checked
        .patch(&server, 11, b"hello wurld")
        .problem(460, "checksum_mismatch", &["sha1"]);
    checked
        .begin_patch(&server, 11, Some(11))
        .send("hello")
        .break_off(503);
    upload
        .with("Upload-Checksum: rot13 AAAA")
        .patch(&server, 11, b"x")
        .problem(400, "invalid_tus_header", &["rot13"]);
    assert_eq!(upload.offset(&server), 11);
    checked.patch(&server, 11, b"hello world").expect(204);
    upload.assert_stored(&server, b"hello worldhello world");
}

#[test]
fn the_receipts_checksum_covers_the_whole_file_also_across_a_restart() {
    let (mut first, data) = (
        Server::start(&["--checksum", "sha256"]),
        noise(1, 2 * MIB + 5),
    );
    let uploads = [(); 2].map(|()| Upload::create(&first, data.len(), &[]));
    let finish = |server: &Server, upload: &Upload| {
        upload.patch(server, MIB + 1, &data[MIB + 1..]).expect(204);
        assert_eq!(
            upload.receipt(server)["files"][0]["checksums"]["sha256"],
            Sha256::digest(&data)
                .0
                .map(|byte| format!("{byte:02x}"))
                .concat()
        );
    };
    for upload in &uploads {
        upload.patch(&first, 0, &data[..=MIB]).expect(204);
    }
    finish(&first, &uploads[0]);
    first.kill();
    finish(
        &Server::start_in(&first.dir, &["--checksum", "sha256"]),
        &uploads[1],
    );
}

#[test]
fn termination_frees_an_upload_but_leaves_a_finished_file() {
    let server = Server::start(&[]);
    for body in [&b"1"[..], b"12"] {
        let upload = Upload::create(&server, 2, &[]);
        upload.patch(&server, 0, body).expect(204);
        upload.send(&server, "DELETE", &[], b"").expect(204);
        assert_eq!(
            upload.head(&server).expect(404).header("upload-offset"),
            None
        );
    }
    assert_eq!((kept(&server, ""), server.files().len()), (0, 1));
}

#[test]
fn abandoned_uploads_expire_by_themselves_but_not_one_in_use() {
    let server = Server::start(&["--resumable-expiry", "1s", "--idle-timeout", "1h"]);
    let mut writer = None;
    // On a busy machine an upload can expire between its creation and its first `PATCH`.
    eventually("an upload was in use", || {
        writer = Upload::create(&server, 2, &[]).try_begin_patch(&server, 0, Some(2));
        writer.is_some()
    });
    let [abandoned, finished] = [3, 1].map(|len| {
        Upload::from(send(
            &server,
            "POST /files/",
            &[&format!("Upload-Length: {len}"), BYTES],
            b"x",
        ))
    });
    eventually("two had expired", || {
        (kept(&server, ".json"), kept(&server, ".data")) == (1, 0)
    });
    abandoned.head(&server).expect(404);
    finished.head(&server).expect(404);
    writer.unwrap().send("ok").reply().expect(204);
    assert_eq!(server.files().len(), 2);
}
