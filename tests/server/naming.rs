//! Where posted files go, and that no name or template can do harm.

use forebay_tests::{Form, MIB, Server, head, scratch};
use serde_json::Value;

fn paths(receipt: &Value) -> Vec<&str> {
    receipt["files"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| file["path"].as_str().unwrap())
        .collect()
}

#[test]
fn a_folder_upload_keeps_its_tree() {
    let server = Server::start(&["--name-template", "{ext}/{path}"]);
    let receipt = server
        .post(
            &Form::new()
                .file("album/2026/a.jpg", b"1")
                .file("album\\b.png", b"2")
                .end(),
        )
        .json(201);
    assert_eq!(paths(&receipt), ["jpg/album/2026/a.jpg", "png/album/b.png"]);
    assert_eq!(
        (
            &receipt["files"][0]["filename"],
            &receipt["files"][0]["client_path"]
        ),
        (&"a.jpg".into(), &"album/2026/a.jpg".into())
    );
}

#[test]
fn no_template_lets_a_post_overwrite() {
    for template in ["{name}", "same", "{date}/{id}-{name}"] {
        let server = Server::start(&["--name-template", template, "--workers", "2"]);
        server.put("a.txt", b"was here").expect(201);
        std::thread::scope(|scope| {
            for client in 0..8_u8 {
                let server = &server;
                scope.spawn(move || {
                    let receipt = server
                        .post(
                            &Form::new()
                                .file("a.txt", &[client, 0])
                                .file("a.txt", &[client, 1])
                                .end(),
                        )
                        .json(201);
                    assert_eq!(
                        [0, 1].map(|index| server.stored(&receipt["files"][index])),
                        [[client, 0], [client, 1]]
                    );
                });
            }
        });
        assert_eq!(
            (server.files().len(), server.stored(&"a.txt".into())),
            (17, b"was here".into()),
            "{template}"
        );
    }
}

#[test]
fn any_name_gets_a_safe_path_that_its_url_leads_back_to() {
    let server = Server::start(&["--name-template", "{path}"]);
    let (long, deep) = (format!("{}.jpeg", "é".repeat(200)), "d/".repeat(2000) + "x");
    for (name, path) in [
        ("../../FORMAT", "FORMAT"),
        ("/etc/cron.d/job", "etc/cron.d/job"),
        ("..", "file"),
        (".bashrc", "_.bashrc"),
        ("-rf", "_-rf"),
        ("a%0D%0Ab\u{1b}[2J.txt", "a__b_[2J.txt"),
        (
            "cafe\u{301} 10.00\u{202f}AM 😀?#%.png",
            "caf\u{e9} 10.00\u{202f}AM 😀?#%.png",
        ),
        (&long, &format!("{}.jpeg", "é".repeat(125))),
        (&deep, &("d/".repeat(425) + "x")),
    ] {
        let receipt = server
            .post(&Form::new().file(name, b"data").end())
            .json(201);
        assert_eq!(paths(&receipt), [path]);
        assert_eq!(
            server
                .get(receipt["url"].as_str().unwrap())
                .expect(200)
                .body,
            b"data"
        );
    }
    assert_eq!(
        server
            .post(&Form::new().file("e\u{301}", b"").end())
            .json(201)["files"][0]["filename"],
        "e\u{301}"
    );
}

#[test]
fn a_bad_template_stops_the_start_and_is_explained() {
    let dir = scratch();
    for (template, cause) in [
        ("../{name}", "`..`"),
        ("{nme}", "{nme} is not a placeholder"),
    ] {
        let output = Server::command(&[], dir.path(), &["--name-template", template])
            .output()
            .unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause)
        );
    }
}

#[test]
fn a_file_in_the_place_of_a_templates_folder_keeps_nobody_out() {
    let server = Server::start(&[
        "--name-template",
        "day/hour/{name}",
        "--anonymous",
        "create",
    ]);
    let post = |folder: &str| {
        let receipt = server
            .request(&format!("POST /files/{folder}?filename=a"), &[], b"data")
            .json(201);
        assert_eq!(server.stored(&receipt["files"][0]), b"data");
        paths(&receipt)[0].replace(receipt["id"].as_str().unwrap(), "ID")
    };
    server.put("day", b"").expect(201);
    assert_eq!([post(""), post("")], ["day-2/hour/a", "day-2/hour/a-2"]);
    server.put("in/day/hour", b"").expect(201);
    assert_eq!(post("in/"), "in/day/hour-2/a");
    for path in ["out/day", "out/day-2/hour"] {
        server.put(path, b"").expect(201);
    }
    assert_eq!(post("out/"), "out/day-ID/hour/a");
}

#[test]
fn one_form_may_use_a_name_for_a_file_and_for_a_folder() {
    let server = Server::start(&["--name-template", "{path}"]);
    let form = Form::new()
        .file("a", b"1")
        .file("a/b", b"2")
        .file("a/c", b"3");
    let receipt = server.post(&form.end()).json(201);
    assert_eq!(paths(&receipt), ["a", "a-2/b", "a-2/c"]);
}

#[test]
fn a_file_in_the_place_of_the_urls_folder_is_told_before_the_body() {
    let server = Server::start(&[]);
    server.put("in", b"").expect(201);
    for folder in ["in", "in/deeper"] {
        let start = format!("POST /files/{folder}/");
        let tus = ["Tus-Resumable: 1.0.0", "Upload-Length: 5"];
        for reply in [
            server.request(&start, &[], b"small"),
            server.request(&start, &tus, b""),
            server
                .connect()
                .send(head(&start, &[], Some(5 * MIB)))
                .reply(),
        ] {
            reply.problem(409, "path_conflict", &["\"in"]);
        }
    }
    assert_eq!(server.files(), ["in"]);
}
