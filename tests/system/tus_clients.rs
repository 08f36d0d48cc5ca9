//! tus-js-client and tuspy, as they come. Each script prints the URL of the upload that it made.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use forebay_tests::{MIB, Server, noise, scratch, walk};
use serde_json::json;
use tempfile::TempDir;

use crate::programs::{Background, output_of};

const NAME: &str = "två filer, 日本語.bin";

fn contents() -> Vec<u8> {
    noise(1, 12 * MIB + 7)
}

fn client(program: &str, script: &str, server: &Server, mode: &str) -> (Command, TempDir) {
    let (mut command, dir) = (Command::new(program), scratch());
    fs::write(dir.path().join(NAME), contents()).unwrap();
    command
        .arg(format!(
            "{}/system/clients/{script}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .args([&server.url("/files/"), NAME, mode])
        .current_dir(dir.path());
    (command, dir)
}

#[track_caller]
fn assert_stored_once(server: &Server, url: &str) {
    let target = url.trim().strip_prefix(&server.url("")).unwrap();
    let receipt = server.get(target).json(200);
    assert_eq!(receipt["files"][0]["filename"], NAME);
    assert_eq!(receipt["fields"][1], json!({"name": "note", "value": ""}));
    assert!(server.stored(&receipt["files"][0]) == contents());
    assert_eq!((server.journal().len(), server.files().len()), (1, 1));
    let kept = walk(&server.dir.join("resumable"));
    assert!(kept.iter().all(|name| name.ends_with(".json")), "{kept:?}");
}

#[test]
fn tus_js_client_uploads_in_each_of_its_ways() {
    for mode in [
        "whole",
        "chunked",
        "parallel",
        "deferred",
        "eager",
        "overridden",
    ] {
        let server = Server::start(&["--workers", "2"]);
        let (mut command, _dir) = client("node", "tus.cjs", &server, mode);
        assert_stored_once(&server, &output_of(&mut command));
    }
}

#[test]
fn tus_js_client_uploads_in_both_of_its_drafts() {
    for protocol in ["ietf-draft-03", "ietf-draft-05"] {
        for mode in [
            "whole",
            "chunked",
            "deferred",
            "eager",
            "piped",
            "overridden",
        ] {
            println!("{protocol} {mode}");
            let server = Server::start(&["--workers", "2"]);
            let (mut command, _dir) = client("node", "tus.cjs", &server, mode);
            assert_stored_once(&server, &output_of(command.env("PROTOCOL", protocol)));
        }
        let server = Server::start(&[]);
        let (mut command, dir) = client("node", "tus.cjs", &server, "whole");
        fs::write(dir.path().join(NAME), "").unwrap();
        output_of(command.env("PROTOCOL", protocol));
        assert_eq!(server.journal()[0]["files"][0]["size"], 0);
    }
}

#[test]
fn tus_js_client_carries_on_across_a_killed_server() {
    for (protocol, mode) in [
        ("tus-v1", "chunked"),
        ("tus-v1", "parallel"),
        ("tus-v1", "deferred"),
        ("ietf-draft-03", "chunked"),
        ("ietf-draft-05", "deferred"),
    ] {
        let mut first = Server::start(&[]);
        let (mut command, _dir) = client("node", "tus.cjs", &first, mode);
        command
            .arg("pause")
            .env("PROTOCOL", protocol)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut node = Background(command.spawn().unwrap());
        let mut lines = BufReader::new(node.0.stdout.take().unwrap()).lines();
        let mut next_line = || lines.next().unwrap().unwrap();
        assert_eq!(next_line(), "halfway");
        first.kill();
        assert!(first.journal().is_empty());
        node.0.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        assert_eq!(next_line(), "retrying");
        let server = Server::start_in(&first.dir, &["--listen", &first.address.to_string()]);
        assert_stored_once(&server, &next_line());
        assert!(node.0.wait().unwrap().success());
    }
}

#[test]
fn tuspy_uploads_with_and_without_checksums_and_resumes() {
    for mode in ["plain", "checksums"] {
        let server = Server::start(&[]);
        let (mut command, _dir) = client("python3", "resumable.py", &server, mode);
        assert_stored_once(&server, &output_of(&mut command));
    }
}
