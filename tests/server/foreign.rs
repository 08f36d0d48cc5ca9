//! Another store's command changes nothing, and a user's own query or header is not taken for one.

use forebay_tests::{FORM_TYPE, Form, Server};
use serde_json::json;

const SIGNED: &str = "Authorization: AWS4-HMAC-SHA256 Credential=key/20270102/x/s3/aws4_request";

#[test]
fn a_command_is_refused_by_its_sign() {
    // Pieces are allowed, since one that is put at the file's path would still destroy it.
    let server = Server::start(&["--allow-pieces"]);
    server.put("a.txt", b"precious").expect(201);
    for (method, query, header, sign) in [
        ("PUT", "", "x-amz-copy-source: /b/k", "x-amz-copy-source"),
        ("PUT", "", "x-goog-copy-source: /b/k", "x-goog-copy-source"),
        ("PUT", "", "x-ms-rename-source: /b", "x-ms-rename-source"),
        ("PUT", "", "X-Copy-From: /b/k", "X-Copy-From"),
        ("PUT", "", "X-Checksum-Deploy: true", "X-Checksum-Deploy"),
        ("PUT", "", "x-amz-write-offset-bytes: 8", "write-offset"),
        ("POST", "", "X-Object-Meta-Colour: red", "X-Object-Meta"),
        ("POST", "", "X-HTTP-Method-Override: DELETE", "Override"),
        ("POST", "", "x-goog-resumable: start", "empty POST"),
        ("POST", "?_method=DELETE", "A: b", "_method"),
        ("PUT", "?op=SETPERMISSION", "A: b", "op"),
        ("PUT", "?acl", "A: b", "acl"),
        ("PUT", "?tagging=", "A: b", "tagging"),
        ("PUT", "?comp=metadata", "A: b", "comp"),
        ("PUT", "?partNumber=1&uploadId=7", "A: b", "uploadId"),
        ("POST", "?uploadId=7", "A: b", "uploadId"),
        ("POST", "?restore", "A: b", "restore"),
        ("DELETE", "?tagging", "A: b", "tagging"),
        ("DELETE", "?uploadId=", "A: b", "uploadId"),
        ("DELETE", "?versionId=3", "A: b", "versionId"),
        ("PUT", "?somethingNew", SIGNED, "Authorization"),
        ("PUT", "", SIGNED, "--s3-listen"),
        ("DELETE", "", SIGNED, "--s3-listen"),
        (
            "PUT",
            "",
            "Content-Encoding: gzip, aws-chunked",
            "--s3-listen",
        ),
        (
            "PUT",
            "",
            "x-amz-content-sha256: STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            "--s3-listen",
        ),
    ] {
        server
            .request(&format!("{method} /files/a.txt{query}"), &[header], b"")
            .problem(400, "foreign_command", &[sign]);
    }
    assert_eq!(server.stored(&json!("a.txt")), b"precious");
    assert_eq!(server.journal().len(), 1);
}

#[test]
fn ordinary_requests_are_not_caught() {
    let server = Server::start(&[]);
    let empty_md5 = "Content-MD5: 1B2M2Y8AsgTpgAmY7PhCfg==";
    for (query, headers) in [
        (
            "?v=2&draft&acl=private&tagging=on&comp=2&uploadId=7&versionId=3",
            &[][..],
        ),
        ("", &["x-amz-acl: private", "x-amz-meta-colour: red"]),
        ("", &["X-Checksum-Deploy: false", "X-Request-Id: 7"]),
        ("?x-id=PutObject&X-Amz-Signature=0", &[empty_md5]),
    ] {
        server
            .request(&format!("PUT /files/a{query}"), headers, b"")
            .expect(201);
        server
            .request("DELETE /files/a?why=old&force", &[], b"")
            .expect(200);
    }
    let form = Form::new().file("a", b"x").end();
    server
        .request("POST /files/?uploadId=7", &[FORM_TYPE], &form)
        .expect(201);
}
