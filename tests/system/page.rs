//! The upload page and Uppy in Chromium. page.cjs drives the browser and checks what it shows, and
//! the tests here check what was stored. Screenshots go to target/system/screenshots.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use forebay_tests::{MIB, Server, binary, eventually, noise, scratch};
use serde_json::json;

use crate::programs::output_of;

const SECRET: &str = "a secret of more than thirty-two bytes";
const MARKUP: &str = "<img src=x onerror=alert(1)> & <b>'bold'.txt";

fn ticket(flags: &[&str]) -> String {
    let mut command = Command::new(binary("forebay"));
    output_of(
        command
            .args(["ticket", "--ticket-secret", SECRET])
            .args(flags),
    )
    .trim()
    .to_owned()
}

fn drive(scenario: &str, server: &Server, ticket: &str, other_port: u16) {
    let dir = scratch();
    fs::create_dir_all(dir.path().join("album/day 2")).unwrap();
    for (name, len) in [
        (MARKUP, 300),
        ("harbour.mp4", 40 * MIB),
        ("<i>setup.exe", 10),
        ("album/one.txt", 0),
        ("album/day 2/två.txt", 2 * MIB),
    ] {
        fs::write(dir.path().join(name), contents(len)).unwrap();
    }
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    let shots = here.join("../target/system/screenshots");
    fs::create_dir_all(&shots).unwrap();
    let given = json!({"url": server.url("/"), "ticket": ticket, "markup": MARKUP, "shots": shots, "otherPort": other_port});
    let mut node = Command::new("node");
    output_of(
        node.arg(here.join("system/page.cjs"))
            .args([scenario, &given.to_string()])
            .current_dir(dir.path()),
    );
}

fn contents(len: usize) -> Vec<u8> {
    noise(1, len)
        .into_iter()
        .map(|byte| b'a' + byte % 26)
        .collect()
}

/// The client's name of each stored file, sorted. Their contents are checked on the way.
fn stored(server: &Server, prefix: &str) -> Vec<String> {
    let mut names = Vec::new();
    for event in server.journal() {
        let file = &event["files"][0];
        assert!(server.stored(file) == contents(file["size"].as_u64().unwrap() as usize));
        assert!(file["path"].as_str().unwrap().starts_with(prefix));
        names.push(
            file.get("client_path")
                .unwrap_or(&file["filename"])
                .as_str()
                .unwrap()
                .to_owned(),
        );
    }
    names.sort();
    names
}

#[test]
fn on_a_desktop_files_are_picked_dropped_refused_and_cancelled() {
    let server = Server::start(&["--allow-ext", "txt,mp4"]);
    drive("desktop", &server, "", 0);
    eventually("the cancelled upload was cleared", || {
        server.staged().is_empty()
    });
    let (deep, empty) = ("album/day 2/två.txt", "album/one.txt");
    assert_eq!(stored(&server, ""), [MARKUP, deep, deep, empty, empty]);
}

#[test]
fn on_a_phone_a_ticket_is_typed_or_comes_with_the_link() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    drive(
        "phone",
        &server,
        &ticket(&["--prefix", "guests", "--max-size", "5MB"]),
        0,
    );
    assert_eq!(stored(&server, "guests/"), [MARKUP, MARKUP]);
}

#[test]
fn uppy_uploads_from_another_origin_and_reads_a_refusal() {
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let server = Server::start(&[
        "--ticket-secret",
        SECRET,
        "--cors-origin",
        &format!("http://localhost:{port}"),
    ]);
    drive(
        "uppy",
        &server,
        &ticket(&["--prefix", "app", "--max-size", "5MB"]),
        port,
    );
    assert_eq!(stored(&server, "app/"), ["två.txt"]);
}
