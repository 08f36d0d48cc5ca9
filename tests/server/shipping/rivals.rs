//! Uploads that may only create their file, on nodes that cannot see each other's disks.

use std::sync::Arc;

use forebay_tests::{MIB, Server, noise, scratch};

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
