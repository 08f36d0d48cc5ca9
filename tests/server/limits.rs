//! Size and count limits, type filters, and skipping what they refuse.

use forebay_tests::{FORM_TYPE, Form, MIB, Server, chunked, eventually, head, noise, scratch};
use serde_json::json;

const CHUNKED: &str = "Transfer-Encoding: chunked";
const MP4: &[u8] = b"\0\0\0\x18ftypisom\0\0\x02\0isomiso2 and the rest of a film";
const PROGRAM: &[u8] = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0\x03\0\x3e\0\x01\0\0\0 and its code";

#[test]
fn each_limit_is_enforced_while_the_body_streams_and_names_itself() {
    let form = || Form::new().field("kept", "yes");
    let (big, text) = (noise(1, 3000), "x".repeat(600));
    for (flag, value, code, form) in [
        (
            "--max-file-size",
            "2000",
            "file_too_large",
            form().file("a", &big),
        ),
        (
            "--max-request-size",
            "2000",
            "request_too_large",
            form().file("a", &big),
        ),
        (
            "--max-field-size",
            "500",
            "field_too_large",
            form().field("a", &text),
        ),
        (
            "--max-fields-size",
            "500",
            "fields_too_large",
            form().field("a", &text),
        ),
        (
            "--max-files",
            "2",
            "too_many_files",
            form().file("a", b"1").file("b", b"2").file("c", b"3"),
        ),
        (
            "--max-parts",
            "2",
            "too_many_parts",
            form().file("a", b"1").file("b", b"2"),
        ),
    ] {
        let server = Server::start(&[flag, value]);
        // Neither body is ever finished, so the refusal cannot have waited for its end.
        let mut body = form.field("later", &text).end();
        body.truncate(body.len() - 500);
        let mut wire = chunked(&body, &[100]);
        wire.truncate(wire.len() - 5);
        let mut requests = vec![[head("POST /files/", &[FORM_TYPE, CHUNKED], None), wire].concat()];
        requests.extend(
            (code != "request_too_large")
                .then(|| [head("POST /files/", &[FORM_TYPE], Some(MIB)), body].concat()),
        );
        for request in requests {
            let problem = server
                .connect()
                .send(request)
                .reply()
                .problem(413, code, &[flag, value]);
            assert_eq!(
                problem["fields"],
                json!([{"name": "kept", "value": "yes"}]),
                "{flag}"
            );
        }
        server.assert_untouched();
    }
}

#[test]
fn what_the_head_shows_is_refused_before_the_body() {
    let server = Server::start(&["--max-request-size", "2MB", "--max-file-size", "1MB"]);
    let refusal = |start, headers: &[&str], len| {
        server
            .connect()
            .send(head(start, headers, Some(len)))
            .reply()
    };
    refusal("POST /files/", &[FORM_TYPE], 2_000_001).problem(
        413,
        "request_too_large",
        &["2000000", "--max-request-size"],
    );
    refusal("PUT /files/a", &[], 1_000_001).problem(
        413,
        "file_too_large",
        &["1000000", "--max-file-size"],
    );
    refusal("POST /files/", &["Content-Type: multipart/form-data"], 10).expect(400);
    let over = [
        head("PUT /files/a", &[CHUNKED], None),
        chunked(&noise(1, 1_000_001), &[70_000]),
    ]
    .concat();
    server
        .connect()
        .send(over)
        .reply()
        .problem(413, "file_too_large", &["--max-file-size"]);
    server.assert_untouched();
    server.put("a", &noise(1, 1_000_000)).expect(201);
}

#[test]
fn ten_thousand_files_of_one_name_fit_in_few_descriptors() {
    let dir = scratch();
    let command = Server::command(
        &["sh", "-c", "ulimit -n 128 && exec \"$@\"", "sh"],
        dir.path(),
        &["--name-template", "{name}"],
    );
    let server = Server::spawn(command, dir.path());
    let form = (0..10_000).fold(Form::new(), |form, number| {
        form.file("same.txt", number.to_string().as_bytes())
    });
    let receipt = server.post(&form.end()).json(201);
    for number in 0..10_000 {
        assert_eq!(
            server.stored(&receipt["files"][number]),
            number.to_string().as_bytes()
        );
    }
}

#[test]
fn files_are_judged_by_content_as_well_as_label() {
    for (flag, list) in [
        ("--allow-type", "video/*,text/csv"),
        ("--allow-ext", "mp4,csv"),
    ] {
        let server = Server::start(&[flag, list]);
        let post =
            |name, label, data| server.post(&Form::new().typed_file(name, label, data).end());
        post("clip.mp4", "video/mp4", PROGRAM).problem(415, "type_not_allowed", &[flag]);
        post("notes.txt", "text/plain", b"hello").problem(415, "type_not_allowed", &[flag]);
        // The verdict comes with the first bytes, long before the announced end.
        let first = [PROGRAM, &noise(1, 20_000)].concat();
        server
            .connect()
            .send(head(
                "PUT /files/clip.mp4",
                &["Content-Type: video/mp4"],
                Some(100 * MIB),
            ))
            .send(first)
            .reply()
            .expect(415);
        server.assert_untouched();
        post("clip.mp4", "video/mp4", MP4).expect(201);
        post("table.csv", "text/csv", b"a,b\n1,2\n").expect(201);
        let film = [MP4, &noise(1, 3 * MIB)].concat();
        assert!(
            server.stored(
                &server
                    .request("PUT /files/film.mp4", &["Content-Type: video/mp4"], &film)
                    .json(201)["files"][0]
            ) == film
        );
    }
}

#[test]
fn with_skip_the_rest_of_the_form_is_kept() {
    let server = Server::start(&[
        "--on-reject",
        "skip",
        "--max-file-size",
        "2MiB",
        "--allow-ext",
        "mp4",
    ]);
    let (fits, too_large) = (
        [MP4, &noise(1, MIB)].concat(),
        [MP4, &noise(2, 5 * MIB)].concat(),
    );
    let form = Form::new()
        .field("a", "1")
        .file("first.mp4", MP4)
        .file("big.mp4", &too_large)
        .file("a.exe", PROGRAM)
        .file("last.mp4", &fits)
        .field("b", "2");
    let receipt = server.post(&form.end()).json(201);
    assert_eq!(
        receipt["fields"],
        json!([{"name": "a", "value": "1"}, {"name": "b", "value": "2"}])
    );
    assert!(
        server.stored(&receipt["files"][0]) == MP4 && server.stored(&receipt["files"][1]) == fits
    );
    let rejected: Vec<_> = receipt["rejected"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| json!([file["field"], file["filename"], file["code"]]))
        .collect();
    assert_eq!(
        rejected,
        [
            json!(["file", "big.mp4", "file_too_large"]),
            json!(["file", "a.exe", "type_not_allowed"])
        ]
    );
    assert!(
        receipt["rejected"][0]["detail"]
            .as_str()
            .unwrap()
            .contains("--max-file-size")
    );
    assert_eq!((server.files().len(), server.staged().len()), (2, 0));
    server.put("a.exe", PROGRAM).expect(415);
}

#[test]
fn requests_within_their_limits_cannot_add_up_past_the_budget() {
    let server = Server::start(&["--memory-budget", "3MiB"]);
    let form = Form::new()
        .field("text", &"x".repeat(MIB))
        .file("a", b"0123456789")
        .end();
    let (most, rest) = form.split_at(form.len() - 35);
    let mut first = server.connect();
    first
        .send(head("POST /files/", &[FORM_TYPE], Some(form.len())))
        .send(most);
    eventually("the first form was charged", || {
        server.metric("memory_budget_used_bytes") > 2_000_000
    });
    let refused = server.post(&form);
    assert!(refused.header("retry-after").is_some());
    refused.problem(503, "memory_exhausted", &["--memory-budget"]);
    server.put("small", b"ordinary requests go on").expect(201);
    first.send(rest).reply().expect(201);
    eventually("the budget was free again", || {
        server.metric("memory_budget_used_bytes") == 0
    });
    server.post(&form).expect(201);
}
