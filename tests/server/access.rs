//! Who may do what: the open loopback server, the token, and anonymous rights.

use forebay_tests::{FORM_TYPE, Form, Reply, Server, eventually, head, scratch};
use serde_json::json;

use crate::tickets::{SECRET, bearer};
use crate::trees::TREE;
use crate::tus::{Upload, named};

pub(crate) const TOKEN: &str = "token-4f1c9a7e0b3d";
pub(crate) const BEARER: &str = "Authorization: Bearer token-4f1c9a7e0b3d";
/// What an open server gives, for a server that must have an access flag.
pub(crate) const ALL_RIGHTS: &str = "--anonymous=create,read,replace,delete,list";

const PROXY_HEADERS: [&str; 7] = [
    "X-Forwarded-For: 192.0.2.7",
    "x-forwarded-proto: https",
    "X-Forwarded-Host: example.com",
    "Forwarded: for=192.0.2.7",
    "X-Real-IP: 192.0.2.7",
    "Via: 1.1 Caddy",
    "CF-Connecting-IP: 192.0.2.7",
];

/// The reply to a head whose body is never sent.
pub(crate) fn before_the_body(server: &Server, start: &str, headers: &[&str]) -> Reply {
    server
        .connect()
        .send(head(start, headers, Some(1000)))
        .reply()
}

/// What a server says when it will not start.
pub(crate) fn refusal(mut command: std::process::Command) -> String {
    let piped = std::process::Stdio::piped;
    let mut child = command.stdout(piped()).stderr(piped()).spawn().unwrap();
    let mut first = String::new();
    let mut stdout = std::io::BufReader::new(child.stdout.take().unwrap());
    std::io::BufRead::read_line(&mut stdout, &mut first).unwrap();
    if !first.is_empty() {
        child.kill().unwrap();
    }
    let output = child.wait_with_output().unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "it started: {first}"
    );
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn an_open_server_refuses_foreign_origins_and_hosts() {
    let server = Server::start(&[]);
    for origin in [
        "https://elsewhere.example",
        "null",
        "http://localhost:3000",
        "http://localhost.example",
        "localhost",
    ] {
        before_the_body(&server, "POST /files/", &[&format!("Origin: {origin}")]).problem(
            403,
            "foreign_origin",
            &["--cors-origin"],
        );
    }
    for host in [
        "elsewhere.example",
        "localhost.example:80",
        "127.0.0.1.example",
        "192.0.2.1",
        "[2001:db8::1]:80",
    ] {
        let headers = [format!("Host: {host}"), format!("Origin: http://{host}")];
        for start in ["PUT /files/a", "GET /metrics", "GET /"] {
            before_the_body(&server, start, &[&headers[0], &headers[1]]).problem(
                403,
                "foreign_host",
                &[host],
            );
        }
    }
    server.assert_untouched();
    for host in [
        "localhost",
        "LOCALHOST:8080",
        "app.localhost",
        "127.0.0.1:1",
        "[::1]",
        "[::1]:8080",
    ] {
        let headers = [format!("Host: {host}"), format!("Origin: http://{host}")];
        server
            .request("POST /files/", &[&headers[0], &headers[1]], b"x")
            .expect(201);
    }
}

#[test]
fn another_address_needs_an_access_flag() {
    let dir = scratch();
    let store = dir.path().join("store");
    let said = refusal(Server::command(&[], &store, &["--listen", "0.0.0.0:0"]));
    assert!(
        ["--token", "--ticket-secret", "--anonymous"]
            .iter()
            .all(|flag| said.contains(flag)),
        "{said}"
    );
    assert!(!store.exists());

    let server = Server::start(&["--listen", "0.0.0.0:0", "--token", TOKEN]);
    server
        .request("PUT /files/a", &["Host: uploads.example", BEARER], b"x")
        .expect(201);
    let (output, port) = (server.output(), server.address.port());
    assert!(
        output.contains(&format!(
            "$TOKEN\" -F file=@/etc/os-release http://localhost:{port}/files/"
        )),
        "{output}"
    );
    assert!(output.contains("in the clear"), "{output}");
}

#[test]
fn a_proxy_needs_an_access_flag() {
    let dir = scratch();
    for flags in [
        ["--public-url", "https://example.com"],
        ["--public-url", "http://localhost.example.com"],
        ["--public-url", "http://192.0.2.1:8080"],
        ["--trusted-proxy", "127.0.0.1"],
    ] {
        let said = refusal(Server::command(&[], dir.path(), &flags));
        assert!(
            said.contains(flags[0]) && said.contains("--token"),
            "{said}"
        );
        let server = Server::start(&[flags[0], flags[1], "--anonymous=create"]);
        server
            .request("PUT /files/a", &PROXY_HEADERS, b"x")
            .expect(201);
    }
    for url in ["http://localhost:3000/up", "https://[::1]"] {
        let server = Server::start(&["--public-url", url]);
        let receipt = server.put("a", b"x").json(201);
        assert_eq!(receipt["url"], format!("{url}/files/a"));
    }
}

#[test]
fn an_open_server_refuses_what_a_proxy_has_passed_on() {
    let server = Server::start(&[]);
    for header in PROXY_HEADERS {
        let (name, _) = header.split_once(':').unwrap();
        for start in ["PUT /files/a", "GET /files/", "GET /metrics"] {
            before_the_body(&server, start, &[header]).problem(
                403,
                "foreign_host",
                &["proxy", name, "--token"],
            );
        }
    }
    server.assert_untouched();
    let own = ["X-Requested-With: curl", "X-Via-App: 1", "X-Forward: 1"];
    server.request("PUT /files/a", &own, b"x").expect(201);
}

#[test]
fn metrics_need_the_monitor_right_or_a_local_client() {
    let ask = |server: &Server, headers: &[&str]| server.request("GET /metrics", headers, b"");
    let (monitor, uploader) = (
        bearer(json!({"rights": ["monitor"]})),
        bearer(json!({"rights": "create,read,replace,delete,list"})),
    );
    let server = Server::start(&["--ticket-secret", SECRET]);
    ask(&server, &[]).expect(200);
    for relayed in PROXY_HEADERS.into_iter().chain(["Host: example.com"]) {
        ask(&server, &[relayed]).problem(401, "credential_required", &["monitor"]);
        ask(&server, &[relayed, &uploader]).problem(403, "missing_right", &["monitor"]);
        ask(&server, &[relayed, &monitor]).expect(200);
    }
    for start in ["PUT /files/a", "GET /files/a", "GET /files/"] {
        before_the_body(&server, start, &[&monitor]).problem(403, "missing_right", &[]);
    }

    let relayed = &PROXY_HEADERS[..1];
    let (application, server) = crate::application::start("--approve", &[]);
    ask(&server, &[]).expect(200);
    ask(&server, relayed).problem(403, "missing_right", &["monitor"]);
    assert_eq!(application.calls().len(), 0);
    ask(&Server::start(&[ALL_RIGHTS]), relayed).expect(403);
    ask(&Server::start(&["--anonymous=monitor"]), relayed).expect(200);

    let server = Server::start(&["--token", TOKEN, "--ticket-secret", SECRET]);
    ask(&server, &[]).expect(401);
    ask(&server, &[&monitor]).expect(200);
}

#[test]
fn the_token_has_every_right_and_nothing_else_has_any() {
    let server = Server::start(&["--token", TOKEN]);
    let (longer, shorter) = (format!("{BEARER}0"), &BEARER[..BEARER.len() - 1]);
    for start in [
        "POST /files/",
        "PUT /files/a",
        "GET /files/a",
        "DELETE /files/a",
        "GET /metrics",
    ] {
        let reply = before_the_body(&server, start, &["Expect: 100-continue"]);
        assert!(
            reply
                .header("www-authenticate")
                .unwrap()
                .starts_with("Bearer")
        );
        reply.problem(401, "credential_required", &["token"]);
        for wrong in [&longer, shorter, "Authorization: Bearer"] {
            before_the_body(&server, start, &[wrong]).problem(401, "invalid_credential", &[]);
        }
    }
    server.assert_untouched();
    for (start, status) in [
        ("PUT /files/a", 201),
        ("PUT /files/a", 200),
        ("GET /files/a", 200),
        ("DELETE /files/a", 200),
        ("GET /metrics", 200),
    ] {
        server.request(start, &[BEARER], b"").expect(status);
    }
    server.get("/healthz").expect(200);
    server.get("/").expect(200);
}

#[test]
fn a_drop_box_takes_files_and_gives_nothing_back() {
    let server = Server::start(&["--anonymous", "create"]);
    server
        .request(
            "POST /files/",
            &[FORM_TYPE, "Host: drop.example"],
            &Form::new().file("a", b"x").end(),
        )
        .expect(201);
    server.put("a", b"first").expect(201);
    for (start, right) in [
        ("PUT /files/a", "replace"),
        ("GET /files/a", "read"),
        ("GET /files/none", "read"),
        ("DELETE /files/a", "delete"),
    ] {
        before_the_body(&server, start, &[]).problem(403, "missing_right", &[right]);
    }
    server
        .request("PUT /files/a", &["If-None-Match: *"], b"x")
        .problem(412, "precondition_failed", &[]);
    assert_eq!(server.stored(&"a".into()), b"first");
}

#[test]
fn a_file_that_appears_during_the_body_is_not_replaced_without_the_right() {
    let server = Server::start(&["--anonymous", "create"]);
    let mut late = server.connect();
    late.send(head("PUT /files/a", &[], Some(4))).send("la");
    eventually("the upload began", || {
        server.metric("uploads_in_flight") == 1
    });
    server.put("a", b"first").expect(201);
    late.send("te")
        .reply()
        .problem(403, "missing_right", &["replace"]);
    assert_eq!(server.stored(&"a".into()), b"first");
}

#[test]
fn anonymous_rights_stand_beside_the_token_and_do_not_rescue_a_bad_one() {
    let server = Server::start(&["--token", TOKEN, "--anonymous", "read,replace"]);
    server
        .put("anonymous/a", b"x")
        .problem(401, "credential_required", &["create"]);
    server
        .request("PUT /files/anonymous/a", &[BEARER], b"x")
        .expect(201);
    server.put("anonymous/a", b"y").expect(200);
    assert_eq!(server.get("/files/anonymous/a").expect(200).body, b"y");
    server
        .get("/files/anonymous/a?token=wrong")
        .problem(401, "invalid_credential", &[]);
    server
        .request(
            "GET /files/anonymous/a",
            &["Authorization: Basic YTpi"],
            b"",
        )
        .expect(200);
}

#[test]
fn a_client_that_may_only_replace_cannot_bring_back_a_deleted_file() {
    let server = Server::start(&["--token", TOKEN, "--anonymous", "replace"]);
    server
        .request("PUT /files/anonymous/a", &[BEARER], b"1")
        .expect(201);
    server.put("anonymous/a", b"2").expect(200);
    server
        .request("PUT /files/anonymous/a", &["If-None-Match: *"], b"3")
        .expect(412);
    let mut late = server.connect();
    late.send(head(
        "PUT /files/anonymous/a",
        &["Expect: 100-continue"],
        Some(1),
    ))
    .reply()
    .expect(100);
    server
        .request("DELETE /files/anonymous/a", &[BEARER], b"")
        .expect(200);
    late.send("4")
        .reply()
        .problem(403, "missing_right", &["deleted", "create"]);
    assert!(server.files().is_empty() && server.staged().is_empty());
}

#[test]
fn beside_credentials_anonymous_clients_write_only_below_their_folder() {
    let ticket = bearer(json!({"rights": "create,read"}));
    for (flags, auth) in [
        (["--token", TOKEN], BEARER),
        (["--ticket-secret", SECRET], &ticket),
    ] {
        let server = Server::start(&[flags[0], flags[1], ALL_RIGHTS, "--name-template={path}"]);
        assert!(server.output().contains("writing only below anonymous/"));
        server
            .request("PUT /files/users/7/a", &[auth], b"own")
            .expect(201);
        for start in [
            "PUT /files/users/7/a",
            "PUT /files/users/7/b",
            "PUT /files/users/8",
            "PUT /files/anonymous",
            "PUT /files/anonymous2/a",
            "POST /files/anonymous",
            "POST /files/users/7/a",
            "POST /files/users/7/",
            "DELETE /files/users/7/a",
        ] {
            let reply = before_the_body(&server, start, &[]);
            let mut values = reply.headers.iter().map(|(_, value)| value);
            assert!(values.any(|value| value.starts_with("Basic")), "{start}");
            reply.problem(401, "credential_required", &["/files/anonymous/"]);
        }

        server
            .post(&Form::new().file("../users/9", b"x").end())
            .expect(201);
        server
            .request("POST /files/anonymous/in/?filename=b", &[], b"x")
            .expect(201);
        for (start, status) in [
            ("PUT /files/anonymous/c", 201),
            ("PUT /files/anonymous/c", 200),
            ("DELETE /files/anonymous/c", 200),
            ("GET /files/users/7/a", 200),
            ("GET /files/users/", 200),
            ("GET /files/", 200),
        ] {
            server.request(start, &[], b"").expect(status);
        }
        assert_eq!(
            server.files(),
            ["anonymous/in/b", "anonymous/users/9", "users/7/a"]
        );
        assert_eq!(server.stored(&"users/7/a".into()), b"own");
        let allowance = server.get("/files/?access").json(200);
        assert_eq!(
            (&allowance["prefix"], &allowance["reads_everywhere"]),
            (&json!("anonymous"), &json!(true))
        );
    }
    let alone = Server::start(&[ALL_RIGHTS]);
    assert_eq!(alone.get("/files/?access").json(200)["prefix"], json!(null));
}

#[test]
fn anonymous_resumable_uploads_are_confined_too() {
    let server = Server::start(&["--ticket-secret", SECRET, "--anonymous=create,read"]);
    let create = |start: &str, header: &str| {
        crate::tus::send(&server, start, &["Upload-Length: 1", header], b"")
    };
    create("POST /files/users/7/", &named("a")).expect(401);
    let draft = ["Upload-Draft-Interop-Version: 6", "Upload-Complete: ?0"];
    server
        .request("PUT /files/users/7/a", &draft, b"x")
        .expect(401);
    for start in [
        "POST /files/".to_owned(),
        format!("POST /files/?keep-tree={TREE}"),
    ] {
        Upload::from(create(&start, &named("users/7/a")))
            .patch(&server, 0, b"x")
            .expect(204);
    }
    let files = server.files();
    assert!(
        files.len() == 2 && files.iter().all(|path| path.starts_with("anonymous/")),
        "{files:?}"
    );

    // Another client's upload cannot be carried on or ended, though its receipt can be read.
    for claims in [
        json!({}),
        json!({"prefix": "users/7"}),
        json!({"path": "users/7/b"}),
    ] {
        let auth = bearer(claims);
        let upload = Upload::from(create("POST /files/", &auth));
        upload.patch(&server, 0, b"!").expect(401);
        upload.send(&server, "DELETE", &[], b"").expect(401);
        upload.with(&auth).patch(&server, 0, b"x").expect(204);
        server.get(&upload.url).expect(200);
    }
}
