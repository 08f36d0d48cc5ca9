//! Clients of the finished standard, which name no interop version, and what its text asks of errors.

use forebay_tests::{FORM_TYPE, Form, MIB, Server, chunked, head, noise};

use super::{PARTIAL, interop, is_complete, kept, offset_in};

const MORE: &str = "Upload-Complete: ?0";
const LAST: &str = "Upload-Complete: ?1";

#[test]
fn without_a_version_it_is_the_newest_and_no_104_is_sent() {
    let (server, data) = (
        Server::with_times("save_interval=0s", &[]),
        noise(1, 20 * MIB),
    );
    let created = server
        .request("PUT /files/a", &[MORE], &data[..9 * MIB])
        .expect(201);
    assert_eq!(created.header("upload-draft-interop-version"), None);
    assert!(created.header("upload-limit").unwrap().contains("max-age="));
    assert_eq!(is_complete(9, &created), Some(false));
    let url = created.header("location").unwrap();
    let patch = |said, range: std::ops::Range<usize>| {
        let offset = format!("Upload-Offset: {}", range.start);
        server.request(
            &format!("PATCH {url}"),
            &[said, PARTIAL, &offset],
            &data[range],
        )
    };
    patch(MORE, 9 * MIB..19 * MIB).expect(204);
    assert_eq!(
        offset_in(&server.request(&format!("HEAD {url}"), &[], b"")),
        Some(19 * MIB)
    );
    let behind = patch(LAST, 0..1).expect(409);
    assert_eq!(
        (offset_in(&behind), is_complete(9, &behind)),
        (Some(19 * MIB), Some(false))
    );
    assert!(server.files().is_empty());
    let last = patch(LAST, 19 * MIB..20 * MIB);
    assert_eq!(is_complete(9, &last), Some(true));
    assert!(server.stored(&last.json(201)["files"][0]) == data);
}

#[test]
fn a_whole_upload_without_a_version_keeps_no_record_but_keeps_to_its_length() {
    let server = Server::start(&[]);
    let reply = server.request("PUT /files/a", &[LAST], b"123").expect(201);
    assert_eq!(
        (is_complete(9, &reply), kept(&server).len()),
        (Some(true), 0)
    );
    let short = head(
        "PUT /files/b",
        &[LAST, "Upload-Length: 9", "Transfer-Encoding: chunked"],
        None,
    );
    let mut client = server.connect();
    client
        .send([short, chunked(b"123", &[3])].concat())
        .reply()
        .problem(400, "inconsistent_length", &[]);
    assert_eq!(server.files(), ["a"]);
}

/// tus-js-client reports success then, and a proxy may have removed its version.
#[test]
fn without_a_version_an_upload_is_stored_once_it_has_its_length() {
    let server = Server::start(&[]);
    server
        .request("PUT /files/a", &[MORE, "Upload-Length: 3"], b"123")
        .expect(201);
    assert_eq!(server.stored(&"a".into()), b"123");
}

#[test]
fn a_refused_creation_says_whether_another_try_could_help() {
    let server = Server::start(&["--max-file-size", "1000"]);
    server.put("taken", b"x").expect(201);
    let form = Form::new().file("a", &[0; 1001]).end();
    let reply = server
        .request("POST /files/", &[&interop(9), LAST, FORM_TYPE], &form)
        .expect(413);
    assert_eq!(reply.header("upload-limit"), Some("max-size=1000"));
    server
        .request("POST /files/", &[MORE, FORM_TYPE], &form)
        .problem(400, "partial_upload", &[]);
    for version in [&*interop(9), "A: b"] {
        for (start, headers, body, status, is_final) in [
            ("PUT /files/a", [LAST, "A: b"], &[0; 1001][..], 413, false),
            (
                "PUT /files/a",
                [MORE, "Upload-Length: 1001"],
                b"",
                413,
                false,
            ),
            ("PUT /files/a", [LAST, "Upload-Length: 5"], b"1", 400, false),
            (
                "PUT /files/taken",
                [MORE, "If-None-Match: *"],
                b"1",
                412,
                true,
            ),
            ("PUT /files/taken/a", [MORE, "A: b"], b"1", 409, true),
        ] {
            let reply = server
                .request(start, &[version, headers[0], headers[1]], body)
                .expect(status);
            assert_eq!(is_complete(9, &reply), Some(is_final), "{headers:?}");
            assert_eq!(
                reply.header("upload-limit"),
                (status == 413).then_some("max-size=1000")
            );
        }
    }
}

#[test]
fn a_last_append_that_is_too_long_ends_the_upload() {
    let server = Server::start(&[]);
    let upload = super::Upload::create(&server, 9, &["Upload-Length: 5"], b"123");
    upload.append(&server, 3, b"4", true).expect(400);
    assert_eq!(upload.state(&server), (3, false));
    upload.append(&server, 3, b"456", true).expect(400);
    upload.head(&server).expect(404);
}
