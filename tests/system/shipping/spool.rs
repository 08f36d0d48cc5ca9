//! A node whose files are in the bucket, and no longer on its disk.

use std::fs;
use std::process::Command;

use forebay_tests::{MIB, binary, eventually, head, noise, scratch};

use super::site::{ObjectStore, catch_up};
use crate::programs::output_of;
use crate::volume::Volume;

const CREATE: &str = "If-None-Match: *";

#[test]
fn a_freed_file_can_be_read_replaced_and_deleted() {
    let (mut store, dir, data) = (ObjectStore::running(), scratch(), noise(1, MIB));
    let node = store.node(dir.path(), &["--spool"]);
    node.put("d/a.html", &data).expect(201);
    node.put("empty", b"").expect(201);
    catch_up(&node);
    assert_eq!(fs::read_dir(dir.path().join("files")).unwrap().count(), 0);

    let get = |headers: &[&str]| node.request("GET /files/d/a.html", headers, b"");
    let whole = get(&[]).expect(200);
    assert!(whole.body == data);
    assert_eq!(
        whole.header("content-type"),
        Some("application/octet-stream")
    );
    assert_eq!(whole.header("x-content-type-options"), Some("nosniff"));
    let part = get(&["Range: bytes=-5"]).expect(206);
    assert_eq!(part.body, data[MIB - 5..]);
    assert_eq!(
        part.header("content-range"),
        Some("bytes 1048571-1048575/1048576")
    );
    get(&["Range: bytes=1048576-"]).expect(416);
    get(&[&format!("If-None-Match: {}", whole.header("etag").unwrap())]).expect(304);
    let peek = node.request("HEAD /files/d/a.html", &[], b"").expect(200);
    assert_eq!(peek.header("content-length"), Some("1048576"));
    assert_eq!(node.get("/files/empty").expect(200).body, b"");
    node.get("/files/none").problem(404, "not_found", &[]);
    node.request("DELETE /files/none", &[], b"").expect(404);

    node.put("d/a.html", b"2").expect(201);
    node.request("DELETE /files/empty", &[], b"").expect(200);
    catch_up(&node);
    assert_eq!((store.files().len(), get(&[]).body), (1, b"2".into()));

    // The deletion is committed, and the bucket has the file still.
    store.kill();
    node.put("d/a.html", b"3").expect(201);
    node.request("DELETE /files/d/a.html", &[], b"").expect(200);
    drop(node);
    let node = store.node(dir.path(), &["--spool"]);
    store.start();
    node.get("/files/d/a.html").expect(404);
    catch_up(&node);
    assert_eq!(store.files(), [""; 0]);
    output_of(
        Command::new(binary("forebay"))
            .args(["verify", "--dir"])
            .arg(dir.path()),
    );
}

#[test]
fn shipping_the_journal_again_loses_no_freed_file() {
    let (store, dir) = (ObjectStore::running(), scratch());
    let node = store.node(dir.path(), &["--spool"]);
    node.put("a", b"1").expect(201);
    node.request("DELETE /files/a", &[], b"").expect(200);
    let last = node.put("a", b"2").json(201);
    catch_up(&node);
    drop(node);
    fs::remove_file(dir.path().join("state/ship.cursor")).unwrap();
    let node = store.node(dir.path(), &["--spool"]);
    catch_up(&node);
    assert_eq!(node.get("/files/a").expect(200).body, b"2");
    assert!(store.receipt(&last).get("unshipped").is_none());
}

#[test]
fn a_put_that_may_only_create_never_replaces_a_shipped_file() {
    let (store, dir) = (ObjectStore::running(), scratch());
    let node = store.node(dir.path(), &["--spool", "--token=t", "--anonymous=create"]);
    let token = "Authorization: Bearer t";
    for (path, headers, status) in [("a", &[token, CREATE][..], 412), ("anonymous/b", &[], 403)] {
        let start = format!("PUT /files/{path}");
        let mut slow = node.connect();
        slow.send(head(&start, headers, Some(MIB))).send([0]);
        eventually("its body is on its way", || !node.staged().is_empty());
        node.request(&start, headers, b"first").expect(201);
        eventually("the rival was freed", || {
            !dir.path().join("files").join(path).exists()
        });
        slow.send(vec![0; MIB - 1]).reply().expect(status);
        node.request(&start, headers, b"third").expect(status);
        assert_eq!(store.file(path).unwrap(), b"first");
    }
}

#[test]
fn a_long_outage_ends_in_507_and_the_spool_then_drains() {
    let (mut store, volume) = (ObjectStore::stopped(), Volume::on_image("ext4", 32));
    let node = store.node(&volume.root.join("store"), &["--spool"]);
    let put = |number: u64| node.put(&number.to_string(), &noise(number, MIB));
    let taken = (0..).find(|&number| put(number).status != 201).unwrap();
    assert!(taken > 10);
    put(taken).problem(507, "no_space", &[]);
    store.start();
    catch_up(&node);
    eventually("there is room again", || put(taken).status == 201);
    for number in 0..=taken {
        assert!(node.get(&format!("/files/{number}")).expect(200).body == noise(number, MIB));
    }
}

/// No cursor, note or letter can be written, not even at the start.
#[test]
fn a_spool_that_has_no_block_or_no_inode_left_drains() {
    for filling in [
        "cat /dev/zero >>filler; for n in $(seq 999); do echo >$RANDOM$RANDOM; done",
        "for n in $(seq 20000); do : >$n || break; done",
    ] {
        let (mut store, volume) = (ObjectStore::stopped(), Volume::on_image("ext4", 48));
        let dir = volume.root.join("store");
        let node = store.node(&dir, &[]);
        // The followers' own files take some of the inodes that these free.
        let files = [
            ("large", noise(1, 9 * MIB)),
            ("small", noise(2, 9000)),
            ("tiny", noise(3, 1)),
        ];
        for (name, data) in &files {
            node.put(name, data).expect(201);
        }
        drop(node);
        let fill = || {
            let mut shell = Command::new("bash");
            let script =
                format!("for _ in 1 2 3; do ({filling}); sync -f .; done 2>/dev/null; true");
            output_of(shell.args(["-c", &script]).current_dir(&volume.root));
            assert!(fs::write(volume.root.join("more"), [1; 4096]).is_err());
        };
        fill();
        let node = store.node(&dir, &["--spool", "--min-free-space=0"]);
        node.put("new", b"x").expect(507);
        store.start();
        catch_up(&node);
        assert_eq!(node.files(), [""; 0]);
        for (name, data) in &files {
            assert!(node.get(&format!("/files/{name}")).expect(200).body == *data);
        }
        eventually("there is room again", || {
            node.put("new", b"x").status == 201
        });
    }
}
