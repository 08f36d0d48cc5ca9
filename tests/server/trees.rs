//! `?keep-tree`: the files of a client's folder stay together, each sent in a request of its own.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_tests::{FORM_TYPE, Form, Server};

use crate::tus::{Upload, send};

/// Of 2016-07-30T23:54:10.259Z.
pub(crate) const TREE: &str = "01ARZ3NDEKTSV4RRFFQ69G5FAV";

pub(crate) fn post_in_tree(server: &Server, name: &str) -> String {
    let (start, form) = (
        format!("POST /files/in/?keep-tree={TREE}"),
        Form::new().file(name, b"x").end(),
    );
    let receipt = server.request(&start, &[FORM_TYPE], &form).json(201);
    receipt["files"][0]["path"].as_str().unwrap().to_owned()
}

#[test]
fn a_tree_goes_below_the_templates_folders() {
    for (template, top) in [
        (
            "{date}/{time}/{id}-{name}",
            format!("in/2016-07-30/2354/{TREE}/"),
        ),
        ("{id}/{name}", format!("in/{TREE}/")),
        ("{year}/x-{stem}.{ext}", "in/2016/".into()),
        ("{name}", "in/".into()),
        ("own/{path}", "in/own/".into()),
    ] {
        let server = Server::start(&["--name-template", template]);
        assert_eq!(
            post_in_tree(&server, "album/a.txt"),
            format!("{top}album/a.txt")
        );
        assert_eq!(
            post_in_tree(&server, "album/a.txt"),
            format!("{top}album/a-2.txt")
        );
        assert_eq!(
            post_in_tree(&server, "../album/.day/b"),
            format!("{top}album/_.day/b")
        );
        assert!(!post_in_tree(&server, "alone.txt").contains(TREE));

        let metadata = format!(
            "Upload-Metadata: name Yw==,relativePath {}",
            BASE64_STANDARD.encode("album/c")
        );
        let created = send(
            &server,
            &format!("POST /files/in/?keep-tree={TREE}"),
            &["Upload-Length: 1", &metadata],
            b"",
        );
        Upload::from(created).patch(&server, 0, b"x").expect(204);
        assert!(server.files().contains(&format!("{top}album/c")));
    }
}

#[test]
fn an_id_that_is_no_ulid_is_refused() {
    let server = Server::start(&[]);
    for id in [
        "",
        "../../../../../../../../..",
        "7ZZZZZZZZZZZZZZZZZZZZZZZZZ",
    ] {
        server
            .request(&format!("POST /files/?keep-tree={id}"), &[], b"x")
            .problem(400, "invalid_path", &["ULID"]);
    }
}

#[test]
fn a_template_without_the_clients_name_gets_no_tree() {
    let server = Server::start(&["--name-template", "{id}.bin"]);
    assert!(!post_in_tree(&server, "album/a.txt").contains("album"));
}
