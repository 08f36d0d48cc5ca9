//! Paths that a disk keeps apart and a store may not.

use std::path::Path;

use forebay_tests::{Form, MIB, Server, eventually, noise, scratch};
use serde_json::Value;

use super::objects::{Support, error};
use super::{Bucket, Fate, catch_up, failures, nfc};

/// The key that the bucket's receipt gives for the file of `event`, which must have clashed.
#[track_caller]
fn spare_key(bucket: &Bucket, event: &Value) -> String {
    let mark = &bucket.receipt(event)["unshipped"][0];
    assert_eq!(mark["reason"], "name_clash");
    assert_eq!(mark["path"], event["files"][0]["path"]);
    mark["key"].as_str().unwrap().to_owned()
}

#[track_caller]
fn ship(node: &Server, path: &str, bytes: &[u8]) -> Value {
    let event = node.put(path, bytes).json(201);
    catch_up(node);
    event
}

#[track_caller]
fn delete(node: &Server, path: &str) {
    node.request(&format!("DELETE /files/{path}"), &[], b"")
        .expect(200);
    catch_up(node);
}

#[track_caller]
fn read(node: &Server, path: &str) -> Vec<u8> {
    node.get(&format!("/files/{path}")).expect(200).body
}

/// Both paths stay two files through a replacement and a deletion, whichever node is asked.
fn check_apart(bucket: &Bucket, [first, second]: [&str; 2], size: usize) {
    let (dirs, data) = ([scratch(), scratch()], noise(1, size));
    let [a, b] = dirs
        .each_ref()
        .map(|dir| bucket.node(dir.path(), &["--spool"]));
    ship(&a, first, b"first");
    b.get(&format!("/files/{second}")).expect(404);
    let key = spare_key(bucket, &ship(&b, second, &data));
    assert!(bucket.objects().by_key[&key].bytes == data);
    for node in [&a, &b] {
        assert!(read(node, first) == b"first" && read(node, second) == data);
        assert_eq!((node.files(), failures(node)), (vec![], 0));
    }
    ship(&a, second, b"newer");
    delete(&b, second);
    assert_eq!(read(&b, first), b"first");
    assert!(!bucket.objects().by_key.contains_key(&key));

    ship(&a, second, b"again");
    delete(&a, first);
    a.get(&format!("/files/{first}")).expect(404);
    assert_eq!(read(&b, second), b"again");
    ship(&b, second, b"last");
    assert_eq!(bucket.objects().by_key[&key].bytes, b"last");
}

#[test]
fn a_file_and_a_folder_of_one_name_both_stay() {
    for (paths, size) in [
        (["shoot", "shoot/a.mov"], 5),
        (["shoot/a.mov", "shoot"], 5),
        (["in/shoot", "in/shoot/day/a.mov"], 8 * MIB + 1),
    ] {
        let bucket = Bucket::new();
        bucket.objects().is_tree = true;
        check_apart(&bucket, paths, size);
    }
}

#[test]
fn names_that_the_store_folds_into_one_both_stay() {
    let slashed = |key: &str| key.replace('\\', "/");
    for (fold, paths) in [
        (nfc as fn(&str) -> String, ["caf%C3%A9", "cafe%CC%81"]),
        (nfc, ["cafe%CC%81/a", "caf%C3%A9/a"]),
        (str::to_lowercase, ["A.jpg", "a.JPG"]),
        (
            |key| key.trim_end_matches(['.', ' ']).into(),
            ["a", "a.%20"],
        ),
        (slashed, ["a/b", "a%5Cb"]),
    ] {
        let bucket = Bucket::new();
        bucket.objects().fold = Some(fold);
        check_apart(&bucket, paths, 5);
    }
}

#[test]
fn names_that_the_store_keeps_apart_have_their_own_keys() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    for path in [
        "caf%C3%A9",
        "cafe%CC%81",
        "A",
        "a",
        "d/1",
        "d/2",
        "d/e/3",
        "d.txt",
    ] {
        let event = ship(&node, path, path.as_bytes());
        let stored = bucket.file(event["files"][0]["path"].as_str().unwrap());
        assert_eq!(stored.unwrap(), path.as_bytes());
        assert_eq!(Some(bucket.receipt(&event)), node.journal().pop());
    }
}

#[test]
fn a_store_that_fails_to_read_a_folders_key_is_asked_for_a_listing() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    ship(&node, "file", b"1");
    ship(&node, "folder.txt", b"2");
    bucket.plan(|call| match &*call.path {
        "/b/files/file" | "/b/files/folder" => Fate::Answered(error(500, "InternalError")),
        _ => Fate::Served,
    });
    ship(&node, "folder/a", b"3");
    let key = spare_key(&bucket, &ship(&node, "file/a", b"4"));
    assert_eq!(bucket.objects().by_key[&key].bytes, b"4");
    assert_eq!(
        (bucket.file("folder/a").unwrap(), failures(&node)),
        (b"3".into(), 0)
    );
}

#[test]
fn a_freed_file_is_read_and_deleted_while_the_disk_has_the_other_kind_under_its_name() {
    for [freed, local] in [["shoot", "shoot/a.mov"], ["shoot/a.mov", "shoot"]] {
        let (bucket, dir) = (Bucket::new(), scratch());
        let node = bucket.node(dir.path(), &["--spool"]);
        ship(&node, freed, b"freed");
        let write = bucket.pause_first(|call| call.is_write());
        node.put(local, b"local").expect(201);
        write.wait();
        assert_eq!(
            [read(&node, freed), read(&node, local)],
            [b"freed", b"local"]
        );
        node.request(&format!("DELETE /files/{freed}"), &[], b"")
            .expect(200);
        drop(write);
        catch_up(&node);
        node.get(&format!("/files/{freed}")).expect(404);
        assert_eq!(
            (read(&node, local), node.files()),
            (b"local".into(), vec![])
        );
    }
}

#[test]
fn a_name_that_was_deleted_first_is_free_however_slow_its_deletion_is() {
    for [old, new] in [["shoot", "shoot/a.mov"], ["shoot/a.mov", "shoot"]] {
        let (bucket, dir) = (Bucket::new(), scratch());
        let node = bucket.node(dir.path(), &["--spool"]);
        ship(&node, old, b"old");
        let deletion = bucket.pause_first(|call| call.method == "DELETE");
        node.request(&format!("DELETE /files/{old}"), &[], b"")
            .expect(200);
        deletion.wait();
        node.put(new, b"new").expect(201);
        let later = node.put("later", b"x").json(201);
        eventually("a later event was shipped", || bucket.has_receipt(&later));
        drop(deletion);
        catch_up(&node);
        assert_eq!(
            (bucket.file(old), bucket.file(new)),
            (None, Some(b"new".into()))
        );
    }
}

#[test]
fn a_file_and_a_folder_that_two_nodes_ship_at_once_both_stay() {
    for [slow, quick] in [["shoot/a.mov", "shoot"], ["shoot", "shoot/a.mov"]] {
        for is_tree in [true, false] {
            let (bucket, dirs) = (Bucket::new(), [scratch(), scratch()]);
            bucket.objects().is_tree = is_tree;
            let [a, b] = dirs
                .each_ref()
                .map(|dir| bucket.node(dir.path(), &["--spool"]));
            let write =
                bucket.pause_first(move |call| call.is_write() && call.path.ends_with(slow));
            a.put(slow, b"slow").expect(201);
            write.wait();
            ship(&b, quick, b"quick");
            drop(write);
            catch_up(&a);
            assert_eq!([read(&b, slow), read(&a, quick)], [&b"slow"[..], b"quick"]);
            assert!(bucket.file("shoot").is_none() && bucket.file("shoot/a.mov").is_some());
        }
    }
}

#[test]
fn without_a_spool_an_object_whose_file_has_left_the_disk_is_not_hidden() {
    for [first, second] in [["shoot", "shoot/a.mov"], ["shoot/a.mov", "shoot"]] {
        let (bucket, dir) = (Bucket::new(), scratch());
        bucket.objects().is_tree = true;
        let node = bucket.node(dir.path(), &[]);
        ship(&node, first, b"first");
        std::fs::rename(dir.path().join("files/shoot"), dir.path().join("moved")).unwrap();
        let key = spare_key(&bucket, &ship(&node, second, b"second"));
        assert_eq!(bucket.file(first).unwrap(), b"first");
        assert_eq!(bucket.objects().by_key[&key].bytes, b"second");
        assert_eq!(
            node.metric(r#"unshipped_files_total{reason="name_clash"}"#),
            1
        );
    }
}

#[test]
fn twins_in_one_form_or_one_backlog_both_stay_on_a_store_without_conditions() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.objects().fold = Some(str::to_lowercase);
    bucket.objects().conditions = Support::Ignored;
    let lagging = Server::start_in(dir.path(), &[]);
    for path in ["A", "a"] {
        lagging.put(path, path.as_bytes()).expect(201);
    }
    drop(lagging);
    let node = bucket.node(dir.path(), &["--spool"]);
    let event = node
        .post(&Form::new().file("B", b"B").file("b", b"b").end())
        .json(201);
    catch_up(&node);
    assert_eq!(node.files(), [""; 0]);
    let posted = [0, 1].map(|index| event["files"][index]["path"].as_str().unwrap());
    let found = ["A", "a", posted[0], posted[1]].map(|path| read(&node, path));
    assert_eq!(found.concat(), b"AaBb");
}

#[test]
fn an_object_that_names_no_path_is_known_by_its_receipt() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.objects().fold = Some(nfc);
    let node = bucket.node(dir.path(), &["--spool"]);
    ship(&node, "cafe%CC%81", b"old");
    // As release 23bc12d shipped it.
    let mut objects = bucket.objects();
    let headers = &mut objects.by_key.get_mut("files/café").unwrap().headers;
    headers.retain(|name, _| !name.ends_with("-path") && !name.ends_with("-etag"));
    drop(objects);
    ship(&node, "caf%C3%A9", b"new");
    assert_eq!(
        [read(&node, "cafe%CC%81"), read(&node, "caf%C3%A9")],
        [b"old", b"new"]
    );
}

#[test]
fn a_clash_is_still_reported_when_its_event_is_shipped_again() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    ship(&node, "shoot", b"1");
    let event = ship(&node, "shoot/a.mov", b"2");
    let key = spare_key(&bucket, &event);
    drop(node);
    std::fs::remove_file(dir.path().join("state/ship.cursor")).unwrap();
    bucket.plan(
        |call| match call.is_write() && !call.path.contains("receipts") {
            true => Fate::Dropped,
            false => Fate::Served,
        },
    );
    catch_up(&bucket.node(dir.path(), &["--spool"]));
    assert_eq!(spare_key(&bucket, &event), key);
}

/// The node stores them without shipping, so that they wait for its next start.
fn post_backlog(dir: &Path, count: usize) -> Vec<Value> {
    let (node, form) = (
        Server::start_in(dir, &[]),
        Form::new().file("a", b"old").end(),
    );
    (0..count).map(|_| node.post(&form).json(201)).collect()
}

#[test]
fn a_posted_backlog_is_not_looked_for_at_spare_keys_that_no_file_has() {
    let (bucket, dir) = (Bucket::new(), scratch());
    post_backlog(dir.path(), 3);
    catch_up(&bucket.node(dir.path(), &[]));
    assert_eq!(bucket.objects().by_key.len(), 6);
    assert!(
        bucket
            .calls(|call| call.path.contains("clashes/"))
            .is_empty()
    );
    assert_eq!(
        bucket.calls(|call| call.query.contains_key("prefix")).len(),
        1
    );
}

#[test]
fn a_posted_backlog_does_not_hide_a_newer_file_at_its_spare_key() {
    for may_list in [true, false] {
        let (bucket, [dir, other]) = (Bucket::new(), [(); 2].map(|()| scratch()));
        let event = post_backlog(dir.path(), 1).remove(0);
        let path = event["files"][0]["path"].as_str().unwrap();
        let (folder, _) = path.split_once('/').unwrap();
        let node = bucket.node(other.path(), &["--spool"]);
        ship(&node, folder, b"in the way");
        spare_key(&bucket, &ship(&node, path, b"new"));
        delete(&node, folder);
        bucket.plan(
            move |call| match call.query.contains_key("prefix") && !may_list {
                true => Fate::Answered(error(403, "AccessDenied")),
                false => Fate::Served,
            },
        );
        catch_up(&bucket.node(dir.path(), &[]));
        assert_eq!(read(&node, path), b"new", "{may_list}");
    }
}

#[test]
fn a_backslash_that_a_release_shipped_is_reached_without_its_receipt() {
    let resolved = |key: &str| key.replace('\\', "/").replace("x/../", "");
    for fold in [None, Some(resolved as fn(&str) -> String)] {
        let (bucket, dir) = (Bucket::new(), scratch());
        bucket.objects().fold = fold;
        let node = bucket.node(dir.path(), &["--spool"]);
        ship(&node, "b", b"old");
        // As release 23bc12d shipped them.
        let mut objects = bucket.objects();
        let mut object = objects.by_key["files/b"].clone();
        object
            .headers
            .retain(|name, _| !name.ends_with("-path") && !name.ends_with("-etag"));
        let keys = ["files/b", "files/k\\l"].map(|key| objects.folded(key));
        objects.by_key = keys.map(|key| (key, object.clone())).into();
        drop(objects);
        assert_eq!(read(&node, "k%5Cl"), b"old");
        delete(&node, "k%5Cl");
        node.get("/files/k%5Cl").expect(404);
        ship(&node, "x%5C..%5Cb", b"other");
        assert_eq!(read(&node, "b"), b"old");
    }
}
