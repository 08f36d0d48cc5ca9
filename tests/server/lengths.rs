//! Uploads whose head does not say how long they are.

use forebay_tests::{FORM_TYPE, Form, Server, head};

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
        ("PUT /files/a.jpg", &[], b"21.5"),
        ("PUT /files/a.jpg", &[], b"2026/12/20,21.5\r\n"),
        ("PUT /files/a.jpg", &[], b"date 20/12/2026"),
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
fn a_bare_put_makes_an_empty_file_also_before_another_request() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let [a, b, c] = ["a", "b", "c"].map(|name| head(&format!("PUT /files/{name}"), &[], None));
    client.send(a).reply().expect(201);
    client.send([b, c].concat()).reply().expect(201);
    client.half_close().reply().expect(201);
    server
        .request("PUT /files/d", &["Content-Type: image/jpeg"], b"")
        .expect(201);
    for name in ["a", "b", "c", "d"] {
        assert_eq!(server.stored(&name.into()), b"");
    }
}
