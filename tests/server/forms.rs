//! Every real client's form, and the public corpus, through the server.

#[path = "../../engine/tests/wild/cases.rs"]
mod cases;

use std::path::Path;

use forebay_tests::{Reply, Server, chunked, head, is_over_http2, skip};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// Posts `body` whole, and in chunks of one byte and of a few, which the parser gets one by one.
fn replies(server: &Server, content_type: &str, body: &[u8]) -> Vec<Reply> {
    let content_type = format!("Content-Type: {content_type}");
    let in_chunks = |sizes: &[usize]| {
        let head = head(
            "POST /files/",
            &[&content_type, "Transfer-Encoding: chunked"],
            None,
        );
        server
            .connect()
            .send([head, chunked(body, sizes)].concat())
            .reply()
    };
    vec![
        server.request("POST /files/", &[&content_type], body),
        // So many frames of one byte would be a flood.
        in_chunks(&[if is_over_http2() && body.len() > 10_000 {
            101
        } else {
            1
        }]),
        in_chunks(&[7, 2, 600]),
    ]
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

#[test]
fn every_wild_form_gives_its_result() {
    let server = Server::start(&["--sync", "off"]);
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let mut files = 0;
    for case in cases::all() {
        println!("{}", case.name);
        for reply in replies(&server, &case.content_type, &case.body) {
            let expected = match &case.expected {
                Ok(parts) => parts,
                Err(refusal) => {
                    reply.problem(refusal.status, refusal.code, &[refusal.mentions]);
                    continue;
                }
            };
            let receipt = reply.json(201);
            let file = |file: &Value| cases::File {
                field: text(&file["field"]).unwrap(),
                filename: text(&file["filename"]).unwrap(),
                client_path: text(&file["client_path"]),
                content_id: text(&file["content_id"]),
                data: server.stored(file),
            };
            let fields = items(&receipt["fields"]).map(|field| {
                (
                    text(&field["name"]).unwrap(),
                    text(&field["value"]).unwrap(),
                )
            });
            assert_eq!(
                &cases::Parts {
                    fields: fields.collect(),
                    files: items(&receipt["files"]).map(file).collect()
                },
                expected
            );
            files += expected.files.len();
        }
    }
    assert_eq!((server.files().len(), server.staged().len()), (files, 0));
}

#[test]
fn every_corpus_case_gives_its_result() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/multipart-corpus");
    let Ok(index) = std::fs::read(folder.join("index.json")) else {
        return skip("there is no ../shared/multipart-corpus");
    };
    // One case has a CSRF token, whose value is compared like any other.
    let server = Server::start(&["--sync", "off", "--secret-fields", ""]);
    let index: Value = serde_json::from_slice(&index).unwrap();
    assert!(items(&index).count() >= 53);
    for case in items(&index) {
        println!("{}", case["id"]);
        let body = std::fs::read(folder.join(case["path"].as_str().unwrap())).unwrap();
        for reply in replies(&server, case["content_type"].as_str().unwrap(), &body) {
            if case["expect"] == "reject" {
                reply.expect(400);
                continue;
            }
            let receipt = reply.json(201);
            let fields: Value = items(&receipt["fields"])
                .map(|field| json!([field["name"], field["value"]]))
                .collect();
            let files = items(&receipt["files"]).map(|file| {
                let sha256 = Sha256::digest(server.stored(file)).0.map(|byte| format!("{byte:02x}")).concat();
                json!({"field": file["field"], "filename": file["filename"], "size": file["size"], "sha256": sha256})
            });
            assert_eq!(
                (&fields, &files.collect()),
                (&case["fields"], &case["files"])
            );
        }
    }
}
