//! Stores that releases wrote, as make.sh leaves them: crashed, and with tus uploads under way.

use std::fs;
use std::process::Command;

use flate2::read::GzDecoder;
use forebay_tests::{Server, binary, scratch, walk};

const TUS: [&str; 2] = [
    "Tus-Resumable: 1.0.0",
    "Content-Type: application/offset+octet-stream",
];

#[test]
fn the_store_of_86eedaf_opens_whole() {
    let dir = scratch();
    let archive = GzDecoder::new(&include_bytes!("86eedaf.tar.gz")[..]);
    tar::Archive::new(archive).unpack(dir.path()).unwrap();
    let store = dir.path().join("store");
    // One is committed, and the other was still arriving.
    assert_eq!(walk(&store.join("staging")).len(), 2);
    assert_eq!(walk(&store.join("resumable/finishing")).len(), 1);

    let server = Server::start_in(&store, &["--checksum", "sha256"]);
    assert_eq!(server.staged(), [""; 0]);
    assert_eq!(walk(&store.join("state")), ["checkpoint", "node"]);
    assert_eq!(server.journal().len(), 8);

    let url = |name: &str| fs::read_to_string(dir.path().join("urls").join(name)).unwrap();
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
    assert_eq!(texts.join(","), expected);
    assert_eq!(server.get("/files/kept/%C3%A9.txt").text(), "kept");
    assert_eq!(server.get(&url("committed")).json(200)["seq"], 8);
    let mut verify = Command::new(binary("forebay"));
    let verified = verify
        .arg("verify")
        .arg("--dir")
        .arg(&store)
        .output()
        .unwrap();
    assert!(verified.status.success(), "{verified:?}");
}
