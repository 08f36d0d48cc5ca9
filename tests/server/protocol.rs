//! HTTP/1.x as real clients speak it, and as broken ones do.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use forebay_tests::{FORM_TYPE, Form, MIB, Server, chunked, eventually, head, noise};
use serde_json::json;

const CHUNKED: &str = "Transfer-Encoding: chunked";
const EXPECT: &str = "Expect: 100-continue";
const GZIP: &str = "Content-Encoding: gzip";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn expect_gets_100_or_the_final_error_before_any_body() {
    let server = Server::start(&["--max-file-size", "1MiB"]);
    let mut client = server.connect();
    client
        .send(head("PUT /files/a", &[EXPECT], Some(1)))
        .reply()
        .expect(100);
    client.send("x").reply().expect(201);
    client
        .send(head("PUT /files/b", &[EXPECT], Some(2 * MIB)))
        .reply()
        .problem(413, "file_too_large", &[]);
    assert!(client.half_close().is_closed());
    server
        .connect()
        .send(head("PUT /files/a", &[EXPECT, "If-None-Match: *"], Some(1)))
        .reply()
        .expect(412);
    server
        .connect()
        .send(head("PUT /files/a/b", &[EXPECT], Some(1)))
        .reply()
        .expect(409);
    server
        .connect()
        .send(head("PUT /files/c", &["Expect: miracles"], Some(1)))
        .reply()
        .problem(417, "expectation_failed", &[]);
}

#[test]
fn chunk_extensions_and_trailers_are_accepted_a_byte_at_a_time() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    for byte in [
        head("PUT /files/a", &[CHUNKED], None),
        b"2;a=b\r\nhe\r\n00003\r\nllo\r\n0;z\r\nX-Sum: 1\r\n\r\n".into(),
    ]
    .concat()
    {
        client.send([byte]);
    }
    assert_eq!(
        server.stored(&client.reply().json(201)["files"][0]),
        b"hello"
    );
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    for raw_path in ["splice", "buffers"] {
        let server = Server::start(&["--raw-path", raw_path]);
        let (large, form) = (noise(1, 3 * MIB + 1), Form::new().file("f", b"form").end());
        let wire = [
            head("PUT /files/a", &[], Some(large.len())),
            large.clone(),
            head("PUT /files/b", &[CHUNKED], None),
            chunked(&large, &[100_000]),
            head("POST /files/", &[FORM_TYPE], Some(form.len())),
            form,
            b"\r\n".into(),
            head("PUT /files/c", &[], Some(large.len())),
            large.clone(),
            head("DELETE /files/a", &[], Some(7)),
            b"ignored".into(),
            head("GET /files/b", &["Range: bytes=-4"], None),
        ];
        let mut client = server.connect();
        client.send(wire.concat());
        assert_eq!(
            [(); 5].map(|()| client.reply().status),
            [201, 201, 201, 201, 200]
        );
        assert_eq!(client.reply().expect(206).body, large[large.len() - 4..]);
        assert!(server.stored(&json!("b")) == large && server.stored(&json!("c")) == large);
    }
}

#[test]
fn a_whole_body_is_stored_though_the_client_does_not_wait() {
    let (server, data) = (Server::start(&[]), noise(1, 200_000));
    server
        .connect_http1()
        .send(head("PUT /files/half", &[], Some(data.len())))
        .send(&data)
        .half_close()
        .reply()
        .expect(201);
    // As ffmpeg does: several requests on one connection, and no reply read.
    let request = |name: &str| {
        [
            head(&format!("PUT /files/{name}"), &[CHUNKED], None),
            chunked(&data[..9_000], &[4096]),
        ]
        .concat()
    };
    server
        .connect_http1()
        .send([request("a"), request("b"), request("c")].concat());
    eventually("all four were stored", || server.files().len() == 4);
    assert!(server.stored(&json!("half")) == data && server.stored(&json!("c")) == data[..9_000]);
}

#[test]
fn old_and_odd_requests_are_served_as_http_1() {
    let server = Server::start(&[]);
    let upgrade = [
        "Connection: Upgrade, HTTP2-Settings",
        "Upgrade: h2c",
        "HTTP2-Settings: AAEAAEAA",
    ];
    let mut client = server.connect_http1();
    client.request("PUT /files/a", &upgrade, b"one").expect(201);
    assert_eq!(
        client
            .request(&format!("GET {}", server.url("/files/a?x=1")), &[], b"")
            .expect(200)
            .body,
        b"one"
    );
    let reply = client
        .send("GET /files/a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
        .reply()
        .expect(200);
    assert_eq!(reply.header("connection"), Some("keep-alive"));
    client
        .send("PUT /files/b HTTP/1.0\r\nContent-Length: 3\r\n\r\ntwo")
        .reply()
        .expect(201);
    assert!(client.is_closed());
}

#[test]
fn a_client_that_reads_only_after_sending_sees_its_refusal() {
    let server = Server::start(&["--max-file-size", "1MiB"]);
    let data = noise(1, 64 * MIB);
    server.put("a", &data).problem(413, "file_too_large", &[]);
    // The reply, with its fields, is larger than the socket buffers, like the rest of the body.
    let form = (0..8).fold(Form::new(), |form, _| {
        form.field("text", &"x".repeat(MIB - 1))
    });
    let problem = server
        .connect_http1()
        .request("POST /files/", &[FORM_TYPE], &form.file("a", &data).end())
        .problem(413, "file_too_large", &[]);
    assert_eq!(problem["fields"].as_array().unwrap().len(), 8);
    server.assert_untouched();
}

#[test]
fn broken_framing_gets_a_400_and_the_connection_closes() {
    let server = Server::start(&[]);
    let mut bystander = server.connect_http1();
    bystander
        .send(head("PUT /files/other", &[], Some(2)))
        .send("a");
    let put =
        |headers: &[&str], body: &str| [head("PUT /files/a", headers, None), body.into()].concat();
    for (wire, status, code, cause) in [
        (
            put(&["Content-Length: 5", CHUNKED], "0\r\n\r\n"),
            400,
            "malformed_framing",
            "both",
        ),
        (
            put(&["Content-Length: 1", "Content-Length: 2"], "ab"),
            400,
            "malformed_framing",
            "differ",
        ),
        (
            put(&["Content-Length: -1"], ""),
            400,
            "malformed_framing",
            "Content-Length",
        ),
        (
            put(&["Transfer-Encoding: gzip"], ""),
            400,
            "malformed_framing",
            "chunked",
        ),
        (
            put(&[CHUNKED], "1\r\na\r\nxyz\r\n"),
            400,
            "malformed_chunk",
            "size",
        ),
        (
            put(&[CHUNKED], "1\r\nabc\r\n"),
            400,
            "malformed_chunk",
            "longer",
        ),
        (
            put(&["No colon"], ""),
            400,
            "malformed_request",
            "header name",
        ),
        (
            put(&[&format!("X: {}", "a".repeat(65_536))], ""),
            431,
            "head_too_large",
            "64 KiB",
        ),
        (
            b"GET / HTTP/1.1\r\n\r\n".into(),
            400,
            "malformed_request",
            "Host",
        ),
        (
            b"\x16\x03\x01\x02\x00\x01".into(),
            400,
            "malformed_request",
            "TLS",
        ),
    ] {
        let mut client = server.connect_http1();
        client.send(wire).reply().problem(status, code, &[cause]);
        assert!(client.is_closed(), "{cause}");
    }
    bystander.send("b").reply().expect(201);
    assert_eq!(
        (server.files(), server.staged().len()),
        (vec!["other".to_owned()], 0)
    );
}

#[test]
fn a_body_that_is_cut_short_leaves_nothing() {
    for raw_path in ["splice", "buffers"] {
        let server = Server::start(&["--raw-path", raw_path]);
        let form = Form::new()
            .file("whole", b"1")
            .file("cut", &noise(1, 3 * MIB))
            .end();
        for (start, headers, len, sent) in [
            (
                "POST /files/new/",
                &[FORM_TYPE][..],
                Some(form.len()),
                &form[..form.len() - 1],
            ),
            ("PUT /files/new/a", &[], Some(form.len()), &form[..2 * MIB]),
            ("PUT /files/new/a", &[CHUNKED], None, b"3\r\nabc\r\n"),
        ] {
            server
                .connect()
                .send(head(start, headers, len))
                .send(sent)
                .break_off(400);
        }
        server.wait_for_requests();
        server.assert_untouched();
    }
}

#[test]
fn without_inflate_gzip_is_stored_raw_or_refused() {
    let (server, packed) = (Server::start(&[]), gzip(b"hello"));
    let file = &server.request("PUT /files/a", &[GZIP], &packed).json(201)["files"][0];
    assert_eq!(
        (server.stored(file), &file["content_encoding"]),
        (packed, &json!("gzip"))
    );
    server
        .request(
            "POST /files/",
            &[GZIP, FORM_TYPE],
            &gzip(&Form::new().end()),
        )
        .problem(415, "encoding_not_supported", &["--inflate"]);
}

#[test]
fn with_inflate_forms_and_raw_bodies_are_stored_inflated() {
    let server = Server::start(&["--inflate"]);
    let data = [noise(1, MIB), vec![7; 2 * MIB], noise(2, 5)].concat();
    let receipt = server
        .request(
            "POST /files/",
            &[GZIP, FORM_TYPE],
            &gzip(&Form::new().field("a", "b").file("f", &data).end()),
        )
        .json(201);
    assert!(server.stored(&receipt["files"][0]) == data && receipt["fields"][0]["value"] == "b");
    let members = [gzip(&data[..10]), gzip(b""), gzip(&data[10..])].concat();
    let receipt = server
        .connect()
        .send(head("PUT /files/a", &[GZIP, CHUNKED], None))
        .send(chunked(&members, &[1, 7, 9000]))
        .reply()
        .json(201);
    assert!(
        server.stored(&receipt["files"][0]) == data
            && receipt["files"][0].get("content_encoding").is_none()
    );
}

#[test]
fn inflating_is_bounded_and_checked() {
    let server = Server::start(&["--inflate", "--max-file-size", "40MiB"]);
    let put = |body: &[u8]| server.request("PUT /files/a", &[GZIP], body);
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&vec![0; MIB]).unwrap();
    put(&encoder.finish().unwrap().repeat(30)).problem(413, "inflates_too_much", &["200 times"]);
    put(&gzip(&[noise(1, 30_000), vec![0; MIB]].concat()).repeat(41)).problem(
        413,
        "file_too_large",
        &["--max-file-size"],
    );
    let mut packed = gzip(b"hello");
    put(&packed[..packed.len() - 1]).problem(400, "malformed_gzip", &["early"]);
    put(b"hello, plain text").problem(400, "malformed_gzip", &[]);
    let checksum = packed.len() - 5;
    packed[checksum] ^= 1;
    put(&packed).problem(400, "malformed_gzip", &[]);
    server.assert_untouched();
}

#[test]
fn a_host_header_must_be_a_host() {
    let server = Server::start(&["--anonymous", "read"]);
    let ask = |host: &str| {
        server
            .connect_http1()
            .request("GET /healthz", &[&format!("Host: {host}")], b"")
    };
    for host in ["bad host", "a/b", "user@a", "a\\b", "<a>", "a\tb"] {
        ask(host).problem(400, "malformed_request", &["Host"]);
    }
    for host in ["", "a_b.example:80", "[::1]:8080", "bücher.example"] {
        ask(host).expect(200);
    }
}

#[test]
fn a_range_means_nothing_to_head() {
    let server = Server::start(&[]);
    server.put("a", b"0123456789").expect(201);
    for range in ["Range: bytes=2-3", "Range: bytes=20-"] {
        let reply = server.request("HEAD /files/a", &[range], b"").expect(200);
        assert_eq!(
            [
                reply.header("content-length"),
                reply.header("content-range")
            ],
            [Some("10"), None]
        );
    }
}
