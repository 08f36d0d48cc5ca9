//! A file that has been downloaded before is served as it is now, and by the same guards.

use std::fs;
use std::os::unix::fs::symlink;

use forebay_tests::{MIB, Server, noise};

/// Stores a file, and has the server know it.
fn known(server: &Server, path: &str, headers: &[&str], data: &[u8]) {
    (server.request(&format!("PUT /files/{path}"), headers, data)).expect(201);
    for _ in 0..2 {
        assert!(server.get(&format!("/files/{path}")).expect(200).body == data);
    }
}

#[test]
fn every_size_and_range_is_the_same_from_the_disk_and_from_the_cache() {
    let (server, data) = (Server::start(&[]), noise(1, 9 * MIB + 1));
    for size in [0, 1, 4096, 32 << 10, (32 << 10) + 1, 300_000, data.len()] {
        known(&server, &size.to_string(), &[], &data[..size]);
    }
    let (last, target) = (data.len() - 1, format!("GET /files/{}", data.len()));
    let file = fs::File::open(server.dir.join(format!("files/{}", data.len()))).unwrap();
    for (first, last) in [(0, 0), (4095, 4096), (70_001, 7 * MIB), (last - 9, last)] {
        // Then there is a gap in the middle of the cached pages.
        let (gap, advice) = (
            std::num::NonZero::new(2 << 20),
            rustix::fs::Advice::DontNeed,
        );
        rustix::fs::fadvise(&file, 6 << 20, gap, advice).unwrap();
        let reply = server.request(&target, &[&format!("Range: bytes={first}-{last}")], b"");
        assert!(reply.expect(206).body == data[first..=last]);
    }
}

#[test]
fn a_link_on_its_way_is_not_followed_even_to_the_same_file() {
    let server = Server::start(&[]);
    known(&server, "folder/a", &[], b"x");
    let (folder, moved) = (
        server.dir.join("files/folder"),
        server.dir.join("files/moved"),
    );
    fs::rename(&folder, &moved).unwrap();
    symlink("moved", &folder).unwrap();
    assert_eq!(fs::read(folder.join("a")).unwrap(), b"x");
    server.get("/files/folder/a").expect(404);

    known(&server, "b", &[], b"x");
    let file = server.dir.join("files/b");
    fs::rename(&file, moved.join("b")).unwrap();
    symlink("moved/b", &file).unwrap();
    server.get("/files/b").expect(404);
}

#[test]
fn what_is_said_of_it_follows_each_change() {
    let server = Server::start(&[]);
    let seen = || {
        let reply = server.get("/files/a").expect(200);
        format!("{} {}", reply.header("content-type").unwrap(), reply.text())
    };
    known(&server, "a", &["Content-Type: image/png"], b"1");
    assert_eq!(seen(), "image/png 1");
    (server.request("PUT /files/a", &["Content-Type: image/gif"], b"2")).expect(200);
    assert_eq!([seen(), seen()], ["image/gif 2"; 2]);
    fs::write(server.dir.join("files/a"), "edited").unwrap();
    assert_eq!([seen(), seen()], ["application/octet-stream edited"; 2]);
    server.request("DELETE /files/a", &[], b"").expect(200);
    server.get("/files/a").expect(404);
}
