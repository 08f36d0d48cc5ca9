//! Stores that releases wrote, as make.sh leaves them: crashed, and with resumable uploads under way.

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::{Server, binary, scratch, unpack_release, walk};

const TUS: [&str; 2] = [
    "Tus-Resumable: 1.0.0",
    "Content-Type: application/offset+octet-stream",
];

#[test]
fn the_store_of_86eedaf_opens_whole() {
    let dir = scratch();
    let server = open("86eedaf", dir.path());
    assert_eq!(server.journal().len(), 8);
    carry_on(&server, dir.path(), 8, &[]);
}

#[test]
fn the_store_of_23bc12d_opens_whole() {
    let dir = scratch();
    let server = open("23bc12d", dir.path());
    assert_eq!(server.journal().len(), 9);
    let send = |method: &str, name: &str, headers: &[&str], body: &str| {
        let start = format!("{method} {}", url_of(dir.path(), name));
        let version = ["Upload-Draft-Interop-Version: 6"];
        server.request(&start, &[&version, headers].concat(), body.as_bytes())
    };
    for (name, offset, rest) in [
        ("unrecorded", 10, ""),
        ("parted", 3, "parts"),
        ("broken", 6, " off"),
        ("unsaved", 0, "sent again"),
    ] {
        let found = send("HEAD", name, &[], "").expect(204);
        assert_eq!(found.header("upload-offset"), Some(&*offset.to_string()));
        let is_complete = found.header("upload-complete") == Some("?1");
        assert_eq!(is_complete, rest.is_empty(), "{name}");
        if !is_complete {
            let (at, bytes) = (
                format!("Upload-Offset: {offset}"),
                "Content-Type: application/partial-upload",
            );
            send("PATCH", name, &[&at, bytes, "Upload-Complete: ?1"], rest).expect(201);
        }
    }
    let drafts = ["broken off", "in parts", "sent again", "unrecorded"];
    carry_on(&server, dir.path(), 9, &drafts);
}

#[test]
fn a_digest_that_23bc12d_was_given_still_holds() {
    let dir = scratch();
    let server = open("23bc12d", dir.path());
    let headers = [
        "Upload-Draft-Interop-Version: 5",
        "Upload-Offset: 3",
        "Upload-Complete: ?1",
    ];
    let start = format!("PATCH {}", url_of(dir.path(), "parted"));
    let reply = server.request(&start, &headers, b"error");
    reply.problem(400, "checksum_mismatch", &["Repr-Digest"]);
}

fn open(commit: &str, dir: &Path) -> Server {
    unpack_release(commit, dir);
    let store = dir.join("store");
    // One is committed, and the other was still arriving.
    assert_eq!(walk(&store.join("staging")).len(), 2);
    assert_eq!(walk(&store.join("resumable/finishing")).len(), 1);

    let server = Server::start_in(&store, &["--checksum", "sha256"]);
    assert_eq!(server.staged(), [""; 0]);
    assert_eq!(walk(&store.join("state")), ["checkpoint", "node"]);
    assert!(!store.join("resumable/finishing").exists());
    server
}

fn url_of(dir: &Path, name: &str) -> String {
    let url = fs::read_to_string(dir.join("urls").join(name)).unwrap();
    url.trim().to_owned()
}

/// Finishes the tus uploads, of which the event `committed` was the last. The store then has their
/// files, the ordinary ones, and those with the `other` texts.
fn carry_on(server: &Server, dir: &Path, committed: u64, other: &[&str]) {
    let url = |name: &str| url_of(dir, name);
    let send = |start: String, headers: &[&str], body: &str| {
        server.request(&start, &[&TUS, headers].concat(), body.as_bytes())
    };
    for (name, offset, rest) in [
        ("finished", 8, ""),
        ("committed", 9, ""),
        ("left", 5, ""),
        ("empty", 0, "empty"),
        ("half", 5, "is all"),
        ("deferred", 3, "length"),
        ("right", 2, "ght"),
    ] {
        let found = send(format!("HEAD {}", url(name)), &[], "").expect(200);
        assert_eq!(found.header("upload-offset"), Some(&*offset.to_string()));
        let length = format!("Upload-Length: {}", offset + rest.len());
        if !rest.is_empty() {
            let headers = [&format!("Upload-Offset: {offset}"), &*length];
            send(format!("PATCH {}", url(name)), &headers, rest).expect(204);
        }
    }
    let join = format!("Upload-Concat: final;{} {}", url("left"), url("right"));
    send("POST /files/tus/".into(), &[&join], "").expect(201);

    let text = |path: String| String::from_utf8(server.stored(&path.into())).unwrap();
    let mut texts: Vec<_> = server.files().into_iter().map(text).collect();
    texts.sort();
    let expected =
        "committed,empty,finished,first,half is all,kept,left right,new,no length,second";
    let mut expected = Vec::from_iter(expected.split(',').chain(other.iter().copied()));
    expected.sort();
    assert_eq!(texts, expected);
    assert_eq!(server.get("/files/kept/%C3%A9.txt").text(), "kept");
    assert_eq!(server.get(&url("committed")).json(200)["seq"], committed);
    let mut verify = Command::new(binary("forebay"));
    let verified = verify
        .arg("verify")
        .arg("--dir")
        .arg(&server.dir)
        .output()
        .unwrap();
    assert!(verified.status.success(), "{verified:?}");
}
