//! CORS, links behind a proxy, and the page's own headers.

use forebay_tests::Server;

use crate::access::{ALL_RIGHTS, BEARER, TOKEN};

const APP: &str = "Origin: https://app.example";
const PREFLIGHT: &str = "Access-Control-Request-Method: PATCH";

#[test]
fn an_allowed_origin_can_read_successes_and_errors() {
    let server = Server::start(&[
        "--cors-origin",
        "http://b.example,HTTPS://App.example:443/",
        "--token",
        TOKEN,
        "--max-file-size",
        "5",
    ]);
    for (start, headers, body, status) in [
        ("PUT /files/a", &[APP, BEARER][..], "x", 201),
        ("GET /files/a", &[APP, BEARER], "", 200),
        ("PUT /files/a", &[APP], "x", 401),
        ("GET /files/b", &[APP, BEARER], "", 404),
        ("PUT /files/a", &[APP, BEARER], "too long", 413),
    ] {
        let reply = server
            .request(start, headers, body.as_bytes())
            .expect(status);
        assert_eq!(
            reply.header("access-control-allow-origin"),
            Some("https://app.example")
        );
        assert_eq!(reply.header("vary"), Some("Origin"));
        let exposed = reply.header("access-control-expose-headers").unwrap();
        assert!(exposed.contains("Location") && exposed.contains("Upload-Offset"));
    }
    let other = server.request(
        "GET /files/a",
        &["Origin: https://app.example.net", BEARER],
        b"",
    );
    assert_eq!(
        (
            other.header("access-control-allow-origin"),
            other.header("vary")
        ),
        (None, Some("Origin"))
    );
}

#[test]
fn a_preflight_needs_no_credential_but_an_allowed_origin() {
    let server = Server::start(&["--cors-origin", "https://app.example", "--token", TOKEN]);
    let wanted = "Access-Control-Request-Headers: authorization,tus-resumable";
    let reply = server
        .request("OPTIONS /files/", &[APP, PREFLIGHT, wanted], b"")
        .expect(204);
    assert_eq!(
        reply.header("access-control-allow-origin"),
        Some("https://app.example")
    );
    assert_eq!(
        reply.header("access-control-allow-headers"),
        Some("authorization,tus-resumable")
    );
    assert!(
        reply
            .header("access-control-allow-methods")
            .unwrap()
            .contains("PATCH")
    );
    server
        .request("OPTIONS /files/", &["Origin: null", PREFLIGHT], b"")
        .problem(403, "foreign_origin", &[]);
}

#[test]
fn a_star_opens_a_loopback_server_to_every_origin() {
    let server = Server::start(&["--cors-origin", "*"]);
    let reply = server.request("PUT /files/a", &[APP], b"x").expect(201);
    assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
}

#[test]
fn the_public_url_is_in_every_link_and_is_not_foreign() {
    let server = Server::start(&["--public-url", "https://app.example/up/", ALL_RIGHTS]);
    let reply = server.request("PUT /files/a%20b", &[APP, "Host: app.example"], b"x");
    let url = "https://app.example/up/files/a%20b";
    assert_eq!(reply.header("location"), Some(url));
    let receipt = reply.json(201);
    assert_eq!(
        [
            &receipt["url"],
            &receipt["files"][0]["url"],
            &server.journal()[0]["files"][0]["url"]
        ],
        [url; 3]
    );
    // Its pages are the server's own, whatever `Host` the proxy sends.
    server
        .request("POST /files/a.jpg", &[APP], b"x")
        .expect(201);
}

#[test]
fn the_page_may_load_nothing_from_elsewhere() {
    let server = Server::start(&[]);
    let page = server.get("/").expect(200);
    assert_eq!(
        page.header("content-type"),
        Some("text/html; charset=utf-8")
    );
    assert!(
        page.header("content-security-policy")
            .unwrap()
            .starts_with("default-src 'none'")
    );
    assert!(!page.text().contains(" src="));
}
