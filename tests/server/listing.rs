//! The `list` right, and what a client may know of its own rights.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use forebay_tests::{Server, eventually, noise};
use serde_json::{Value, json};

use crate::tickets::{SECRET, bearer};

fn names(page: &Value) -> Vec<&str> {
    let entries = page["entries"].as_array().unwrap().iter();
    entries
        .map(|entry| entry["name"].as_str().unwrap())
        .collect()
}

#[test]
fn a_folder_is_listed_by_name_with_only_what_a_url_can_reach() {
    let server = Server::start(&["--public-url", "http://localhost/up"]);
    assert_eq!(
        server.get("/files/").json(200),
        json!({"entries": [], "next": null})
    );
    for path in ["d/%3Cb%3E%20%22%C3%A5", "d/B", "d/a/deep"] {
        server.put(path, b"123").expect(201);
    }
    let folder = server.dir.join("files/d");
    std::os::unix::fs::symlink("/etc", folder.join("link")).unwrap();
    for name in [&b"\xff"[..], b"line\nbreak"] {
        fs::write(folder.join(OsStr::from_bytes(name)), "").unwrap();
    }
    let mut page = server.get("/files/d/").json(200);
    for entry in page["entries"].as_array_mut().unwrap() {
        let modified = humantime::parse_rfc3339(entry["modified"].take().as_str().unwrap());
        assert!(modified.unwrap().elapsed().unwrap() < forebay_tests::PATIENCE);
    }
    let entry = |name, kind, size: Option<u64>, url| json!({"name": name, "kind": kind, "size": size, "modified": null, "url": format!("http://localhost/up/files/d/{url}")});
    let entries = [
        entry("<b> \"å", "file", Some(3), "%3Cb%3E%20%22%C3%A5"),
        entry("B", "file", Some(3), "B"),
        entry("a", "folder", None, "a/"),
    ];
    assert_eq!(page, json!({"entries": entries, "next": null}));
    for missing in ["/files/none/", "/files/d/B/", "/files/d/link/", "/files/d"] {
        server.get(missing).problem(404, "not_found", &[]);
    }
    server.get("/files/d/../").expect(400);
}

#[test]
fn pages_cover_a_folder_once_whatever_their_size() {
    let server = Server::start(&[]);
    let name = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|byte| format!("{byte:x}"))
            .collect::<String>()
    };
    let mut all: Vec<_> = noise(1, 6 * 1200).chunks(6).map(name).collect();
    all.iter()
        .for_each(|name| fs::write(server.dir.join("files").join(name), "").unwrap());
    all.sort();
    for (limit, pages) in [
        ("limit=100", 12),
        ("limit=599", 3),
        ("", 2),
        ("limit=99999999", 2),
    ] {
        let (mut seen, mut after, mut count) = (Vec::<String>::new(), json!(""), 0);
        while let Some(last) = after.as_str() {
            let page = server
                .get(&format!("/files/?{limit}&after={last}"))
                .json(200);
            seen.extend(names(&page).into_iter().map(str::to_owned));
            (after, count) = (page["next"].clone(), count + 1);
        }
        assert_eq!((count, &seen), (pages, &all), "{limit}");
    }
    for limit in ["0", "-1", "ten", ""] {
        server
            .get(&format!("/files/?limit={limit}"))
            .problem(400, "invalid_query", &["limit"]);
    }
}

#[test]
fn it_takes_its_own_right_and_stays_within_the_prefix() {
    let server = Server::start(&[
        "--token",
        "t",
        "--ticket-secret",
        SECRET,
        "--anonymous",
        "read",
    ]);
    for path in ["users/7/a", "users/70/b"] {
        server.put(&format!("{path}?token=t"), b"x").expect(201);
    }
    let list = |folder: &str, claims| {
        server.request(&format!("GET /files/{folder}"), &[&bearer(claims)], b"")
    };
    server
        .get("/files/users/")
        .problem(401, "credential_required", &["list"]);
    list("users/", json!({"rights": "create,read,replace,delete"})).problem(
        403,
        "missing_right",
        &["list"],
    );
    let own = || json!({"prefix": "users/7", "rights": "list"});
    assert_eq!(names(&list("users/7/", own()).json(200)), ["a"]);
    for other in ["", "users/", "users/70/"] {
        list(other, own()).problem(403, "outside_prefix", &[]);
    }
    list("users/7/", json!({"path": "users/7/a", "rights": "list"})).expect(403);
    list("users/7/", json!({"path": "users/7", "rights": "list"})).expect(403);
    assert_eq!(
        names(&list("new/", json!({"prefix": "new", "rights": "list"})).json(200)),
        [""; 0]
    );
    assert_eq!(
        names(&server.get("/files/users/?token=t").json(200)),
        ["7", "70"]
    );
}

#[test]
fn a_client_can_ask_what_it_may_do() {
    let server = Server::start(&[
        "--ticket-secret",
        SECRET,
        "--max-file-size",
        "5000",
        "--allow-ext",
        "jpg, .png",
    ]);
    let claims = json!({"exp": 4_000_000_000_u64, "prefix": "a", "max_size": 9000, "types": "image/*", "meta": "private"});
    let expected = json!({
        "rights": ["create"], "prefix": "a", "path": null, "exp": 4e9, "max_file_size": 5000, "max_request_size": 9000,
        "types": ["image/*"], "extensions": ["jpg", "png"],
    });
    assert_eq!(
        server
            .request("GET /files/?access", &[&bearer(claims)], b"")
            .json(200),
        expected
    );
    assert_eq!(server.get("/files/?access").json(200)["rights"], json!([]));
    server.get("/files/?access&token=bad").expect(401);
}

#[test]
fn a_large_folder_is_listed_as_it_is_at_each_page_and_its_index_is_let_go() {
    let server = Server::with_times("index_life=2s", &[]);
    server.put("d/0", b"").expect(201);
    let folder = server.dir.join("files/d");
    for number in 10_000..16_000 {
        fs::hard_link(folder.join("0"), folder.join(number.to_string())).unwrap();
    }
    let page = |after: &str| {
        server
            .get(&format!("/files/d/?limit=3&after={after}"))
            .json(200)
    };
    let indexes = || {
        let open = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
        let targets = open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        targets
            .filter(|target| target.to_string_lossy().contains("staging/index"))
            .count()
    };
    eventually("there is an index", || {
        assert_eq!(names(&page("10000")), ["10001", "10002", "10003"]);
        indexes() == 1
    });
    assert_eq!(server.staged(), [""; 0]);

    server.put("d/10001.new", b"").expect(201);
    server.put("d/10002", b"replaced").expect(200);
    server
        .request("DELETE /files/d/10001", &[], b"")
        .expect(200);
    std::os::unix::fs::symlink("/etc", folder.join("10002.link")).unwrap();
    fs::create_dir(folder.join("10002.made")).unwrap();
    let changed = page("10000");
    assert_eq!(names(&changed), ["10001.new", "10002", "10002.made"]);
    assert_eq!(changed["next"], "10002.made");
    fs::remove_file(folder.join("15999")).unwrap();
    assert_eq!(page("15995")["next"], Value::Null);
    eventually("the index was let go", || indexes() == 0);
}
