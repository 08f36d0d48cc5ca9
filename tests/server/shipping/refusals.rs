//! One file that the bucket will not take, among others that it does.

use std::sync::{Arc, Mutex};

use forebay_tests::{MIB, Server, eventually, noise, scratch, walk};
use serde_json::{Value, json};

use super::objects::error;
use super::wire::{self, Answer, Call, Service};
use super::{Bucket, Fate, IMPATIENT, catch_up, failures, proxy, replay_refused};

#[derive(Default)]
pub(super) struct Application(pub(super) Mutex<Vec<Value>>);

impl Service for Application {
    fn answer(&self, call: Call) -> Option<Answer> {
        self.0
            .lock()
            .unwrap()
            .push(serde_json::from_slice(&call.body).unwrap());
        Some(Answer::new(204, ""))
    }
}

/// Posts 1,100 files, which is more than may be under way at once. Gives the last one's path.
fn overfill_the_window(node: &Server) -> String {
    let mut client = node.connect();
    let mut post = || {
        client
            .request("POST /files/?filename=a", &[], b"x")
            .json(201)
    };
    (1..1100).for_each(|_| drop(post()));
    post()["files"][0]["path"].as_str().unwrap().to_owned()
}

#[test]
fn a_refused_file_is_kept_counted_announced_and_can_be_replayed() {
    let (bucket, dir, application) = (Bucket::new(), scratch(), Arc::<Application>::default());
    bucket.plan(|call| match call.path.contains("/. /") {
        true => Fate::Answered(error(400, "XMinioInvalidResourceName")),
        false => Fate::Served,
    });
    let hook = format!("--webhook={}", wire::listen(Arc::clone(&application), None));
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool", &hook, "--sync=off"]);
    let refused = node.put("a/.%20/x", b"refused").json(201);
    overfill_the_window(&node);
    catch_up(&node);
    let marks = json!([{"path": "a/. /x", "reason": "refused"}]);
    assert_eq!(application.0.lock().unwrap()[0]["unshipped"], marks);
    assert_eq!(application.0.lock().unwrap().len(), 1101);
    assert_eq!(bucket.receipt(&refused)["unshipped"], marks);
    assert_eq!(node.files(), ["a/. /x"]);
    assert_eq!(node.metric(r#"unshipped_files_total{reason="refused"}"#), 1);
    assert_eq!(node.metric("ship_refused_events"), 1);
    assert!(
        node.output()
            .contains("400 XMinioInvalidResourceName; the event is set aside")
    );
    drop(node);

    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool"]);
    replay_refused(&node);
    eventually("it went back", || {
        walk(&dir.path().join("state/ship-refused")).len() == 1
    });
    bucket.heal();
    replay_refused(&node);
    eventually("it was shipped and freed", || node.files().is_empty());
    eventually("it was forgotten", || {
        node.metric("ship_refused_events") == 0
    });
    assert_eq!(node.get("/files/a/.%20/x").expect(200).body, b"refused");
    assert_eq!(bucket.receipt(&refused)["unshipped"], Value::Null);
}

/// With no other traffic to show that the bucket works.
#[test]
fn a_size_that_a_proxy_turns_away_is_set_aside_and_tried_again_unasked() {
    let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 9 * MIB));
    bucket.plan(|call| {
        if call.body.len() > MIB {
            proxy(413)
        } else {
            Fate::Served
        }
    });
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool"]);
    let large = node.put("large", &data).json(201);
    catch_up(&node);
    assert_eq!(bucket.receipt(&large)["unshipped"][0]["reason"], "refused");
    assert_eq!(node.files(), ["large"]);
    bucket.heal();
    eventually("it was shipped and freed", || node.files().is_empty());
    assert!(bucket.file("large").unwrap() == data);
    assert_eq!(bucket.objects().open_uploads(), 0);
}

#[test]
fn a_replay_ships_no_later_file_and_a_refused_deletion_stays_deleted() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool"]);
    node.put("locked-gone", b"deleted").expect(201);
    catch_up(&node);
    bucket.plan(
        |call| match call.path.contains("locked") && call.method != "GET" {
            true => Fate::Answered(error(403, "AccessDenied")),
            false => Fate::Served,
        },
    );
    let old = node.put("locked", b"old").json(201);
    node.request("DELETE /files/locked-gone", &[], b"")
        .expect(200);
    catch_up(&node);
    drop(node);
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool"]);
    node.get("/files/locked-gone").expect(404);
    assert!(bucket.file("locked-gone").is_some());

    bucket.heal();
    let new = node.put("locked", b"new").json(200);
    replay_refused(&node);
    eventually("both were replayed", || {
        node.metric("ship_refused_events") == 0
    });
    catch_up(&node);
    let object = bucket.objects().by_key["files/locked"].clone();
    assert_eq!(
        (&*object.bytes, &*object.headers["x-amz-meta-forebay-id"]),
        (&b"new"[..], new["id"].as_str().unwrap())
    );
    assert_ne!(bucket.receipt(&old)["unshipped"][0]["reason"], "refused");
    assert_eq!(bucket.file("locked-gone"), None);
}

#[test]
fn a_receipt_that_is_turned_away_holds_up_no_other() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let is_suspect = |call: &Call| String::from_utf8_lossy(&call.body).contains("<script>");
    bucket.plan(move |call| {
        if is_suspect(call) {
            proxy(403)
        } else {
            Fate::Served
        }
    });
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &[]);
    let suspect = node.put("%3Cscript%3E", b"x").json(201);
    eventually("it was set aside", || {
        node.put("other", b"x");
        node.metric("ship_refused_events") == 1
    });
    catch_up(&node);
    bucket.heal();
    eventually("it was replayed", || {
        node.metric("ship_refused_events") == 0
    });
    assert_eq!(bucket.receipt(&suspect)["id"], suspect["id"]);
}

#[test]
fn nothing_is_set_aside_while_the_bucket_refuses_all() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.plan(|_| Fate::Answered(error(403, "AccessDenied")));
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool"]);
    node.put("a", b"x").expect(201);
    eventually("it had tried its receipt", || {
        !bucket
            .calls(|call| call.path.contains("receipts"))
            .is_empty()
    });
    assert!(failures(&node) >= 7);
    // The next try of its file is the first request that the bucket takes.
    let mut is_healed = false;
    bucket.plan(move |call| {
        is_healed |= call.path.contains("files/");
        match is_healed {
            true => Fate::Served,
            false => Fate::Answered(error(403, "AccessDenied")),
        }
    });
    catch_up(&node);
    assert_eq!(node.metric(r#"unshipped_files_total{reason="refused"}"#), 0);
    assert_eq!(
        (bucket.file("a"), node.files()),
        (Some(b"x".into()), vec![])
    );
}

#[test]
fn a_file_that_takes_long_holds_up_neither_the_shipping_nor_the_freeing_of_others() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let _slow = bucket.pause_first(|call| call.path.ends_with("slow"));
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool", "--sync=off"]);
    node.put("slow", b"x").expect(201);
    let last = overfill_the_window(&node);
    eventually("the last was freed", || {
        !dir.path().join("files").join(&last).exists()
    });
    // On a slow machine the request may have timed out by now.
    assert!(bucket.file("slow").is_none() || failures(&node) > 0);
    assert_eq!(node.get(&format!("/files/{last}")).expect(200).body, b"x");
}

/// A file in the place of both folders stands for a full disk.
#[test]
fn a_file_that_cannot_be_set_aside_is_shipped_when_the_bucket_takes_it() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.plan(|call| {
        if call.path.contains("files/") {
            proxy(502)
        } else {
            Fate::Served
        }
    });
    std::fs::create_dir(dir.path().join("state")).unwrap();
    for tray in ["refused", "replay"] {
        std::fs::write(dir.path().join(format!("state/ship-{tray}")), "").unwrap();
    }
    let node = bucket.node_with_times(IMPATIENT, dir.path(), &["--spool"]);
    let event = node.put("a", b"x").json(201);
    let attempts = || bucket.calls(|call| call.path.contains("files/")).len();
    eventually("it went on after its last rounds", || attempts() >= 10);
    bucket.heal();
    catch_up(&node);
    assert_eq!(
        (node.files(), bucket.receipt(&event).get("unshipped")),
        (vec![], None)
    );
}
