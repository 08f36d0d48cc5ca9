//! Flags and secret files as operators write them: each is taken, or its fault is named.

use std::fs;
use std::process::Command;

use forebay_tests::{Server, binary, noise, scratch};
use serde_json::json;

use crate::access::{TOKEN, refusal};
use crate::tickets::{SECRET, ticket};

/// Whether it succeeded, and its stdout and stderr.
fn make_ticket(flags: &[&str]) -> (bool, String, String) {
    let output = Command::new(binary("forebay"))
        .args(["ticket", "--ticket-secret", SECRET])
        .args(flags)
        .output()
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.success(), out, err)
}

#[track_caller]
fn assert_no_start(flags: &[&str], cause: &str) {
    let dir = scratch();
    let output = Server::command(&[], dir.path(), flags).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && message.contains(cause),
        "{flags:?}: {message}"
    );
}

#[test]
fn addresses_lists_and_origins_are_taken_as_people_write_them() {
    for (listen, host) in [
        ("localhost:0", "127.0.0.1"),
        ("0", "127.0.0.1"),
        (":0", "0.0.0.0"),
    ] {
        let server = Server::start(&[
            "--listen",
            listen,
            "--anonymous",
            "create, read",
            "--checksum",
            "md5, sha1",
            "--allow-ext",
            "*.txt, jpg,",
            "--cors-origin",
            "capacitor://localhost, safari-web-extension://AB-12",
        ]);
        assert!(
            server
                .output()
                .contains(&format!("listening on http://{host}:"))
        );
        server.put("a.txt", b"x").expect(201);
        server.put("a.", b"x").expect(415);
        for origin in ["capacitor://localhost", "safari-web-extension://AB-12"] {
            let reply = server.request("GET /files/a.txt", &[&format!("Origin: {origin}")], b"");
            assert_eq!(
                reply.expect(200).header("access-control-allow-origin"),
                Some(origin)
            );
        }
    }
}

#[test]
fn a_flag_that_would_refuse_everything_stops_the_start() {
    for (flags, cause) in [
        (["--max-file-size", "0"], "every upload"),
        (["--max-request-size", "0MB"], "every upload"),
        (["--allow-ext", "jpg;png"], "only commas"),
        (["--allow-ext", "jpg png"], "only commas"),
        (["--allow-ext", "image/png"], "--allow-type"),
        (["--allow-ext", "*"], "leave the flag out"),
        (["--allow-ext", ""], "is empty"),
        (["--cors-origin", "htps://app.example"], "https://"),
        (["--listen", ":0"], "other machines"),
        (["--public-url", "capacitor://localhost"], "https://"),
    ] {
        assert_no_start(&flags, cause);
    }
}

#[test]
fn a_flag_that_may_be_a_slip_gets_a_note() {
    let output = Server::start(&[
        "--max-files",
        "0",
        "--resumable-expiry",
        "30M",
        "--allow-type",
        "images/*",
    ])
    .output();
    for note in [
        "--max-files 0 refuses every file",
        "--allow-type images/* is no registered",
        "--resumable-expiry 30M, M means months",
    ] {
        assert!(output.contains(note), "{output}");
    }
}

/// `text` in a file, as editors and shells save it.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}\r\n");
    vec![
        text.into(),
        format!("{text}\n\n").into(),
        format!("\n  {text} \t\r\n").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into(),
    ]
}

#[test]
fn a_secret_is_the_same_however_its_file_was_saved() {
    let dir = scratch();
    let [token, secret] =
        ["token", "secret"].map(|name| dir.path().join(name).display().to_string());
    for (token_bytes, secret_bytes) in saved_forms(TOKEN).into_iter().zip(saved_forms(SECRET)) {
        fs::write(&token, token_bytes).unwrap();
        fs::write(&secret, secret_bytes).unwrap();
        let server = Server::start(&["--token-file", &token, "--ticket-secret-file", &secret]);
        let made = Command::new(binary("forebay"))
            .args(["ticket", "--ticket-secret-file", &secret])
            .output();
        let made = String::from_utf8(made.unwrap().stdout).unwrap();
        for credential in [TOKEN, &ticket(json!({})), made.trim()] {
            let start = format!("POST /files/?token={credential}");
            server.request(&start, &[], b"x").expect(201);
        }
    }
}

#[test]
fn a_secret_file_that_holds_no_text_stops_the_start() {
    let dir = scratch();
    let file = dir.path().join("secret");
    let unmarked = SECRET.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, cause) in [
        (noise(1, 64), "not UTF-8 text"),
        (unmarked, "not UTF-8 text"),
        (b" \r\n\n".to_vec(), "is empty"),
    ] {
        fs::write(&file, bytes).unwrap();
        for flag in ["--token-file", "--ticket-secret-file"] {
            assert_no_start(&[flag, file.to_str().unwrap()], cause);
        }
    }
}

#[test]
fn a_bad_secret_is_blamed_on_the_variable_or_key_that_holds_it() {
    let dir = scratch();
    let config = dir.path().join("forebay.toml");
    fs::write(&config, "ticket-secret = 'hush'\nmax-files = 3").unwrap();
    let (store, webhook) = (dir.path().join("store"), "--webhook=http://127.0.0.1:1/");
    let from_file = ["--config", config.to_str().unwrap()];
    for (variable, flags, start) in [
        (
            "FOREBAY_WEBHOOK_SECRET",
            &[webhook][..],
            "FOREBAY_WEBHOOK_SECRET: --webhook-secret must",
        ),
        (
            "FOREBAY_TICKET_SECRET",
            &from_file,
            "FOREBAY_TICKET_SECRET: --ticket-secret must",
        ),
        (
            "FOREBAY_TOKEN",
            &from_file,
            "forebay.toml, key ticket-secret: --ticket-secret must",
        ),
        (
            "FOREBAY_TICKET_SECRET",
            &["--ticket-secret=hush"],
            "forebay: --ticket-secret must",
        ),
    ] {
        let mut command = Server::command(&[], &store, flags);
        command.env(variable, "hush");
        let said = refusal(command);
        assert!(said.contains(start) && !said.contains("hush"), "{said}");
    }
}

#[test]
fn an_encrypted_key_is_called_that() {
    let dir = scratch();
    let [certificate, key] =
        ["cert.pem", "key.pem"].map(|name| dir.path().join(name).display().to_string());
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    fs::write(&certificate, made.cert.pem()).unwrap();
    for (label, headers) in [
        ("ENCRYPTED PRIVATE KEY", ""),
        (
            "RSA PRIVATE KEY",
            "Proc-Type: 4,ENCRYPTED\nDEK-Info: AES-256-CBC,00\n\n",
        ),
    ] {
        let pem = format!("-----BEGIN {label}-----\n{headers}AAAA\n-----END {label}-----\n");
        fs::write(&key, pem).unwrap();
        assert_no_start(
            &["--tls-cert", &certificate, "--tls-key", &key],
            "passphrase",
        );
    }
}

#[test]
fn the_ticket_command_gives_the_date_and_names_slips() {
    let (made, ticket, notes) = make_ticket(&["--rights", "create, read", "--expires-in", "15m"]);
    assert!(
        made && notes.contains("good until 20") && !notes.contains("months"),
        "{notes}"
    );
    let (server, target) = (
        Server::start(&["--ticket-secret", SECRET]),
        format!("a?token={}", ticket.trim()),
    );
    server.put(&target, b"x").expect(201);
    server.get(&format!("/files/{target}")).expect(200);

    let (made, _, notes) = make_ticket(&["--expires-in", "15M"]);
    assert!(made && notes.contains("M means months"), "{notes}");
    assert!(make_ticket(&["--expires-in", "20000y"]).0);
    for (flags, cause) in [
        (["--prefix", "users\\42"], "backslash"),
        (["--max-size", "0"], "every upload"),
    ] {
        let (made, ticket, notes) = make_ticket(&flags);
        assert!(
            !made && ticket.is_empty() && notes.contains(cause),
            "{notes}"
        );
    }
}
