//! Apple's client adds the drafts' headers to any upload. Those that cannot be resumed go on as they are.

use forebay_tests::{FORM_TYPE, Form, Server, chunked, head};

use super::{Upload, interop, kept};

#[test]
fn what_cannot_be_resumed_is_stored_if_it_is_complete_and_refused_if_not() {
    let form = Form::new().file("a", b"data").end();
    for flags in [&[][..], &["--allow-pieces"]] {
        let server = Server::start(flags);
        for (version, header, body, reason) in [
            ("2", "A: b", &b"data"[..], "3 to 9"),
            ("10", "A: b", b"data", "3 to 9"),
            ("six", "A: b", b"data", "3 to 9"),
            ("6", FORM_TYPE, &form, "form"),
            ("6", "Content-Encoding: br", b"data", "Content-Encoding"),
        ] {
            let version = format!("Upload-Draft-Interop-Version: {version}");
            let post = |said| server.request("POST /files/", &[&version, header, said], body);
            for said in [
                "Upload-Complete: ?0",
                "Upload-Incomplete: ?1",
                "Upload-Offset: 4",
            ] {
                post(said).problem(400, "partial_upload", &[reason]);
            }
            post("Upload-Length: 4000").problem(400, "inconsistent_length", &[]);
            for said in ["Upload-Complete: ?1", "Upload-Incomplete: ?0"] {
                let reply = post(said);
                assert_eq!(reply.header("upload-offset"), None);
                assert_eq!(server.stored(&reply.json(201)["files"][0]), b"data");
            }
        }
        let short = head(
            "POST /files/",
            &[
                &interop(2),
                "Upload-Length: 9",
                "Transfer-Encoding: chunked",
            ],
            None,
        );
        server
            .connect()
            .send([short, chunked(b"1", &[1])].concat())
            .reply()
            .expect(400);
        assert_eq!((server.journal().len(), kept(&server).len()), (10, 0));
    }
}

#[test]
fn a_server_without_a_store_offers_nothing() {
    let server = Server::start(&["--discard"]);
    let post = |said| server.request("POST /files/", &[&interop(6), said], b"data");
    assert_eq!(post("Upload-Complete: ?1").json(201)["event"], "discarded");
    post("Upload-Complete: ?0").problem(400, "partial_upload", &["no store"]);
}

#[test]
fn a_proxy_that_speaks_http_1_0_gets_no_104() {
    let server = Server::start(&[]);
    let request = format!(
        "PUT /files/a HTTP/1.0\r\n{}\r\nContent-Length: 1\r\n\r\nx",
        interop(6)
    );
    server.connect_http1().send(request).reply().expect(201);
}

#[test]
fn a_refusal_by_the_head_makes_no_upload_and_a_later_one_ends_it() {
    let server = Server::start(&["--allow-type", "image/png"]);
    for said in ["Upload-Complete: ?1", "Upload-Complete: ?0"] {
        let headers = [&*interop(8), said, "Content-Type: text/html"];
        server
            .request("PUT /files/a.html", &headers, b"<p>")
            .expect(415);
    }
    // The filter needs the first bytes, and the client must not have to send them blind.
    let (upload, mut client) = Upload::begin_whole(&server, 8, "PUT /files/a.png", 9000);
    let refusal = client
        .send([&b"\x7fELF"[..], &[0; 5000]].concat())
        .reply()
        .expect(415);
    assert_eq!(refusal.header("upload-complete"), Some("?1"));
    upload.head(&server).expect(404);
    assert_eq!(kept(&server), [""; 0]);
    server.assert_untouched();
}
