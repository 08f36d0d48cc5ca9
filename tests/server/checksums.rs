//! Checksums in receipts, and the client's digests.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use forebay_tests::{
    FORM_TYPE, Form, Http2, MIB, Reply, Server, chunked, head, noise, unframing_copy,
};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::tus::{BYTES, TUS, Upload};

pub(crate) fn sha256_hex(data: &[u8]) -> String {
    Sha256::digest(data)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn digest(header: &str, data: &[u8]) -> String {
    format!(
        "{header}: sha-256=:{}:",
        BASE64.encode(Sha256::digest(data))
    )
}

#[test]
fn each_algorithm_gives_its_known_value() {
    let server = Server::start(&["--checksum", "crc32c,md5,sha1,sha256"]);
    let known = json!({
        "crc32c": "e3069283",
        "md5": "25f9e794323b453885f5181f1b624d0b",
        "sha1": "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
        "sha256": "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
    });
    for reply in [
        server.put("a", b"123456789"),
        server.post(&Form::new().file("a", b"123456789").end()),
    ] {
        assert_eq!(reply.json(201)["files"][0]["checksums"], known);
    }
}

#[test]
fn a_large_file_is_summed_in_place_on_every_path() {
    let server = Server::start(&["--checksum", "sha256", "--raw-path", "splice"]);
    let data = noise(1, 8 * MIB + 13);
    let whole = [
        server.put("a", &data),
        server.post(&Form::new().field("a", "b").file("a", &data).end()),
    ];
    assert!(
        server.metric("copied_bytes_total") < unframing_copy(2 * data.len() as u64) + MIB as u64
    );
    let mut client = server.connect();
    client.send(head("PUT /files/b", &["Transfer-Encoding: chunked"], None));
    for reply in whole
        .into_iter()
        .chain([client.send(chunked(&data, &[70_001, 3])).reply()])
    {
        assert_eq!(
            reply.json(201)["files"][0]["checksums"]["sha256"],
            sha256_hex(&data)
        );
    }
}

#[test]
fn a_mismatch_is_a_400_that_stores_nothing() {
    let server = Server::start(&["--raw-path", "splice"]);
    let data = noise(2, 2 * MIB);
    let form = Form::new().file("a", &data).end();
    for wrong in [
        digest("Content-Digest", b"other"),
        digest("Repr-Digest", b"other"),
        "Content-MD5: JfnnlDI7RTiF9RgfG2JNCw==".into(),
        "Digest: MD5=JfnnlDI7RTiF9RgfG2JNCw==".into(),
        format!("X-Checksum-Sha256: {}", sha256_hex(b"other")),
    ] {
        let name = wrong.split(':').next().unwrap();
        let in_part = Form::new().file("first", b"x").part(
            &format!("Content-Disposition: form-data; name=f; filename=a\r\n{wrong}"),
            b"x",
        );
        for reply in [
            server.request("PUT /files/a", &[&wrong], &data),
            server.request("PUT /files/a", &[&wrong], b""),
            server.request("POST /files/", &[&wrong, FORM_TYPE], &form),
            server.post(&in_part.end()),
        ] {
            reply.problem(400, "checksum_mismatch", &[name]);
        }
    }
    for malformed in [
        "Content-Digest: sha-256=abc",
        "Content-Digest: sha-256=:YWJj:",
        "Repr-Digest: sha-256",
        "Repr-Digest: sha-256=(:YWJj:)",
        "Repr-Digest: e3b0c44298fc1c149afbf4c8996fb924",
        "Repr-Digest: 9f86d081884c7d659a2feaa0c55ad015",
        "Content-MD5: 25f9e794",
        "Content-Digest: SHA=:EfatjsUqKYSrqv18O1FlA3hcIHI=:",
        "Content-Digest: md5: ndTkYSaMgDT1yFZOFVxnpg==",
        "Content-Digest: CRC32C=:4waSgw==:",
        "Content-Digest: crc32c =:4waSgw==:; any text",
        "Digest: md5: ndTkYSaMgDT1yFZOFVxnpg==",
        "Digest: ndTkYSaMgDT1yFZOFVxnpg==",
        "Digest: md5",
        "X-Checksum-Sha256: none",
        "x-amz-checksum-crc32: ",
    ] {
        server
            .request("PUT /files/a", &[malformed], b"x")
            .problem(400, "malformed_digest", &[]);
    }
    server.assert_untouched();
}

#[test]
fn a_digest_is_checked_in_each_field_that_clients_send_it_in() {
    let server = Server::start(&[]);
    let (sha1, sha256) = (
        "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
        sha256_hex(b"123456789"),
    );
    for (header, algorithm, sum) in [
        (
            r#"Content-Digest: crc32c=:4waSgw==:;note="a, b", other=(1 2)"#,
            "crc32c",
            "e3069283",
        ),
        ("Content-Digest: crc32c=:4waSgw:", "crc32c", "e3069283"),
        (
            "Digest: UNIXsum=30637, SHA=98O8HYCOBHMq32eZZczDTKeuNEE=",
            "sha1",
            sha1,
        ),
        ("Digest: crc32c=E3069283", "crc32c", "e3069283"),
        (&format!("X-Checksum-Sha256: {sha256}"), "sha256", &sha256),
        (&format!("x-checksum-sha1: {sha1}"), "sha1", sha1),
        (&format!("X-Checksum: {sha1}"), "sha1", sha1),
        (
            &format!("x-amz-content-sha256: {sha256}"),
            "sha256",
            &sha256,
        ),
        ("x-amz-checksum-crc32: y/Q5Jg==", "crc32", "cbf43926"),
        ("x-amz-checksum-crc32c: 4waSgw==", "crc32c", "e3069283"),
        (
            "x-amz-checksum-crc64nvme: rosUhgp5mIg=",
            "crc64nvme",
            "ae8b14860a799888",
        ),
        ("x-goog-hash: crc32c=4waSgw==", "crc32c", "e3069283"),
    ] {
        let send = |body: &[u8]| server.request("POST /files/", &[header], body);
        assert_eq!(
            send(b"123456789").json(201)["files"][0]["checksums"],
            json!({algorithm: sum}),
            "{header}"
        );
        send(b"other").problem(400, "checksum_mismatch", &[]);
    }
    for unknown in [
        "Content-Digest: blake3=:AAAA:",
        "Digest: adler32=091e01de",
        "X-Checksum-Blake3: 00",
        "X-Checksum: 1234",
        "x-amz-checksum-algorithm: CRC32",
        "x-amz-content-sha256: UNSIGNED-PAYLOAD",
    ] {
        let receipt = server.request("POST /files/", &[unknown], b"x").json(201);
        assert_eq!(receipt["files"][0]["checksums"], json!({}), "{unknown}");
    }
}

type Send = fn(&Server, &str, &[&str], &[u8], &str) -> Reply;

/// Sends a request with a trailer, in each version of HTTP.
const WITH_TRAILER: [Send; 2] = [
    |server, start, headers, body, trailer| {
        let mut bytes = head(
            start,
            &[headers, &["Transfer-Encoding: chunked"]].concat(),
            None,
        );
        bytes.extend(chunked(body, &[70_001]));
        bytes.truncate(bytes.len() - 2);
        bytes.extend(format!("Other: field\r\n{trailer}\r\n\r\n").bytes());
        let mut client = server.connect_http1();
        client.send(bytes);
        crate::drafts::final_reply(&mut client)
    },
    |server, start, headers, body, trailer| {
        let client = Http2::connect(server.address);
        let mut stream = client.open(start, headers);
        stream.send(body).end_with(trailer);
        stream.reply()
    },
];

#[test]
fn a_trailer_is_checked_whether_or_not_it_was_announced() {
    let server = Server::start(&[]);
    for (send, len) in WITH_TRAILER
        .into_iter()
        .flat_map(|send| [0, 9, MIB + 13].map(|len| (send, len)))
    {
        let data = noise(1, len);
        for announcement in ["Trailer: Other, content-digest", "A: b"] {
            let put =
                |trailer: &str| send(&server, "POST /files/", &[announcement], &data, trailer);
            let before = server.files();
            put(&digest("Content-Digest", b"other")).problem(
                400,
                "checksum_mismatch",
                &["Content-Digest"],
            );
            put("Content-Digest: sha-256: abc").problem(400, "malformed_digest", &[]);
            assert_eq!((server.files(), server.staged()), (before, vec![]));
            let file = &put(&digest("Content-Digest", &data)).json(201)["files"][0];
            assert_eq!(file["checksums"], json!({"sha256": sha256_hex(&data)}));
            assert!(server.stored(file) == data);
        }
    }
}

#[test]
fn a_body_that_no_file_has_must_announce_its_trailer() {
    let form = Form::new().file("a", b"x").end();
    for send in WITH_TRAILER {
        for (flags, kind) in [(&[][..], FORM_TYPE), (&["--discard"], "A: b")] {
            let server = Server::start(flags);
            let post = |header, of: &[u8]| {
                send(
                    &server,
                    "POST /files/",
                    &[kind, header],
                    &form,
                    &digest("Repr-Digest", of),
                )
            };
            post("A: b", &form).problem(400, "malformed_digest", &["Trailer: Repr-Digest"]);
            post("Trailer: Repr-Digest", b"other").problem(400, "checksum_mismatch", &[]);
            post("Trailer: Repr-Digest", &form).expect(201);
        }
    }
}

#[test]
fn a_wrong_trailer_leaves_a_tus_upload_where_it_was() {
    let (server, data) = (Server::with_times("save_interval=1h", &[]), noise(1, MIB));
    let checksum = |of: &[u8]| {
        format!(
            "Upload-Checksum: sha256 {}",
            BASE64.encode(Sha256::digest(of))
        )
    };
    for send in WITH_TRAILER {
        for announcement in ["Trailer: Upload-Checksum", "A: b"] {
            let start = format!("PATCH {}", Upload::create(&server, MIB, &[]).url);
            for (at, part) in [(0, &data[..5001]), (5001, &data[5001..])] {
                let headers = [TUS, BYTES, announcement, &format!("Upload-Offset: {at}")];
                send(&server, &start, &headers, part, &checksum(b"other")).problem(
                    460,
                    "checksum_mismatch",
                    &[],
                );
                send(&server, &start, &headers, part, &checksum(part)).expect(204);
            }
        }
    }
    let files = server.files();
    assert!(
        files.len() == 4
            && files
                .into_iter()
                .all(|path| server.stored(&path.into()) == data)
    );
}

#[test]
fn a_wrong_trailer_ends_an_upload_that_has_saved_some_of_those_bytes() {
    let (server, data) = (
        Server::with_times("save_interval=0s", &[]),
        noise(1, 12 * MIB),
    );
    let url = Upload::create(&server, 2 * data.len(), &[]).url;
    let headers = [TUS, BYTES, "Upload-Offset: 0"];
    WITH_TRAILER[0](
        &server,
        &format!("PATCH {url}"),
        &headers,
        &data,
        &digest("Content-Digest", b"other"),
    )
    .expect(400);
    server
        .request(&format!("HEAD {url}"), &[TUS], b"")
        .expect(404);
}

#[test]
fn a_digest_of_the_whole_file_holds_across_an_uploads_requests() {
    let server = Server::start(&[]);
    for (of, statuses) in [(&b"other"[..], [400, 400]), (b"123456", [204, 201])] {
        let whole = format!("X-Checksum-Sha256: {}", sha256_hex(of));
        let start = format!("PATCH {}", Upload::create(&server, 6, &[&whole]).url);
        let patch = |at, part| server.request(&start, &[TUS, BYTES, &whole, at], part);
        patch("Upload-Offset: 0", b"123").expect(204);
        patch("Upload-Offset: 3", b"456").expect(statuses[0]);

        let created = server.request("POST /files/", &["Upload-Complete: ?0"], b"123");
        let start = format!("PATCH {}", created.header("location").unwrap());
        let last = [
            "Upload-Complete: ?1",
            "Upload-Offset: 3",
            "Content-Type: application/partial-upload",
        ];
        WITH_TRAILER[0](&server, &start, &last, b"456", &digest("Repr-Digest", of))
            .expect(statuses[1]);
    }
    assert_eq!(server.files().len(), 2);
}

#[test]
fn a_matching_digest_is_accepted_and_put_in_the_receipt() {
    let server = Server::start(&[]);
    let headers = [
        &(digest("Content-Digest", b"123456789") + ", unixsum=:AAA=:, crc32c=:4waSgw==:"),
        "Content-MD5: JfnnlDI7RTiF9RgfG2JNCw==",
    ];
    let receipt = server
        .request("PUT /files/a", &headers, b"123456789")
        .json(201);
    let sums = json!({"crc32c": "e3069283", "md5": "25f9e794323b453885f5181f1b624d0b", "sha256": sha256_hex(b"123456789")});
    assert_eq!(receipt["files"][0]["checksums"], sums);
    let form = Form::new().file("a", b"x").end();
    server
        .request(
            "POST /files/",
            &[&digest("Repr-Digest", &form), FORM_TYPE],
            &form,
        )
        .expect(201);
}

#[test]
fn a_files_digest_on_a_form_is_of_the_file() {
    let server = Server::start(&[]);
    for (name, prefix) in [("X-Checksum-Sha256", ""), ("X-Checksum", "sha256:")] {
        let digest = format!("{name}: {prefix}{}", sha256_hex(b"right"));
        let post = |form: Form| server.request("POST /files/", &[FORM_TYPE, &digest], &form.end());
        post(Form::new().file("a", b"right")).expect(201);
        post(Form::new().file("a", b"wrong")).problem(400, "checksum_mismatch", &[name]);
        post(Form::new().field("a", "right")).problem(400, "checksum_mismatch", &[name]);
    }
}

#[test]
fn a_digest_on_a_bodiless_tus_creation_is_of_the_file() {
    let server = Server::start(&[]);
    let digest = format!("Digest: sha-256={}", sha256_hex(b"right"));
    for (bytes, status) in [(b"right", 204), (b"wrong", 400)] {
        let created =
            crate::tus::send(&server, "POST /files/", &["Upload-Length: 5", &digest], b"");
        crate::tus::Upload::from(created)
            .patch(&server, 0, bytes)
            .expect(status);
    }
}
