//! A form's envelope is never stored in the place of its file, and a file that looks like one is.

use forebay_tests::{FORM_TYPE, Form, MIB, Server, chunked, head, noise};
use serde_json::json;

const URLENCODED: &str = "Content-Type: application/x-www-form-urlencoded";

#[test]
fn a_form_that_is_put_stores_its_one_file() {
    let server = Server::start(&[]);
    for (status, bytes) in [(201, noise(1, 3 * MIB + 5)), (200, Vec::new())] {
        let form = Form::new()
            .field("title", "x")
            .typed_file("b.jpg", "image/jpeg", &bytes);
        let receipt = server
            .request("PUT /files/a.jpg", &[FORM_TYPE], &form.end())
            .json(status);
        assert_eq!(receipt["fields"], json!([{"name": "title", "value": "x"}]));
        assert_eq!(receipt["files"][0]["content_type"], "image/jpeg");
        assert!(server.stored(&json!("a.jpg")) == bytes);
    }
}

#[test]
fn any_other_form_that_is_put_changes_nothing() {
    let server = Server::start(&["--allow-ext", "txt", "--on-reject", "skip"]);
    let put = |path: &str, form: Form| {
        server.request(&format!("PUT /files/{path}"), &[FORM_TYPE], &form.end())
    };
    let one = || Form::new().file("a.txt", b"text");
    put("a.txt", one().file("b.txt", b"more")).problem(400, "not_one_file", &["several"]);
    put("a.txt", Form::new().field("a", "b")).problem(400, "not_one_file", &["none"]);
    put("a.txt", Form::new()).problem(400, "not_one_file", &["none"]);
    // Filters judge the name that the file would have.
    put("a.php", one()).problem(415, "type_not_allowed", &["a.php"]);
    server
        .request(
            "PUT /files/a.txt",
            &["Content-Type: multipart/form-data"],
            &one().end(),
        )
        .problem(400, "missing_boundary", &[]);
    server.assert_untouched();
}

#[test]
fn a_form_under_a_type_that_was_set_by_hand_is_refused() {
    let server = Server::start(&[]);
    for len in [1, MIB] {
        let form = Form::new().file("a.jpg", &noise(1, len)).end();
        for label in [
            URLENCODED,
            "Content-Type: application/json",
            "Content-Type: image/jpeg",
        ] {
            server.request("POST /files/", &[label], &form).problem(
                400,
                "missing_boundary",
                &["Content-Type"],
            );
        }
    }
    // As curl sends it.
    let form = Form::new()
        .part("Content-Disposition: attachment; name=\"f\"", b"x")
        .end();
    for (start, label) in [
        (
            "POST /files/",
            "Content-Type: text/csv; boundary=test-boundary-7MA4YWxk",
        ),
        (
            "PUT /files/a",
            "Content-Type: application/json; boundary=test-boundary-7MA4YWxk",
        ),
        ("PUT /files/a.jpg", "Content-Type: image/jpeg"),
    ] {
        server
            .request(start, &[label], &form)
            .problem(400, "missing_boundary", &["Content-Type"]);
    }
    let start = head(
        "POST /files/",
        &[URLENCODED, "Transfer-Encoding: chunked"],
        None,
    );
    server
        .connect()
        .send([start, chunked(&form, &[1])].concat())
        .reply()
        .expect(400);
    server.assert_untouched();
}

#[test]
fn a_file_that_looks_like_a_form_is_stored_as_it_is() {
    let (server, form) = (Server::start(&[]), Form::new().file("a", b"x").end());
    for (start, label, body) in [
        ("PUT /files/a", URLENCODED, &form[..]),
        (
            "PUT /files/b",
            "Content-Type: multipart/related; boundary=test-boundary-7MA4YWxk",
            &form,
        ),
        ("POST /files/c", URLENCODED, &form),
        ("POST /files/?filename=d", URLENCODED, &form),
        (
            "POST /files/",
            "Content-Type: application/octet-stream",
            &form,
        ),
        ("POST /files/", "Content-Type: text/plain", &form),
        ("POST /files/", URLENCODED, b"-- a comment\nSELECT 1;\n"),
        ("POST /files/", "Content-Type: application/json", b"{}"),
    ] {
        let receipt = server.request(start, &[label], body).json(201);
        assert_eq!(server.stored(&receipt["files"][0]), body, "{start} {label}");
    }
}

#[test]
fn only_aiohttps_names_are_percent_decoded() {
    let server = Server::start(&["--allow-ext", "txt"]);
    let post = |agent: &str, name: &str| {
        let form = Form::new().file(name, b"text").end();
        server.request(
            "POST /files/",
            &[FORM_TYPE, &format!("User-Agent: {agent}")],
            &form,
        )
    };
    let aiohttp = "Python/3.11 aiohttp/3.13.2";
    for (agent, sent, meant) in [
        (aiohttp, "my%20caf%C3%A9.txt", "my café.txt"),
        (aiohttp, "say%20%22hi%22.txt", "say \"hi\".txt"),
        (aiohttp, "100%2525.txt", "100%25.txt"),
        (aiohttp, "not quoted %41.txt", "not quoted %41.txt"),
        ("curl/8.0", "my%20caf%C3%A9.txt", "my%20caf%C3%A9.txt"),
    ] {
        assert_eq!(post(agent, sent).json(201)["files"][0]["filename"], meant);
    }
    post(aiohttp, "a.txt%2Fb.php").problem(415, "type_not_allowed", &["b.php"]);
}
