//! Shipping to MinIO and to SeaweedFS, each on loopback with its telemetry and update checks off.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use forebay_tests::{Form, MIB, Server, eventually, noise, scratch};
use serde_json::Value;
use tempfile::TempDir;

use super::site::{ACCESS_KEY, SECRET_KEY, catch_up, node_of};
use crate::programs::{Background, free_address};

/// A running store with the bucket `media`.
struct Store {
    _process: Background,
    address: SocketAddr,
    dir: TempDir,
}

impl Store {
    fn minio() -> Self {
        Self::start("minio", |command, address| {
            command
                .args([
                    "server",
                    "--quiet",
                    "data",
                    "--address",
                    &address.to_string(),
                ])
                .envs([
                    ("MINIO_ROOT_USER", ACCESS_KEY),
                    ("MINIO_ROOT_PASSWORD", SECRET_KEY),
                ])
                .envs(
                    ["MINIO_UPDATE", "MINIO_CALLHOME_ENABLE", "MINIO_BROWSER"]
                        .map(|name| (name, "off")),
                );
        })
    }

    fn seaweedfs() -> Self {
        Self::start("weed", |command, address| {
            let ports = [
                "master.port",
                "master.port.grpc",
                "volume.port",
                "volume.port.grpc",
                "filer.port",
                "filer.port.grpc",
                "s3.port.grpc",
            ];
            command
                .args([
                    "server",
                    "-dir=.",
                    "-ip=127.0.0.1",
                    "-ip.bind=127.0.0.1",
                    "-master.telemetry=false",
                ])
                .args(["-master.raftHashicorp", "-master.electionTimeout=1s"])
                .args([
                    "-master.volumeSizeLimitMB=256",
                    "-volume.max=32",
                    "-volume.minFreeSpace=0",
                ])
                .args([
                    "-s3",
                    "-s3.port.iceberg=0",
                    &format!("-s3.port={}", address.port()),
                ])
                .args(ports.map(|name| format!("-{name}={}", free_address().port())))
                .envs([
                    ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
                    ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
                ]);
        })
    }

    fn start(program: &str, configure: impl FnOnce(&mut Command, SocketAddr)) -> Self {
        let (dir, address, mut command) = (scratch(), free_address(), Command::new(program));
        let log = File::create(dir.path().join("log")).unwrap();
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", dir.path())
            .current_dir(&dir)
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        configure(&mut command, address);
        let store = Self {
            _process: Background(command.spawn().unwrap()),
            address,
            dir,
        };
        eventually("the store takes objects", || {
            store.ask("PUT", "");
            store.ask("PUT", "/ready").is_some()
        });
        store
    }

    /// The body of a successful answer, by a client that is not ours.
    fn ask(&self, method: &str, target: &str) -> Option<Vec<u8>> {
        let output = Command::new("curl")
            .args(["--silent", "--fail", "--noproxy", "*", "--request", method])
            .args([
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
                "--user",
                &format!("{ACCESS_KEY}:{SECRET_KEY}"),
            ])
            .args([
                "--header",
                "x-amz-content-sha256: UNSIGNED-PAYLOAD",
                "--header",
                "Content-Length: 0",
            ])
            .arg("--dump-header")
            .arg(self.dir.path().join("head"))
            .arg(format!("http://{}/media{target}", self.address))
            .output()
            .unwrap();
        output.status.success().then_some(output.stdout)
    }

    fn file(&self, path: &str) -> Option<Vec<u8>> {
        self.ask("GET", &format!("/up/files/{path}"))
    }

    fn is_attachment(&self, path: &str) -> bool {
        self.file(path).unwrap();
        let head = fs::read_to_string(self.dir.path().join("head")).unwrap();
        head.to_lowercase()
            .contains("content-disposition: attachment")
    }

    fn receipt(&self, event: &Value) -> Value {
        let target = format!("/up/receipts/{}.json", event["id"].as_str().unwrap());
        serde_json::from_slice(&self.ask("GET", &target).unwrap()).unwrap()
    }

    /// Whether a listing shows the key that the receipt of `event` gives its file, and that has `bytes`.
    fn shows(&self, event: &Value, bytes: &[u8]) -> bool {
        let own = format!("up/files/{}", event["files"][0]["path"].as_str().unwrap());
        let receipt = self.receipt(event);
        let key = receipt["unshipped"][0]["key"].as_str().unwrap_or(&own);
        let listing = String::from_utf8(self.ask("GET", "?list-type=2").unwrap()).unwrap();
        listing.contains(&format!("<Key>{key}</Key>"))
            && self
                .ask("GET", &format!("/{key}"))
                .is_some_and(|found| found == bytes)
    }

    fn node(&self, dir: &Path, flags: &[&str]) -> Server {
        node_of(self.address, dir, flags)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "{}",
                fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
            );
        }
    }
}

#[track_caller]
fn ship(node: &Server, path: &str, bytes: &[u8]) -> Value {
    assert!(node.put(path, bytes).status < 300);
    catch_up(node);
    node.journal().pop().unwrap()
}

#[track_caller]
fn delete(node: &Server, path: &str) {
    node.request(&format!("DELETE /files/{path}"), &[], b"")
        .expect(200);
    catch_up(node);
}

#[track_caller]
fn assert_no_failure(node: &Server) {
    let failures = node.metric(r#"follower_failures_total{follower="ship"}"#);
    assert_eq!(failures, 0, "{}", node.output());
}

fn files_are_shipped_replaced_and_deleted(store: &Store) {
    for checksum in ["auto", "sha256", "md5"] {
        let dir = scratch();
        let node = store.node(dir.path(), &["--ship-checksum", checksum]);
        let path = format!("{checksum}/a%20b%2B%C3%A9");
        for (seed, size) in (0..).zip([5, 0, 17 * MIB, 9 * MIB, 300_001]) {
            let event = ship(&node, &path, &noise(seed, size));
            assert!(
                store.file(&path) == Some(noise(seed, size)),
                "{checksum} {size}"
            );
            assert_eq!(store.receipt(&event), event);
        }
        delete(&node, &path);
        assert_eq!(store.file(&path), None);
        assert_no_failure(&node);
    }
}

/// Passes connections on to `store`. While `is_armed`, it changes one byte 0xff on its way there.
fn damaging_relay(store: SocketAddr, is_armed: Arc<AtomicBool>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let pass = |mut from: TcpStream, mut to: TcpStream, is_armed: Arc<AtomicBool>| {
        std::thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            while let Ok(len @ 1..) = from.read(&mut buffer) {
                if buffer[len - 1] == 0xff && is_armed.swap(false, SeqCst) {
                    buffer[len - 1] = 0;
                }
                if to.write_all(&buffer[..len]).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Write);
        })
    };
    std::thread::spawn(move || {
        for node in listener.incoming().flatten() {
            let store = TcpStream::connect(store).unwrap();
            pass(
                store.try_clone().unwrap(),
                node.try_clone().unwrap(),
                Arc::default(),
            );
            pass(node, store, Arc::clone(&is_armed));
        }
    });
    address
}

fn a_damaged_body_never_stays(store: &Store) {
    let (dir, is_armed) = (scratch(), Arc::<AtomicBool>::default());
    let relay = damaging_relay(store.address, Arc::clone(&is_armed));
    let node = node_of(relay, dir.path(), &["--spool"]);
    // The second time, the node knows what the store echoes.
    for (number, size) in [5, 5, 9 * MIB, 9 * MIB].into_iter().enumerate() {
        let (path, data) = (format!("damaged/{number}"), vec![0xff; size]);
        is_armed.store(true, SeqCst);
        ship(&node, &path, &data);
        assert!(
            !is_armed.load(SeqCst) && store.file(&path) == Some(data),
            "{path}"
        );
    }
    assert!(
        !node.output().contains("only MD5 is sent"),
        "{}",
        node.output()
    );
}

fn scripts_are_attachments(store: &Store) {
    let dir = scratch();
    let node = store.node(dir.path(), &[]);
    for (name, kind, size, is_saved) in [
        ("a.html", "text/html", 9 * MIB, true),
        ("a.svg", "image/svg+xml", 5, true),
        ("a.jpg", "image/jpeg", 5, false),
    ] {
        let kind = format!("Content-Type: {kind}");
        node.request(&format!("PUT /files/{name}"), &[&kind], &noise(1, size))
            .expect(201);
        catch_up(&node);
        assert_eq!(store.is_attachment(name), is_saved, "{name}");
    }
}

fn a_spool_serves_what_it_has_freed(store: &Store) {
    let (dir, data) = (scratch(), noise(1, 9 * MIB));
    let node = store.node(dir.path(), &["--spool"]);
    let form = Form::new().file("my café.bin", &data).file("empty", b"");
    let event = node.post(&form.end()).json(201);
    let stored = node.put("spool/a", b"1").expect(201);
    catch_up(&node);
    assert_eq!(node.files(), [""; 0]);
    let [large, empty] = [0, 1].map(|index| event["files"][index]["url"].as_str().unwrap());
    assert!(node.get(large).expect(200).body == data);
    assert_eq!(node.get(empty).expect(200).body, b"");
    let part = node.request(&format!("GET {large}"), &["Range: bytes=-5"], b"");
    assert_eq!(part.expect(206).body, data[data.len() - 5..]);
    assert_eq!(
        node.get("/files/spool/a").header("etag"),
        stored.header("etag")
    );

    node.request("PUT /files/spool/a", &["If-None-Match: *"], b"2")
        .expect(412);
    ship(&node, "spool/a", b"3");
    assert_eq!(node.get("/files/spool/a").expect(200).body, b"3");
    node.get("/files/spool").expect(404);
    delete(&node, "spool/a");
    node.get("/files/spool/a").expect(404);
    // SeaweedFS still has the emptied folders.
    ship(&node, "other/a", b"4");
    delete(&node, "other/a");
    for (path, bytes) in [("spool", &data[..5]), ("other", &data)] {
        assert!(store.shows(&ship(&node, path, bytes), bytes), "{path}");
        assert!(node.get(&format!("/files/{path}")).expect(200).body == bytes);
    }
    assert_eq!(node.files(), [""; 0]);
    assert_no_failure(&node);
}

fn no_name_hides_another(store: &Store) {
    let dirs = [scratch(), scratch()];
    let [a, b] = dirs
        .each_ref()
        .map(|dir| store.node(dir.path(), &["--spool"]));
    let pairs = [
        ["shoot", "shoot/a.mov"],
        ["shoot/day/a.mov", "shoot"],
        ["a", "a/xl.meta"],
        ["a/b", "a__XLDIR__"],
        ["a/b", "a%5Cb"],
        ["b", "a%5C..%5Cb"],
    ];
    let cases = pairs
        .iter()
        .flat_map(|pair| [(pair, [&a, &a]), (pair, [&a, &b])]);
    for (number, (pair, nodes)) in cases.enumerate() {
        let paths = pair.map(|path| format!("{number}/{path}"));
        let events = [0, 1].map(|index| ship(nodes[index], &paths[index], paths[index].as_bytes()));
        for (path, event) in paths.iter().zip(events) {
            assert!(store.shows(&event, path.as_bytes()), "{path}");
            assert_eq!(b.get(&format!("/files/{path}")).expect(200).text(), *path);
        }
        delete(&b, &paths[1]);
        assert_eq!(
            a.get(&format!("/files/{}", paths[0])).expect(200).text(),
            paths[0]
        );
    }
    for node in [&a, &b] {
        assert_eq!(node.files(), [""; 0]);
        assert_no_failure(node);
    }

    // Without a spool, two disks can have what one could not.
    let dirs = [scratch(), scratch()];
    let [a, b] = dirs.each_ref().map(|dir| store.node(dir.path(), &[]));
    for paths in [["kept", "kept/a.mov"], ["also/a.mov", "also"]] {
        let events = [ship(&a, paths[0], b"1"), ship(&b, paths[1], b"2")];
        assert!(store.shows(&events[0], b"1") && store.shows(&events[1], b"2"));
    }
}

fn both_create_only_uploads_stay(store: &Store) {
    let dirs = [scratch(), scratch()];
    let nodes = dirs.each_ref().map(|dir| store.node(dir.path(), &[]));
    for (node, bytes) in nodes.iter().zip([b"1", b"2"]) {
        let event = node
            .request("PUT /files/once", &["If-None-Match: *"], bytes)
            .json(201);
        catch_up(node);
        assert!(store.shows(&event, bytes));
    }
    assert_eq!(store.file("once").unwrap(), b"1");
}

fn check(store: &Store) {
    files_are_shipped_replaced_and_deleted(store);
    a_damaged_body_never_stays(store);
    scripts_are_attachments(store);
    a_spool_serves_what_it_has_freed(store);
    no_name_hides_another(store);
    both_create_only_uploads_stay(store);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn minio_keeps_every_file() {
    check(&Store::minio());
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn seaweedfs_keeps_every_file() {
    check(&Store::seaweedfs());
}
