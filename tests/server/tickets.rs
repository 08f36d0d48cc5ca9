//! Tickets, signed here without the server's code, and by `forebay ticket`.

use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use forebay_tests::{FORM_TYPE, Form, Server, binary, chunked, head, scratch};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::access::{TOKEN, before_the_body, refusal};

pub(crate) const SECRET: &str = "a secret of more than thirty-two bytes";

fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

fn jwt(header: &Value, claims: &Value, secret: &str) -> String {
    let signed = [header, claims]
        .map(|part| BASE64.encode(part.to_string()))
        .join(".");
    let keyed = |pad: u8, data: &[u8]| {
        let key: Vec<_> = secret
            .bytes()
            .chain([0; 64])
            .take(64)
            .map(|byte| byte ^ pad)
            .collect();
        Sha256::new()
            .chain_update(key)
            .chain_update(data)
            .finalize()
    };
    format!(
        "{signed}.{}",
        BASE64.encode(keyed(0x5c, &keyed(0x36, signed.as_bytes())))
    )
}

/// Good for an hour and addressed to forebay, unless `claims` has its own `exp` or `aud`.
pub(crate) fn ticket(mut claims: Value) -> String {
    let given = claims.as_object_mut().unwrap();
    given.entry("aud").or_insert("forebay".into());
    signed(claims)
}

/// A JWT that is signed with the tickets' secret, and good for an hour.
pub(crate) fn signed(mut claims: Value) -> String {
    let given = claims.as_object_mut().unwrap();
    given.entry("exp").or_insert((now() + 3600).into());
    jwt(&json!({"alg": "HS256"}), &claims, SECRET)
}

pub(crate) fn bearer(claims: Value) -> String {
    format!("Authorization: Bearer {}", ticket(claims))
}

fn start(flags: &[&str]) -> Server {
    Server::start(&[&["--ticket-secret", SECRET], flags].concat())
}

#[test]
fn a_ticket_is_reusable_and_its_meta_reaches_receipt_and_journal() {
    let server = start(&[]);
    let meta = json!({"user": 42, "note": "<é>\n"});
    let ticket = ticket(json!({"meta": meta, "nbf": now() - 5, "iss": "app", "aud": "forebay"}));
    let by_header = server.request(
        "POST /files/",
        &[&format!("Authorization: bearer {ticket}")],
        b"x",
    );
    let by_query = server.request(&format!("PUT /files/a?token={ticket}"), &[], b"x");
    let events = [
        vec![by_header.json(201), by_query.json(201)],
        server.journal(),
    ]
    .concat();
    assert_eq!(
        events
            .iter()
            .map(|event| &event["meta"])
            .collect::<Vec<_>>(),
        [&meta; 4]
    );
}

#[test]
fn a_bad_ticket_gets_401_with_its_fault() {
    let server = start(&["--anonymous", "create"]);
    let (good, hs256) = (json!({"exp": now() + 60}), json!({"alg": "HS256"}));
    let unsigned = |jwt: String| format!("{}.", jwt.rsplit_once('.').unwrap().0);
    let signature = ticket(json!({"prefix": "a"}))
        .rsplit_once('.')
        .unwrap()
        .1
        .to_owned();
    for (bad, fault) in [
        ("words".to_owned(), "not a JWT"),
        ("a.b.c.d".to_owned(), "not a JWT"),
        (jwt(&hs256, &good, "another secret"), "secret"),
        (unsigned(jwt(&hs256, &good, SECRET)), "secret"),
        (unsigned(ticket(json!({}))) + &signature, "secret"),
        (
            unsigned(jwt(&json!({"alg": "none"}), &good, SECRET)),
            "HS256",
        ),
        (jwt(&json!({"alg": "HS512"}), &good, SECRET), "HS256"),
        (
            jwt(&json!({"alg": "HS256", "crit": ["b64"]}), &good, SECRET),
            "crit",
        ),
        (jwt(&hs256, &json!({"aud": "forebay"}), SECRET), "exp"),
        (jwt(&hs256, &json!([]), SECRET), "object"),
        (ticket(json!({"exp": "tomorrow"})), "exp"),
        (ticket(json!({"nbf": now() + 600})), "nbf"),
        (ticket(json!({"nbf": 1e300})), "nbf"),
        (ticket(json!({"aud": "billing"})), "aud"),
        (ticket(json!({"aud": "billing,forebay"})), "aud"),
        (ticket(json!({"aud": ["billing"], "prefix": "a"})), "aud"),
        (ticket(json!({"aud": []})), "aud"),
        (ticket(json!({"prefix": ""})), "prefix"),
        (ticket(json!({"prefix": "a/../b"})), "prefix"),
        (ticket(json!({"max_size": -1})), "max_size"),
        (ticket(json!({"types": []})), "types"),
        (ticket(json!({"types": ["png"]})), "types"),
        (ticket(json!({"rights": ["all"]})), "rights"),
    ] {
        before_the_body(&server, &format!("POST /files/?token={bad}"), &[]).problem(
            401,
            "invalid_credential",
            &[fault],
        );
    }
    for exp in [json!(now() - 1), json!(-1e300)] {
        before_the_body(&server, "POST /files/", &[&bearer(json!({"exp": exp}))]).problem(
            401,
            "ticket_expired",
            &["expired"],
        );
    }
    server.assert_untouched();
}

#[test]
fn a_jwt_is_a_ticket_only_if_it_has_one_of_forebays_claims() {
    let server = start(&[]);
    let post =
        |claims| server.request(&format!("POST /files/?token={}", signed(claims)), &[], b"x");
    for login in [
        json!({}),
        json!({"sub": "42", "iss": "app", "iat": now(), "nbf": now(), "role": "user"}),
        json!({"aud": null, "meta": null}),
    ] {
        post(login).problem(401, "invalid_credential", &["none of forebay's", "aud"]);
    }
    post(json!({"maxSize": 5})).problem(401, "invalid_credential", &["max_size"]);
    server.assert_untouched();
    for claims in [
        json!({"aud": "forebay"}),
        json!({"aud": ["billing", "forebay"]}),
        json!({"prefix": "a"}),
        json!({"path": "b"}),
        json!({"max_size": 1}),
        json!({"types": ["*/*"]}),
        json!({"rights": ["create"]}),
        json!({"meta": 7}),
    ] {
        post(claims).expect(201);
    }
}

#[test]
fn the_signers_clock_may_be_a_minute_ahead() {
    let server = start(&[]);
    for ahead in [2, 60] {
        let auth = bearer(json!({"nbf": now() + ahead}));
        server.request("POST /files/", &[&auth], b"x").expect(201);
    }
}

#[test]
fn a_short_secret_stops_the_server_and_the_ticket_command() {
    let dir = scratch();
    let mut make = Command::new(binary("forebay"));
    make.args(["ticket", "--ticket-secret", &SECRET[..31]]);
    let serve = Server::command(&[], dir.path(), &["--ticket-secret", &SECRET[..31]]);
    for said in [make, serve].map(refusal) {
        assert!(said.contains("at least 32 bytes"), "{said}");
        assert!(!said.contains(&SECRET[..31]));
    }
    Server::start(&["--ticket-secret", &SECRET[..32]]);
}

#[test]
fn a_prefix_confines_by_whole_segments() {
    let server = start(&["--name-template", "{path}"]);
    let auth =
        bearer(json!({"prefix": "users/al/", "rights": ["create", "read", "replace", "delete"]}));
    for start in [
        "POST /files/users/",
        "POST /files/users/alice/",
        "PUT /files/users/alice",
        "GET /files/users/bo/a",
        "DELETE /files/a",
    ] {
        before_the_body(&server, start, &[&auth]).problem(403, "outside_prefix", &["users/al"]);
    }
    for start in [
        "PUT /files/users/al/../bo",
        "PUT /files/users/al/%2e%2e/bo",
        "POST /files/users/al%2F..%2Fbo/",
    ] {
        before_the_body(&server, start, &[&auth]).problem(400, "invalid_path", &[]);
    }
    server.assert_untouched();
    for (start, name) in [
        ("POST /files/", "a"),
        ("POST /files", "../../b"),
        ("POST /files/users/%61l/sub/", "c"),
    ] {
        server
            .request(
                start,
                &[&auth, FORM_TYPE],
                &Form::new().file(name, b"x").end(),
            )
            .expect(201);
    }
    assert_eq!(
        server.files(),
        ["users/al/a", "users/al/b", "users/al/sub/c"]
    );
}

#[test]
fn each_right_allows_only_its_own_request() {
    let server = start(&["--token", TOKEN]);
    for held in [
        None,
        Some("create"),
        Some("read"),
        Some("replace"),
        Some("delete"),
        Some("monitor"),
    ] {
        let auth = bearer(held.map_or(json!({}), |right| json!({"rights": [right]})));
        let name = held.unwrap_or("default");
        server
            .put(&format!("{name}?token={TOKEN}"), b"x")
            .expect(201);
        for (start, needed, status) in [
            ("POST /files/".to_owned(), "create", 201),
            (format!("PUT /files/new-{name}"), "create", 201),
            (format!("GET /files/{name}"), "read", 200),
            (format!("PUT /files/{name}"), "replace", 200),
            (format!("DELETE /files/{name}"), "delete", 200),
            ("GET /metrics".to_owned(), "monitor", 200),
        ] {
            if needed == held.unwrap_or("create") {
                server.request(&start, &[&auth], b"").expect(status);
            } else {
                before_the_body(&server, &start, &[&auth]).problem(403, "missing_right", &[]);
            }
        }
    }
}

#[test]
fn max_size_narrows_the_limit_and_is_named_in_the_refusal() {
    let server = start(&["--max-request-size", "500"]);
    let auth = bearer(json!({"max_size": 100}));
    let announced = before_the_body(&server, "PUT /files/a", &[&auth]);
    let mut client = server.connect();
    client.send(head(
        "PUT /files/a",
        &[&auth, "Transfer-Encoding: chunked"],
        None,
    ));
    for reply in [announced, client.send(chunked(&[0; 101], &[7])).reply()] {
        assert!(!reply.text().contains("--"));
        reply.problem(
            413,
            "request_too_large",
            &["100 bytes", "ticket's max_size"],
        );
    }
    before_the_body(
        &server,
        "PUT /files/a",
        &[&bearer(json!({"max_size": 5000}))],
    )
    .problem(413, "request_too_large", &["--max-request-size"]);
    server.assert_untouched();
    server
        .request("PUT /files/a", &[&auth], &[0; 100])
        .expect(201);
}

#[test]
fn types_narrow_the_servers_list() {
    let server = start(&["--allow-type", "image/png,text/plain"]);
    let auth = bearer(json!({"types": ["image/*"]}));
    let post = |name, label, data: &[u8]| {
        server.request(
            "POST /files/",
            &[&auth, FORM_TYPE],
            &Form::new().typed_file(name, label, data).end(),
        )
    };
    post("a.txt", "text/plain", b"words").problem(415, "type_not_allowed", &["image/*"]);
    post("a.png", "image/png", b"words").problem(415, "type_not_allowed", &[]);
    post("a.gif", "image/gif", b"GIF89a\x01\0\x01\0\0\0\0").problem(
        415,
        "type_not_allowed",
        &["--allow-type"],
    );
    post("a.png", "image/png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR").expect(201);
}

#[test]
fn the_ticket_command_signs_its_flags_as_claims() {
    let command = |flags: &[&str]| {
        let mut command = Command::new(binary("forebay"));
        command
            .arg("ticket")
            .args(flags)
            .env("FOREBAY_TICKET_SECRET", SECRET);
        command
    };
    let flags = [
        "--prefix",
        "u/1",
        "--max-size",
        "2KiB",
        "--types",
        "text/*",
        "--rights",
        "create,read",
        "--meta",
        "[7]",
        "--expires-in",
        "10m",
    ];
    let earliest = now() + 600;
    let made = String::from_utf8(command(&flags).output().unwrap().stdout).unwrap();
    let claims: Value =
        serde_json::from_slice(&BASE64.decode(made.split('.').nth(1).unwrap()).unwrap()).unwrap();
    let exp = claims["exp"].as_u64().unwrap();
    assert!((earliest..=now() + 601).contains(&exp));
    let wanted = json!({"aud": "forebay", "exp": exp, "prefix": "u/1", "max_size": 2048, "types": ["text/*"], "rights": ["create", "read"], "meta": [7]});
    assert_eq!(
        made.trim_end(),
        jwt(&json!({"alg": "HS256", "typ": "JWT"}), &wanted, SECRET)
    );
    assert!(refusal(command(&["--prefix", "../x"])).contains("prefix"));
}

#[test]
fn a_claim_that_makes_no_sense_spoils_the_ticket() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let put = |claims: &Value| server.put(&format!("a?token={}", ticket(claims.clone())), b"x");
    let soon = now() + 60;
    for (claims, mentions) in [
        (json!({"prefix": null}), ["prefix", "null"]),
        (json!({"max_size": null}), ["max_size", "null"]),
        (json!({"types": null}), ["types", "null"]),
        (json!({"rights": null}), ["rights", "null"]),
        (json!({"maxSize": 5}), ["maxSize", "max_size"]),
        (json!({"Prefix": "b"}), ["Prefix", "prefix"]),
        (json!({"exp": soon * 1000}), ["exp", "milliseconds"]),
        (json!({"exp": soon * 1_000_000}), ["exp", "microseconds"]),
        (json!({"exp": soon * 1_000_000_000}), ["exp", "nanoseconds"]),
    ] {
        put(&claims).problem(401, "invalid_credential", &mentions);
    }
    server.assert_untouched();
    for mut claims in [
        json!({"exp": 9_999_999_999_u64}),
        json!({"exp": 253_402_300_799_u64}),
        json!({"exp": i64::MAX}),
        json!({"meta": null, "nbf": null, "type": "access", "max_size": 5, "maxSize": "5 B"}),
    ] {
        claims["rights"] = json!("create, replace");
        assert!(matches!(put(&claims).status, 200 | 201), "{claims}");
    }
}
