//! Uploads whose head does not say how long they are.

use forebay_tests::{FORM_TYPE, Form, Http2, Server, head};

const DRAFT: &str = "Upload-Draft-Interop-Version: 9";
const JPEG: &[u8] = b"\xff\xd8\xff\xe0\0\x10JFIF\0";

#[test]
fn a_body_with_neither_a_length_nor_chunks_is_refused_and_the_old_file_stays() {
    let server = Server::start(&[]);
    server.put("a.jpg", b"old").expect(201);
    let form = Form::new().file("a.jpg", JPEG).end();
    for (start, headers, body) in [
        ("PUT /files/a.jpg", &["Content-Type: image/jpeg"][..], JPEG),
        ("PUT /files/a.jpg", &["Content-Type: image/jpeg"], b""),
        ("PUT /files/a.jpg", &["Expect: 100-continue"], b""),
        ("PUT /files/a.jpg", &[], JPEG),
        ("PUT /files/a.jpg", &[], b""),
        (
            "PUT /files/a.jpg",
            &[],
            b"GET / HTTP/1.1\r\nHost: a\r\n\r\n",
        ),
        ("PUT /files/a.jpg", &[DRAFT, "Upload-Complete: ?1"], b""),
        (
            "PUT /files/a.jpg",
            &[DRAFT, "Upload-Complete: ?1", "Upload-Metadata: a Yg=="],
            b"",
        ),
        ("POST /files/", &[], b""),
        ("POST /files/", &[], JPEG),
        ("POST /files/", &[FORM_TYPE], &form),
    ] {
        let mut client = server.connect_http1();
        client
            .send([&head(start, headers, None), body].concat())
            .reply()
            .problem(411, "length_required", &["Content-Length"]);
        assert!(client.is_closed());
    }
    assert_eq!(server.stored(&"a.jpg".into()), b"old");
    assert_eq!(server.journal().len(), 1);
}

#[test]
fn requests_that_need_no_body_need_no_length() {
    let server = Server::start(&[]);
    let mut client = server.connect_http1();
    client.request("PUT /files/empty", &[], b"").expect(201);
    let mut bare = |start: &str, headers: &[&str]| client.send(head(start, headers, None)).reply();
    bare("DELETE /files/empty", &[]).expect(200);
    bare("POST /files/", &[crate::tus::TUS, "Upload-Length: 5"]).expect(201);
    bare("POST /files/", &["Upload-Complete: ?0"]).expect(201);

    let client = Http2::connect(server.address);
    let mut stream = client.open("PUT /files/a", &[]);
    stream.end();
    assert_eq!(server.stored(&stream.reply().json(201)["files"][0]), b"");
}

#[test]
fn a_last_append_needs_a_length_unless_the_upload_has_one() {
    let server = Server::start(&[]);
    for (known, status) in [("A: b", 411), ("Upload-Length: 3", 201)] {
        let mut client = server.connect_http1();
        client
            .request(
                "POST /files/",
                &[DRAFT, "Upload-Complete: ?0", known],
                b"abc",
            )
            .expect(104);
        let start = format!("PATCH {}", client.reply().header("location").unwrap());
        let last = [DRAFT, "Upload-Complete: ?1", "Upload-Offset: 3"];
        client
            .send(head(&start, &last, None))
            .reply()
            .expect(status);
    }
    assert_eq!(server.files().len(), 1);
}
