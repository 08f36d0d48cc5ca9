//! Uploads that may only create their file, on nodes that cannot see each other's disks.

use std::sync::Arc;

use forebay_tests::{MIB, Server, noise, scratch};

use super::order::copy_store;
use super::refusals::Application;
use super::{Bucket, catch_up, wire};

const CREATE: &[&str] = &["If-None-Match: *"];

#[test]
fn the_upload_that_is_shipped_second_is_kept_and_its_event_says_where() {
    for (loser_is_first, [loser_has, winner_has], size) in [
        (true, [CREATE, CREATE], 5),
        (false, [CREATE, CREATE], 8 * MIB + 1),
        (false, [CREATE, &[]], 5),
        // A create-only upload must not outrank a file that was acknowledged before it began.
        (true, [&[], CREATE], 5),
    ] {
        let (bucket, dirs, data) = (Bucket::new(), [scratch(), scratch()], noise(1, size));
        // Neither ships yet.
        let nodes = dirs.each_ref().map(|dir| Server::start_in(dir.path(), &[]));
        let mut uploads = [
            (&nodes[0], loser_has, &data[..]),
            (&nodes[1], winner_has, b"winner"),
        ];
        if !loser_is_first {
            uploads.reverse();
        }
        for (node, headers, bytes) in uploads {
            node.request("PUT /files/in/a.mp4", headers, bytes)
                .expect(201);
        }
        let event = nodes[0].journal().remove(0);
        drop(nodes);

        let winner = bucket.node(dirs[1].path(), &["--spool"]);
        catch_up(&winner);
        let application = Arc::<Application>::default();
        let hook = format!("--webhook={}", wire::listen(Arc::clone(&application), None));
        // The spool comes after a restart, so it must find the object for itself.
        catch_up(&bucket.node(dirs[0].path(), &[]));
        let loser = bucket.node(dirs[0].path(), &["--spool", &hook]);
        catch_up(&loser);

        let kept = format!("in/{}-a.mp4", event["id"].as_str().unwrap());
        let marks = serde_json::json!([{
            "path": "in/a.mp4", "reason": "conflict", "kept_as": kept, "key": format!("files/{kept}"),
        }]);
        assert_eq!(bucket.receipt(&event)["unshipped"], marks);
        assert_eq!(application.0.lock().unwrap()[0]["unshipped"], marks);
        for node in [&winner, &loser] {
            assert_eq!(node.files(), [""; 0]);
            assert_eq!(node.get("/files/in/a.mp4").expect(200).body, b"winner");
            assert!(node.get(&format!("/files/{kept}")).expect(200).body == data);
        }
    }
}

#[test]
fn a_rival_that_comes_between_the_look_and_the_write_is_not_replaced() {
    let (bucket, dirs) = (Bucket::new(), [scratch(), scratch()]);
    let [slow, quick] = dirs
        .each_ref()
        .map(|dir| bucket.node(dir.path(), &["--spool"]));
    let write = bucket.pause_first(|call| call.is_write());
    let event = slow.request("PUT /files/a", CREATE, b"slow").json(201);
    write.wait();
    quick.request("PUT /files/a", CREATE, b"quick").expect(201);
    catch_up(&quick);
    drop(write);
    catch_up(&slow);
    let kept = bucket.receipt(&event)["unshipped"][0]["kept_as"].take();
    assert_eq!(bucket.file(kept.as_str().unwrap()).unwrap(), b"slow");
    assert_eq!(
        (bucket.file("a").unwrap(), slow.files()),
        (b"quick".into(), vec![])
    );
}

#[test]
fn a_path_can_be_created_again_after_its_deletion_and_replaced_by_a_later_upload() {
    let (bucket, dirs) = (Bucket::new(), [scratch(), scratch()]);
    let [a, b] = dirs
        .each_ref()
        .map(|dir| bucket.node(dir.path(), &["--spool"]));
    a.request("PUT /files/a", CREATE, b"1").expect(201);
    catch_up(&a);
    a.request("DELETE /files/a", &[], b"").expect(200);
    a.request("PUT /files/a", CREATE, b"2").expect(201);
    catch_up(&a);
    assert_eq!(bucket.file("a").unwrap(), b"2");
    b.put("a", b"3").expect(201);
    catch_up(&b);
    assert_eq!(bucket.file("a").unwrap(), b"3");
    assert_eq!(
        bucket
            .objects()
            .by_key
            .keys()
            .filter(|key| key.starts_with("files/"))
            .count(),
        1
    );
}

fn delete(node: &Server) {
    node.request("DELETE /files/a", &[], b"").expect(200);
}

/// The bytes of each object in `files/`.
fn contents(bucket: &Bucket) -> Vec<String> {
    let objects = bucket.objects();
    let files = objects
        .by_key
        .iter()
        .filter(|(key, _)| key.starts_with("files/"));
    files
        .map(|(_, object)| String::from_utf8_lossy(&object.bytes).into())
        .collect()
}

#[test]
fn a_deletion_after_a_conflict_takes_the_kept_file_and_spares_the_other() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &[]);
    node.request("PUT /files/a", CREATE, b"archived")
        .expect(201);
    catch_up(&node);
    std::fs::remove_file(dir.path().join("files/a")).unwrap();
    node.request("PUT /files/a", CREATE, b"new").expect(201);
    catch_up(&node);
    assert_eq!(contents(&bucket), ["new", "archived"]);
    drop(node);
    let node = bucket.node(dir.path(), &[]);
    delete(&node);
    catch_up(&node);
    assert_eq!(contents(&bucket), ["archived"]);
    drop(node);
    std::fs::remove_file(dir.path().join("state/ship.cursor")).unwrap();
    catch_up(&bucket.node(dir.path(), &[]));
    assert_eq!(contents(&bucket), ["archived"]);
}

#[test]
fn a_file_that_is_deleted_before_it_is_shipped_takes_only_what_it_would_have_replaced() {
    for is_replaced in [false, true] {
        let (bucket, dirs) = (Bucket::new(), [scratch(), scratch()]);
        let winner = bucket.node(dirs[0].path(), &["--spool"]);
        winner
            .request("PUT /files/a", CREATE, b"winner")
            .expect(201);
        catch_up(&winner);
        let late = Server::start_in(dirs[1].path(), &[]);
        late.request("PUT /files/a", CREATE, b"late").expect(201);
        if is_replaced {
            late.put("a", b"replacement").expect(200);
        }
        delete(&late);
        drop(late);
        let late = bucket.node(dirs[1].path(), &["--spool"]);
        catch_up(&late);
        if !is_replaced {
            assert_eq!(late.get("/files/a").expect(200).body, b"winner");
            delete(&late);
            catch_up(&late);
        }
        assert_eq!(contents(&bucket), [""; 0]);
    }
}

#[test]
fn once_the_kept_file_is_freed_a_deletion_takes_the_file_that_is_served() {
    let (bucket, dirs) = (Bucket::new(), [scratch(), scratch()]);
    let loser = Server::start_in(dirs[0].path(), &[]);
    loser.request("PUT /files/a", CREATE, b"loser").expect(201);
    drop(loser);
    let winner = bucket.node(dirs[1].path(), &["--spool"]);
    winner
        .request("PUT /files/a", CREATE, b"winner")
        .expect(201);
    catch_up(&winner);
    let loser = bucket.node(dirs[0].path(), &["--spool"]);
    catch_up(&loser);
    delete(&loser);
    catch_up(&loser);
    assert_eq!(contents(&bucket), ["loser"]);
}

#[test]
fn a_restored_node_does_not_bring_a_deleted_file_back_as_a_conflict() {
    let (bucket, [dir, backup, other]) = (Bucket::new(), [(); 3].map(|()| scratch()));
    let mut lagging = Server::start_in(dir.path(), &[]);
    lagging.put("a", b"deleted").expect(201);
    lagging.signal(rustix::process::Signal::TERM);
    lagging.wait();
    copy_store(dir.path(), backup.path());
    catch_up(&bucket.node(dir.path(), &["--spool"]));
    let other = bucket.node(other.path(), &["--spool"]);
    delete(&other);
    catch_up(&other);
    other.request("PUT /files/a", CREATE, b"new").expect(201);
    catch_up(&other);
    let restored = bucket.node(backup.path(), &["--spool"]);
    catch_up(&restored);
    assert_eq!(contents(&bucket), ["new"]);
    assert_eq!(restored.get("/files/a").expect(200).body, b"new");
}
