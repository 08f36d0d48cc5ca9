//! The newer version stands, against requests that land late and nodes that come back.

use std::fs;
use std::path::Path;

use forebay_tests::{MIB, Server, eventually, noise, scratch, walk};

use super::{Bucket, Fate, catch_up};

/// Holds back the first request with `method` that would change a file.
fn hold_first(bucket: &Bucket, method: &'static str) {
    let mut is_first = true;
    bucket.plan(move |call| {
        let is_last_step =
            call.method == method && (method == "POST") == call.query.contains_key("uploadId");
        match is_last_step && call.path.contains("files/") && std::mem::take(&mut is_first) {
            true => Fate::Held,
            false => Fate::Served,
        }
    });
}

#[test]
fn a_write_that_lands_late_does_not_undo_a_newer_one() {
    for (method, size, status) in [("PUT", 9, 412), ("POST", 9 * MIB, 404)] {
        for is_replacement in [false, true] {
            let (bucket, dir) = (Bucket::new(), scratch());
            let node = bucket.node(dir.path(), &["--spool"]);
            if is_replacement {
                node.put("a", b"first").expect(201);
                catch_up(&node);
            }
            hold_first(&bucket, method);
            for seed in [1, 2] {
                node.put("a", &noise(seed, size)).expect(201);
                catch_up(&node);
            }
            assert_eq!((bucket.land(), node.files()), (vec![status], vec![]));
            assert!(node.get("/files/a").expect(200).body == noise(2, size));
        }
    }
}

#[test]
fn a_write_that_lands_after_its_files_deletion_is_never_served_and_is_deleted_again() {
    // Whether the node is killed before the deletion, and after it.
    for restarts in [[false, false], [false, true], [true, false], [true, true]] {
        let (bucket, dir) = (Bucket::new(), scratch());
        let start = || bucket.node(dir.path(), &["--spool"]);
        let settle = |node: Server, is_restarted: bool| {
            catch_up(&node);
            if !is_restarted {
                return node;
            }
            drop(node);
            start()
        };
        hold_first(&bucket, "PUT");
        let node = start();
        node.put("a", b"x").expect(201);
        let node = settle(node, restarts[0]);
        node.request("DELETE /files/a", &[], b"").expect(200);
        let node = settle(node, restarts[1]);
        assert_eq!(bucket.land(), [200]);
        node.get("/files/a").expect(404);
        eventually("it was deleted again", || bucket.file("a").is_none());
    }
}

#[test]
fn a_deletion_that_lands_late_does_not_take_a_newer_file() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &[]);
    hold_first(&bucket, "DELETE");
    node.put("a", b"old").expect(201);
    catch_up(&node);
    node.request("DELETE /files/a", &[], b"").expect(200);
    node.put("a", b"new").expect(201);
    catch_up(&node);
    assert_eq!(
        (bucket.land(), bucket.file("a")),
        (vec![412], Some(b"new".into()))
    );
}

pub(super) fn copy_store(from: &Path, to: &Path) {
    for name in walk(from) {
        fs::create_dir_all(to.join(&name).parent().unwrap()).unwrap();
        fs::copy(from.join(&name), to.join(&name)).unwrap();
    }
}

#[test]
fn a_node_that_is_restored_undoes_nothing_newer_and_can_still_replace_it() {
    for is_same_node in [true, false] {
        let (bucket, [dir, backup, other]) = (Bucket::new(), [(); 3].map(|()| scratch()));
        let mut lagging = Server::start_in(dir.path(), &[]);
        lagging.put("replaced", b"old").expect(201);
        lagging.put("deleted", b"old").expect(201);
        lagging
            .request("DELETE /files/deleted", &[], b"")
            .expect(200);
        lagging.signal(rustix::process::Signal::TERM);
        lagging.wait();
        copy_store(dir.path(), backup.path());

        let node = bucket.node(
            if is_same_node {
                dir.path()
            } else {
                other.path()
            },
            &[],
        );
        for path in ["x", "y", "z", "replaced", "deleted"] {
            node.put(path, b"new");
        }
        catch_up(&node);
        drop(node);

        let restored = bucket.node(backup.path(), &["--spool"]);
        catch_up(&restored);
        for path in ["replaced", "deleted"] {
            assert_eq!(
                restored.get(&format!("/files/{path}")).expect(200).body,
                b"new"
            );
        }
        assert_eq!(
            restored.metric(r#"unshipped_files_total{reason="superseded"}"#),
            2
        );
        // Its number is lower than that of the object.
        assert_eq!(restored.put("replaced", b"newest").json(201)["seq"], 4);
        catch_up(&restored);
        assert_eq!(bucket.file("replaced").unwrap(), b"newest");
    }
}

#[test]
fn an_object_that_was_there_before_the_request_is_older_whatever_its_nodes_clock_said() {
    let (bucket, [dir, other]) = (Bucket::new(), [(); 2].map(|()| scratch()));
    let ahead = bucket.node(other.path(), &[]);
    ahead.put("a", b"old").expect(201);
    catch_up(&ahead);
    let mut objects = bucket.objects();
    let object = objects.by_key.get_mut("files/a").unwrap();
    object
        .headers
        .insert("x-amz-meta-forebay-id".into(), "7".repeat(26));
    object.modified -= std::time::Duration::from_secs(120);
    drop(objects);
    let node = bucket.node(dir.path(), &["--spool"]);
    node.put("a", b"new").expect(201);
    catch_up(&node);
    assert_eq!(bucket.file("a").unwrap(), b"new");
}

#[test]
fn the_cursor_moves_though_the_doubts_cannot_be_saved() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    fs::create_dir(dir.path().join("state/ship-doubts.new")).unwrap();
    hold_first(&bucket, "PUT");
    node.put("a", b"x").expect(201);
    catch_up(&node);
    assert_eq!((bucket.land(), node.files()), (vec![412], vec![]));
}

#[test]
fn a_backlog_is_shipped_without_saving_its_paths() {
    let (bucket, dir) = (Bucket::new(), scratch());
    Server::start_in(dir.path(), &[]).put("a", b"x").expect(201);
    catch_up(&bucket.node(dir.path(), &["--spool"]));
    assert_eq!(bucket.file("a").unwrap(), b"x");
    assert!(!dir.path().join("state/ship-doubts.json").exists());
}
