//! With cookies in play, another site's page can neither upload nor read.

use forebay_tests::{Server, scratch};
use serde_json::json;

use super::{COOKIE, allow, start};
use crate::access::refusal;

const APP: &str = "https://app.example";

#[test]
fn a_foreign_page_is_refused_without_asking() {
    for origins in [APP, &format!("*,{APP}")] {
        let (application, server) = start("--approve", &["--cors-origin", origins]);
        application.respond(allow(json!({"rights": "create,read,list"})));
        let ask =
            |start, headers: &[&str]| server.request(start, &[&[COOKIE], headers].concat(), b"");
        let (image, cross) = ("Sec-Fetch-Dest: image", "Sec-Fetch-Site: cross-site");
        for (start, headers) in [
            ("POST /files/", &["Origin: https://evil.example"][..]),
            ("POST /files/", &["Origin: null"]),
            (
                "POST /files/",
                &["Origin: https://app.example.evil.example"],
            ),
            ("POST /files/", &[cross, "Sec-Fetch-Dest: document"]),
            ("PATCH /resumable/x", &["Origin: https://evil.example"]),
            ("GET /files/", &["Origin: https://evil.example"]),
            ("GET /files/a", &[cross, image]),
            ("GET /files/a", &[cross, "Sec-Fetch-Dest: iframe"]),
            (
                "GET /files/a",
                &[
                    "Sec-Fetch-Site: same-site",
                    image,
                    "Referer: https://evil.app.example/",
                ],
            ),
            (
                "GET /files/a",
                &["Referer: http://evil.example/https://app.example"],
            ),
        ] {
            ask(start, headers).problem(403, "foreign_origin", &[]);
        }
        assert_eq!(application.calls().len(), 0);

        ask("PUT /files/a", &["Origin: https://app.example"]).expect(201);
        for headers in [
            &["Origin: http://localhost"][..],
            &["Sec-Fetch-Site: same-origin", image],
            &[
                "Sec-Fetch-Site: same-site",
                image,
                "Referer: https://app.example/page",
            ],
            &[
                cross,
                "Sec-Fetch-Dest: document",
                "Referer: https://mail.example/",
            ],
            &[],
        ] {
            ask("GET /files/a", headers).expect(200);
        }
    }
}

#[test]
fn only_named_origins_may_send_cookies_and_only_with_the_flag() {
    const ALLOWED: &str = "access-control-allow-credentials";
    let origin = format!("Origin: {APP}");
    let preflight = [&origin, "Access-Control-Request-Method: PATCH"];
    for (flags, expected) in [(&["--cors-credentials"][..], Some("true")), (&[], None)] {
        let (_application, server) = start("--approve", &[&["--cors-origin", APP], flags].concat());
        assert_eq!(
            server
                .request("OPTIONS /resumable/x", &preflight, b"")
                .expect(204)
                .header(ALLOWED),
            expected
        );
        assert_eq!(
            server
                .request("PUT /files/a", &[&origin], b"")
                .expect(201)
                .header(ALLOWED),
            expected
        );
        assert_eq!(
            server
                .request("GET /files/a", &[&origin], b"")
                .expect(403)
                .header(ALLOWED),
            expected
        );
        let foreign = server.request("GET /files/a", &["Origin: https://evil.example"], b"");
        assert_eq!(foreign.header(ALLOWED), None);
    }
    for flags in [
        &["--cors-credentials"][..],
        &["--cors-credentials", "--cors-origin", &format!("{APP},*")],
    ] {
        let said = refusal(Server::command(&[], scratch().path(), flags));
        assert!(said.contains("to name each origin"), "{said}");
    }
}
