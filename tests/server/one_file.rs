//! The `path` claim: a ticket for one file.

use forebay_tests::{FORM_TYPE, Form, Reply, Server, head};
use serde_json::json;

use crate::tickets::{SECRET, bearer};
use crate::tus::{Upload, named, send};

const PATH: &str = "avatars/7.png";

fn start() -> Server {
    Server::start(&["--ticket-secret", SECRET])
}

fn create(server: &Server, auth: &str) -> Reply {
    send(
        server,
        "POST /files/",
        &[auth, "Upload-Length: 3", &named("other.png")],
        b"",
    )
}

#[test]
fn it_is_used_once_by_whichever_kind_of_upload() {
    let form = Form::new().field("a", "b").file("other.png", b"new").end();
    type Way<'a> = &'a dyn Fn(&Server, &str) -> Reply;
    let ways: [Way<'_>; 5] = [
        &|server, auth| server.request(&format!("PUT /files/{PATH}"), &[auth], b"new"),
        &|server, auth| server.request("POST /files/?filename=x", &[auth], b"new"),
        &|server, auth| server.request("POST /files/avatars/", &[auth, FORM_TYPE], &form),
        &|server, auth| server.request(&format!("POST /files/{PATH}"), &[auth, FORM_TYPE], &form),
        &|server, auth| match create(server, auth) {
            created if created.status == 201 => {
                Upload::from(created).with(auth).patch(server, 0, b"new")
            }
            refused => refused,
        },
    ];
    for first in ways {
        let (server, once) = (start(), bearer(json!({"path": PATH})));
        assert!(first(&server, &once).status < 300);
        for again in ways {
            again(&server, &once).problem(403, "missing_right", &["replace"]);
            assert!(
                again(
                    &server,
                    &bearer(json!({"path": PATH, "rights": "create,replace"}))
                )
                .status
                    < 300
            );
        }
        assert_eq!(
            (server.files(), server.stored(&PATH.into())),
            (vec![PATH.to_owned()], b"new".to_vec())
        );
    }
}

#[test]
fn it_is_good_for_no_other_file() {
    let (server, auth) = (
        start(),
        bearer(json!({"path": PATH, "rights": "create,read,replace,delete"})),
    );
    for start in [
        "PUT /files/avatars/8.png",
        "PUT /files/avatars/7.png/a",
        "GET /files/avatars/8.png",
        "DELETE /files/a",
        "POST /files/other/",
    ] {
        server
            .request(start, &[&auth], b"")
            .problem(403, "outside_prefix", &[PATH]);
    }
    let two = Form::new().file("a", b"1").file("b", b"2").end();
    server
        .request("POST /files/", &[&auth, FORM_TYPE], &two)
        .problem(403, "outside_prefix", &["several files"]);
    server
        .request("POST /files/", &[&auth, "If-Match: \"stale\""], b"x")
        .problem(412, "precondition_failed", &[]);
    server.assert_untouched();

    for others in [
        json!({"prefix": "avatars"}),
        json!({"path": "avatars/8.png"}),
    ] {
        let upload = Upload::from(create(&server, &bearer(others))).with(&auth);
        upload
            .patch(&server, 0, b"bad")
            .problem(403, "outside_prefix", &[]);
    }
    for slip in [
        json!({"path": null}),
        json!({"path": ""}),
        json!({"path": "a/"}),
        json!({"Path": "a"}),
        json!({"path": "a", "prefix": "b"}),
    ] {
        server
            .request("PUT /files/a", &[&bearer(slip)], b"")
            .problem(401, "invalid_credential", &["path"]);
    }
}

#[test]
fn of_uploads_that_began_together_only_the_first_is_stored() {
    let (server, auth) = (start(), bearer(json!({"path": PATH})));
    let uploads = [(); 2].map(|()| Upload::from(create(&server, &auth)));
    let mut raw = server.connect();
    raw.send(head(
        "POST /files/",
        &[&auth, "Expect: 100-continue"],
        Some(3),
    ))
    .reply()
    .expect(100);
    // A ticket for its folder carries it on, and it still goes to its one path.
    let wider = bearer(json!({"prefix": "avatars", "rights": "create,replace"}));
    uploads[0]
        .with(&wider)
        .patch(&server, 0, b"one")
        .expect(204);
    uploads[1]
        .with(&wider)
        .patch(&server, 0, b"two")
        .problem(403, "missing_right", &[]);
    raw.send("raw").reply().problem(403, "missing_right", &[]);
    assert_eq!(
        (server.files().len(), server.stored(&PATH.into())),
        (1, b"one".to_vec())
    );
}
