//! Other projects' uploaders in Chromium, which uploaders.cjs drives.

use std::path::Path;
use std::process::Command;

use forebay_tests::{Server, scratch};
use serde_json::{Value, json};

use crate::programs::output_of;

fn drive(scenario: &str, server: &Server, dir: &Path) -> Value {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/uploaders.cjs");
    let port = server.address.port().to_string();
    let mut node = Command::new("node");
    output_of(node.args([script, scenario, &port]).current_dir(dir))
        .parse()
        .unwrap()
}

#[test]
fn each_uploader_hears_that_pieces_are_refused_and_stores_a_file_of_one_piece() {
    let server = Server::start(&["--cors-origin", "*"]);
    let results = drive("pieces", &server, &server.dir);
    for (uploader, result) in results.as_object().unwrap() {
        assert_eq!(*result, json!(["partial_upload", "success"]), "{uploader}");
    }
    let stored = server
        .files()
        .into_iter()
        .map(|path| server.stored(&path.into()));
    assert_eq!(stored.collect::<Vec<_>>(), [[b'x'; 3000]; 5]);
}

#[test]
fn uppys_url_for_a_tus_upload_shows_the_file_to_a_browser_and_the_receipt_to_a_script() {
    let dir = scratch();
    output_of(
        Command::new("ffmpeg")
            .args([
                "-f",
                "lavfi",
                "-i",
                "testsrc=size=32x24:duration=0.2",
                "-c:v",
                "libvpx",
                "clip.webm",
            ])
            .current_dir(dir.path()),
    );
    let flags = [
        "--cors-origin",
        "*",
        "--token",
        "the-token",
        "--name-template",
        "{id}/{name}",
    ];
    let server = Server::start(&flags);
    let seen = json!({"image": 7, "video": 32, "fetch": "stored", "navigation": "a.png"});
    assert_eq!(drive("urls", &server, dir.path()), json!([seen, seen]));
}

#[test]
fn uppys_s3_plugin_hears_that_its_file_is_stored() {
    let flags = [
        "--cors-origin",
        "*",
        "--token",
        "the-token",
        "--name-template",
        "{name}",
    ];
    let server = Server::start(&flags);
    assert_eq!(drive("presigned", &server, &server.dir), json!([1, 1]));
    assert_eq!(server.stored(&json!("put.txt")), b"PUT");
    assert_eq!(server.stored(&json!("blob")), b"POST");
}
