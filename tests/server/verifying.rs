//! `forebay verify`.

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::{Server, binary, scratch, walk};

/// Whether it passed, and all that it printed.
fn verify(dir: &Path) -> (bool, String) {
    let mut command = Command::new(binary("forebay"));
    let output = command.args(["verify", "--dir"]).arg(dir).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.success(), text)
}

#[track_caller]
fn assert_verdict(dir: &Path, passes: bool, mentions: &[&str]) {
    let (passed, text) = verify(dir);
    assert_eq!(passed, passes, "{text}");
    assert!(mentions.iter().all(|words| text.contains(words)), "{text}");
}

/// Stores a, b, c and d, replaces a, and deletes d.
fn used_store() -> Server {
    let mut server = Server::start(&["--checksum", "sha256"]);
    for path in ["a", "b", "c", "d"] {
        server.put(path, b"first").expect(201);
    }
    server.put("a", b"second").expect(200);
    server.request("DELETE /files/d", &[], b"").expect(200);
    server.kill();
    server
}

#[test]
fn files_that_were_moved_away_or_added_are_listed_and_are_no_fault() {
    let server = used_store();
    assert_verdict(
        &server.dir,
        true,
        &["6 events; 3 files intact (3 by checksum)"],
    );
    fs::rename(server.dir.join("files/b"), server.dir.join("files/e")).unwrap();
    let lines = ["no longer there: files/b", "not in the journal: files/e"];
    assert_verdict(&server.dir, true, &lines);
}

#[test]
fn a_changed_size_a_changed_byte_and_a_deleted_file_that_is_back_differ() {
    let server = used_store();
    for (path, text) in [("a", "sec"), ("b", "firsT"), ("d", "first")] {
        fs::write(server.dir.join("files").join(path), text).unwrap();
    }
    let lines = [
        "differs: files/a: it has 3 bytes, and the journal says 6",
        "differs: files/b: its sha256 is",
        "differs: files/d: it was deleted",
        "1 files intact",
    ];
    assert_verdict(&server.dir, false, &lines);
}

#[test]
fn a_damaged_line_and_the_gap_that_it_leaves_differ() {
    let server = used_store();
    let journal = server.dir.join("journal");
    let segment = journal.join(&walk(&journal)[0]);
    let text = fs::read_to_string(&segment).unwrap();
    fs::write(segment, text.replace("\"seq\":2", "\"seq\":?")).unwrap();
    let lines = [
        "line 2 is not an event",
        "line 3 has event 3, where 2 is due",
    ];
    assert_verdict(&server.dir, false, &lines);
}

#[test]
fn a_folder_that_is_no_store_is_refused_and_left_alone() {
    let dir = scratch();
    assert_verdict(dir.path(), false, &["is not a forebay store"]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn findings_come_kind_by_kind_and_in_order_wherever_they_are_sorted() {
    let server = used_store();
    let files = server.dir.join("files");
    fs::remove_file(files.join("b")).unwrap();
    fs::write(files.join("c"), "").unwrap();
    fs::create_dir(files.join("e")).unwrap();
    // More than is sorted in memory.
    let many: Vec<_> = (0..12_000)
        .map(|number| format!("e/{number:0200}"))
        .collect();
    fs::write(files.join("e.txt"), "").unwrap();
    for name in many.iter().map(String::as_str).chain(["a.txt", "f\x01"]) {
        fs::hard_link(files.join("e.txt"), files.join(name)).unwrap();
    }
    let unlisted = ["a.txt"].into_iter().chain(many.iter().map(String::as_str));
    let unlisted = unlisted
        .chain(["e.txt"])
        .map(|path| format!("not in the journal: files/{path}\n"));
    let start = format!(
        "differs: files/c: it has 0 bytes, and the journal says 5\nno longer there: files/b\n{}",
        unlisted.collect::<String>()
    );
    for temporary in [std::env::temp_dir(), server.dir.join("missing")] {
        let mut command = Command::new(binary("forebay"));
        command
            .args(["verify", "--dir"])
            .arg(&server.dir)
            .env("TMPDIR", temporary);
        let text = String::from_utf8(command.output().unwrap().stdout).unwrap();
        assert!(text.starts_with(&start));
        assert!(text.ends_with("1 differences, 1 no longer there, 12003 not in the journal\n"));
    }
}
