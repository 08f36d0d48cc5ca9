//! The upload page and Uppy in Chromium. page.cjs drives the browser and checks what it shows, and
//! the tests here check what was stored. Screenshots go to target/system/screenshots.

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::{MIB, Server, binary, noise, scratch, walk};
use serde_json::json;

use crate::programs::{free_address, output_of};

const SECRET: &str = "a secret of more than thirty-two bytes";
const VIDEO: usize = 40 * MIB;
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
    for (name, len) in [
        (MARKUP, 300),
        ("harbour.mp4", VIDEO),
        ("<i>setup.exe", 10),
        ("large.exe", 9 * MIB),
        ("reel/day 1/två.mp4", VIDEO),
        ("album/one.txt", 0),
        ("album/day 2/två.txt", 2 * MIB),
    ] {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents(len)).unwrap();
    }
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    let shots = here.join("../target/system/screenshots");
    fs::create_dir_all(&shots).unwrap();
    let given = json!({"url": server.url("/"), "ticket": ticket, "otherTicket": self::ticket(&["--prefix", "guests", "--rights", "list"]), "secret": SECRET, "markup": MARKUP, "shots": shots, "otherPort": other_port});
    let mut node = Command::new("node");
    output_of(
        node.arg(here.join("system/page.cjs"))
            .args([scenario, &given.to_string()])
            .current_dir(dir.path()),
    );
}

fn contents(len: usize) -> Vec<u8> {
    let mut bytes = noise(1, len);
    // The largest files are named as videos, and a type filter looks for this.
    if len == VIDEO {
        bytes[..24].copy_from_slice(b"\0\0\0\x18ftypmp42\0\0\0\0mp42isom");
    } else {
        bytes.iter_mut().for_each(|byte| *byte = b'a' + *byte % 26);
    }
    bytes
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
    assert_eq!(walk(&server.dir.join("resumable")), [""; 0]);
    let (deep, empty) = ("album/day 2/två.txt", "album/one.txt");
    assert_eq!(stored(&server, ""), [MARKUP, deep, deep, empty, empty]);
    // Each of the two folders is whole, below one of its own.
    let files = server.files();
    let tops = |name| {
        files
            .iter()
            .filter_map(|path| path.strip_suffix(name))
            .collect::<Vec<_>>()
    };
    assert_eq!((tops(deep).len(), tops(deep)), (2, tops(empty)));
    assert_ne!(tops(deep)[0], tops(deep)[1]);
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
fn a_large_file_in_a_folder_resumes_after_a_lost_connection_and_a_reload() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    drive("resume", &server, &ticket(&["--prefix", "guests"]), 0);
    assert_eq!(stored(&server, "guests/"), ["reel/day 1/två.mp4"]);
    assert!(server.files()[0].ends_with("/reel/day 1/två.mp4"));
}

#[test]
fn a_large_file_is_refused_in_words_discarded_or_begun_again() {
    let token = "a-token-of-some-length";
    let server = Server::start(&["--token", token, "--allow-ext", "mp4"]);
    drive("abandon", &server, token, 0);
    assert_eq!(stored(&server, ""), ["harbour.mp4"]);
    assert_eq!(walk(&server.dir.join("resumable")).len(), 1);
}

#[test]
fn a_failure_that_lasts_is_shown_and_the_upload_is_stored_once_it_ends() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let ticket = ticket(&["--prefix", "guests", "--rights", "create,delete"]);
    drive("blocked", &server, &ticket, 0);
    let files = server.files();
    assert_eq!(files.len(), 1);
    assert!(server.stored(&files[0].as_str().into()) == contents(VIDEO));
}

#[test]
fn uppy_uploads_from_another_origin_and_reads_a_refusal() {
    let port = free_address().port();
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

#[test]
fn what_is_stored_is_listed_downloaded_and_deleted_as_the_rights_allow() {
    let server = Server::start(&["--ticket-secret", SECRET, "--name-template", "{name}"]);
    let many = server.dir.join("files/guests/many");
    fs::create_dir_all(&many).unwrap();
    (0..130).for_each(|number| fs::write(many.join(number.to_string()), "").unwrap());
    let ticket = ticket(&["--prefix", "guests", "--rights", "create,read,delete,list"]);
    drive("library", &server, &ticket, 0);
    assert_eq!(
        server.files()[..2],
        ["guests/album/day 2/två.txt", "guests/album/one.txt"]
    );
    assert_eq!(server.files().len(), 132);
}

#[test]
fn an_upload_whose_ticket_expires_carries_on_with_a_new_link() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    drive("expiry", &server, &ticket(&["--prefix", "guests"]), 0);
    assert_eq!(stored(&server, "guests/"), ["harbour.mp4"]);
}

#[test]
fn the_page_works_with_an_application_and_shows_its_words_as_text() {
    let address = free_address();
    let url = format!("http://{address}/");
    let server = Server::start(&["--approve", &url, "--reply-from", &url]);
    drive("approved", &server, "", address.port());
    assert_eq!(stored(&server, ""), [MARKUP]);
}

#[test]
fn a_visitor_without_a_ticket_sees_every_folder_and_changes_only_their_own() {
    let rights = "--anonymous=create,list,delete";
    let server = Server::start(&["--ticket-secret", SECRET, rights, "--name-template={name}"]);
    let owner = ticket(&["--prefix", "users"]);
    server
        .put(&format!("users/a?token={owner}"), b"x")
        .expect(201);
    drive("anonymous", &server, "", 0);
    assert_eq!(server.files(), ["anonymous/one.txt", "users/a"]);
}
