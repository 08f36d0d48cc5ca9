//! What people do to a store while the server runs: moving, pruning and archiving its parts.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use forebay_tests::{Client, MIB, Server, eventually, head, noise, scratch, walk};
use rustix::process::Signal;

#[track_caller]
fn assert_works(server: &Server, name: &str) {
    server.get("/healthz").expect(200);
    let receipt = server.put(name, name.as_bytes()).json(201);
    assert_eq!(server.stored(&name.into()), name.as_bytes());
    assert_eq!(
        server.get(&format!("/files/{name}")).expect(200).text(),
        name
    );
    assert_eq!(server.journal().last().unwrap()["id"], receipt["id"]);
    let tus = [
        "Tus-Resumable: 1.0.0",
        "Upload-Length: 3",
        "Content-Type: application/offset+octet-stream",
    ];
    let created = server.request("POST /files/tus/", &tus, b"tus").expect(201);
    let receipt = server.get(created.header("location").unwrap()).json(200);
    assert_eq!(server.stored(&receipt["files"][0]), b"tus");
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o7777
}

#[test]
fn each_folder_can_be_moved_away_replaced_or_removed() {
    let areas = ["files", "staging", "journal", "state", "resumable"];
    let mut server = Server::start(&[]);
    assert_works(&server, "first");
    let node = server.journal()[0]["node"].clone();
    for (number, area) in areas.into_iter().enumerate() {
        for way in ["moved", "replaced", "removed"] {
            let (path, away) = (
                server.dir.join(area),
                server.dir.join(format!("{way}{number}")),
            );
            // The server makes some of them only when it next needs them.
            eventually("the folder was there", || fs::rename(&path, &away).is_ok());
            match way {
                "replaced" => fs::create_dir_all(&path).unwrap(),
                "removed" => eventually("it went", || fs::remove_dir_all(&away).is_ok()),
                _ => {}
            }
            let before = away.exists().then(|| walk(&away));
            assert_works(&server, &format!("day/{way}{number}"));
            if area != "state" {
                assert_eq!(away.exists().then(|| walk(&away)), before, "{area} {way}");
            }
        }
    }
    assert_eq!(mode(&server.dir.join("resumable")), 0o700);
    let last = server.journal().last().unwrap()["seq"].as_u64().unwrap();
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    let again = Server::start_in(&server.dir, &[]);
    let receipt = again.put("last", b"").json(201);
    assert_eq!(
        (&receipt["seq"], &receipt["node"]),
        (&(last + 1).into(), &node)
    );
}

#[test]
fn a_pruned_files_folder_comes_back_with_its_mode_and_only_when_it_is_needed() {
    let server = Server::start(&[]);
    let files = server.dir.join("files");
    fs::set_permissions(&files, fs::Permissions::from_mode(0o2770)).unwrap();
    fs::remove_dir(&files).unwrap();
    server.get("/healthz").expect(200);
    server.get("/files/a").expect(404);
    server.request("DELETE /files/a", &[], b"").expect(404);
    assert!(!files.exists());
    assert_works(&server, "a");
    assert_eq!(mode(&files), 0o2770);
}

/// As `find DIR -mindepth 1 -type d -empty -delete`.
fn prune(dir: &Path) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            prune(&entry.path());
            let _ = fs::remove_dir(entry.path());
        }
    }
}

#[test]
fn no_upload_fails_while_all_empty_folders_are_pruned_again_and_again() {
    let (server, is_done) = (Server::start(&[]), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                prune(&server.dir);
                // As long as `find` takes to start. With no pause at all, a folder can go every time
                // before the server has a name in it.
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        let uploads = scope.spawn(|| {
            for number in 0..150 {
                let name = format!("a/b/{number}");
                server.put(&name, b"x").expect(201);
                fs::remove_file(server.dir.join("files").join(name)).unwrap();
            }
        });
        let ended = uploads.join();
        is_done.store(true, SeqCst);
        ended.unwrap();
    });
}

#[test]
fn a_store_that_is_moved_takes_nothing_until_it_is_back() {
    let server = Server::start(&[]);
    let away = server.dir.with_file_name("away");
    fs::rename(&server.dir, &away).unwrap();
    for _ in ["missing", "replaced"] {
        let cause = ["the store's folder has been moved"];
        server.put("a", b"x").problem(500, "storage_failed", &cause);
        server
            .get("/healthz")
            .problem(503, "store_unavailable", &cause);
        fs::create_dir_all(&server.dir).unwrap();
    }
    fs::rename(&away, &server.dir).unwrap();
    server.assert_untouched();
    assert_works(&server, "a");
}

#[test]
fn health_fails_for_as_long_as_a_folder_cannot_be_had() {
    for area in ["files", "staging", "journal"] {
        let server = Server::start(&[]);
        let path = server.dir.join(area);
        for is_link in [false, true] {
            fs::remove_dir_all(&path).unwrap();
            match is_link {
                true => symlink("unmounted/disk", &path).unwrap(),
                false => fs::write(&path, "").unwrap(),
            }
            server
                .get("/healthz")
                .problem(503, "store_unavailable", &[area]);
            assert!(server.put("a", b"x").status >= 400);
            server.get("/healthz").expect(503);
            fs::remove_file(&path).unwrap();
            assert_works(&server, &format!("{is_link}"));
        }
    }
}

/// Sends the first half of `data`, and waits until some of it is in a file in `area`.
fn begin(server: &Server, start: &str, headers: &[&str], data: &[u8], area: &str) -> Client {
    let mut client = server.connect();
    client.send(head(start, headers, Some(data.len())));
    client.send(&data[..data.len() / 2]);
    eventually("bytes were written", || {
        let dir = server.dir.join(area);
        // A file may be given its size before its bytes.
        let has_bytes = |file: Vec<u8>| file.iter().skip(9999).take(99).any(|&byte| byte != 0);
        (walk(&dir).iter()).any(|name| fs::read(dir.join(name)).is_ok_and(has_bytes))
    });
    client
}

/// Puts a copy in the place of `area`, as one does to restore it.
fn swap_for_copy(server: &Server, area: &str) {
    let (path, away) = (server.dir.join(area), server.dir.join("away"));
    fs::rename(&path, &away).unwrap();
    fs::create_dir(&path).unwrap();
    for name in walk(&away) {
        fs::copy(away.join(&name), path.join(name)).unwrap();
    }
}

#[test]
fn a_copy_of_an_unfinished_file_is_never_taken_for_the_file() {
    let (server, data) = (Server::start(&[]), noise(1, 8 * MIB));
    let mut client = begin(&server, "PUT /files/a", &[], &data, "staging");
    swap_for_copy(&server, "staging");
    let reply = client.send(&data[4 * MIB..]).reply();
    reply.problem(500, "storage_failed", &["staging/"]);
    assert_eq!(walk(&server.dir.join("away")), [""; 0]);

    let server = Server::start(&[]);
    let tus = [
        "Tus-Resumable: 1.0.0",
        &format!("Upload-Length: {}", data.len()),
    ];
    let created = server.request("POST /files/", &tus, b"").expect(201);
    let url = created.header("location").unwrap();
    let bytes = "Content-Type: application/offset+octet-stream";
    let first = [tus[0], bytes, "Upload-Offset: 0"];
    (server.request(&format!("PATCH {url}"), &first, &data[..1])).expect(204);
    let (headers, rest) = ([tus[0], bytes, "Upload-Offset: 1"], &data[1..]);
    let mut client = begin(
        &server,
        &format!("PATCH {url}"),
        &headers,
        rest,
        "resumable",
    );
    swap_for_copy(&server, "resumable");
    let reply = client.send(&rest[rest.len() / 2..]).reply();
    reply.problem(500, "storage_failed", &["resumable/ID.data"]);
    assert_eq!(server.files(), [""; 0]);
    assert!(!server.output().contains(url.rsplit('-').next().unwrap()));
    let again = server.request(&format!("PATCH {url}"), &headers, rest);
    again.expect(204);
    assert!(server.stored(&server.files()[0].as_str().into()) == data);
}

fn peak_mebibytes(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    line.unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<u64>()
        .unwrap()
        >> 10
}

/// `EVENTS` sets the journal's length.
#[test]
fn recovery_does_not_keep_the_journal_in_memory() {
    let (dir, flags) = (scratch(), ["--io", "portable"]);
    let empty = peak_mebibytes(&Server::start_in(dir.path(), &flags));
    let events: u64 = std::env::var("EVENTS").map_or(40_000, |count| count.parse().unwrap());
    let mut lines = String::new();
    for seq in 1..=events {
        let kind = ["deleted", "stored"][seq as usize % 2];
        let head = format!(r#""event":"{kind}","id":"{seq:026}","node":"n","seq":{seq}"#);
        let files = format!(
            r#""files":[{{"path":"folder{}/{seq:0200}"}}]"#,
            seq % 20_000
        );
        writeln!(
            lines,
            r#"{{{head},"received_at":"2026-01-01T00:00:00.000Z",{files}}}"#
        )
        .unwrap();
    }
    fs::write(dir.path().join(format!("journal/{:020}.jsonl", 1)), lines).unwrap();
    fs::write(dir.path().join("staging/01STRAY.0"), "").unwrap();
    let server = Server::start_in(dir.path(), &flags);
    let peak = peak_mebibytes(&server);
    println!("{events} events: {peak} MiB, and {empty} MiB with none");
    assert!(peak < empty + 10);
    assert_eq!(server.put("a", b"").json(201)["seq"], events + 1);
}
