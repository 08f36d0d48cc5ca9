//! Checksums in receipts, and the client's digests.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use forebay_tests::{FORM_TYPE, Form, MIB, Server, chunked, head, noise, unframing_copy};
use serde_json::json;
use sha2::{Digest, Sha256};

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
        "Content-MD5: 25f9e794323b453885f5181f1b624d0b",
    ] {
        server
            .request("PUT /files/a", &[malformed], b"x")
            .problem(400, "malformed_digest", &[]);
    }
    server.assert_untouched();
}

#[test]
fn a_digest_is_checked_in_any_spelling_of_a_structured_field_or_of_a_release() {
    let server = Server::start(&[]);
    for value in [
        r#"crc32c=:4waSgw==:;note="a, b", other=(1 2)"#,
        "crc32c=:4waSgw:",
        "CRC32C=:4waSgw==:",
        "crc32c =:4waSgw==:; any text",
        ", adler32=091e01de,, crc32c=:4waSgw==:,",
    ] {
        let header = format!("Content-Digest: {value}");
        let send = |body: &[u8]| server.request("POST /files/", &[&header], body);
        let receipt = send(b"123456789").json(201);
        assert_eq!(receipt["files"][0]["checksums"]["crc32c"], "e3069283");
        send(b"other").problem(400, "checksum_mismatch", &[]);
    }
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
