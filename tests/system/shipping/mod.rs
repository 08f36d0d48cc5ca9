//! Shipping to a real S3 server, and signed webhooks.

mod nodes;
mod site;
mod spool;
mod stores;

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::{Form, MIB, Server, eventually, noise, scratch, walk};
use serde_json::{Value, json};

use crate::programs::output_of;
use site::{Application, ObjectStore, SECRET, catch_up};

#[test]
fn the_published_verifier_takes_our_signature_and_no_other() {
    let application = Application::start();
    let start = |secret| Server::start(&[&application.flag, "--webhook-secret", secret]);
    let other = SECRET.replace("MDEy", "MDEz");
    let (right, wrong) = (start(SECRET), start(&other));
    wrong.put("forged", b"x").expect(201);
    right.put("%C3%A9%20%F0%9F%8E%AC", b"x").expect(201);
    catch_up(&right);
    eventually("it was refused", || wrong.output().contains("answered 401"));
    assert_eq!(application.heard(), ["stored é 🎬"]);

    // While a secret is changed, the application may know either.
    let dir = scratch();
    let file = dir.path().join("secrets");
    fs::write(&file, format!("{SECRET}\r\n{other}\r\n")).unwrap();
    let ways: [&[&str]; 3] = [
        &["--webhook-secret", &other, "--webhook-secret", SECRET],
        &["--webhook-secret", &format!("{other},{SECRET}")],
        &["--webhook-secret-file", file.to_str().unwrap()],
    ];
    for flags in ways {
        let node = Server::start(&[&[&*application.flag], flags].concat());
        node.put("a", b"x").expect(201);
        catch_up(&node);
    }
    assert_eq!(application.heard().len(), 4);
}

#[test]
fn the_bucket_comes_to_mirror_the_folder_with_a_receipt_for_each_event() {
    let (store, dir) = (ObjectStore::running(), scratch());
    let node = store.node(dir.path(), &[]);
    let form = Form::new()
        .file("a b+c%41#?&é.txt", b"1")
        .file("empty", b"");
    node.post(&form.end()).expect(201);
    node.put("large", &noise(1, 17 * MIB)).expect(201);
    let odd_type = ["Content-Type: text/plain;   charset=\"a  b\""];
    node.request(
        "PUT /files/SlowDown~(1)*'%20",
        &odd_type,
        &noise(2, 9 * MIB),
    )
    .expect(201);
    for round in 0..60_u8 {
        let path = format!("hot/{}", round % 3);
        assert!(node.put(&path, &[round]).status < 300);
        if round % 7 == 1 {
            node.request(&format!("DELETE /files/{path}"), &[], b"")
                .expect(200);
        }
    }
    catch_up(&node);
    assert_eq!((store.files(), store.files().len()), (node.files(), 6));
    for path in node.files() {
        assert!(
            store.file(&path) == Some(node.stored(&json!(path))),
            "{path}"
        );
    }
    for event in node.journal() {
        let mut receipt = store.receipt(&event);
        receipt.as_object_mut().unwrap().remove("unshipped");
        assert_eq!(receipt, event);
    }
    assert_eq!(
        node.metric(r#"follower_failures_total{follower="ship"}"#),
        0
    );
    let metrics = dir.path().join("metrics");
    fs::write(&metrics, node.get("/metrics").body).unwrap();
    let mut promtool = Command::new("promtool");
    output_of(
        promtool
            .args(["check", "metrics"])
            .stdin(fs::File::open(metrics).unwrap()),
    );
}

#[test]
fn a_file_that_is_no_longer_the_events_own_is_reported_and_never_freed() {
    let (store, dir) = (ObjectStore::running(), scratch());
    let node = Server::start_in(dir.path(), &[]);
    let [old, moved, edited] = ["a", "moved", "edited"].map(|path| node.put(path, b"1").json(201));
    let new = node.put("a", b"2").json(200);
    let at = |path| dir.path().join(path);
    fs::rename(at("files/moved"), at("elsewhere")).unwrap();
    fs::write(at("files/edited"), "longer").unwrap();
    drop(node);
    let node = store.node(dir.path(), &[]);
    catch_up(&node);
    for (event, reason) in [(old, "superseded"), (moved, "missing"), (edited, "changed")] {
        let path = &event["files"][0]["path"];
        assert_eq!(
            store.receipt(&event)["unshipped"],
            json!([{"path": path, "reason": reason}])
        );
        assert_eq!(
            node.metric(&format!(r#"unshipped_files_total{{reason="{reason}"}}"#)),
            1
        );
    }
    assert_eq!(store.receipt(&new)["unshipped"], Value::Null);
    assert_eq!(
        (store.files(), store.file("a")),
        (vec!["a".into()], Some(b"2".into()))
    );
    drop(node);

    fs::rename(at("elsewhere"), at("files/moved")).unwrap();
    let node = store.node(dir.path(), &["--spool"]);
    catch_up(&node);
    assert_eq!(node.files(), ["edited", "moved"]);
}

/// Has a node take a file, and kills it while it ships that.
fn ship_some_parts(store: &ObjectStore, dir: &Path, name: &str, data: &[u8]) {
    let mut node = store.node(dir, &[]);
    node.put(name, data).expect(201);
    let note = dir.join("state/ship-uploads/1.0");
    eventually("a part arrived", || {
        fs::read_to_string(&note).is_ok_and(|note| note.lines().count() > 1)
    });
    node.kill();
    assert!(store.loose_parts() > 0);
}

#[test]
fn a_multipart_upload_that_the_store_has_forgotten_is_begun_again() {
    let (store, dir, data) = (ObjectStore::running(), scratch(), noise(1, 96 * MIB));
    ship_some_parts(&store, dir.path(), "a", &data);
    store.forget_uploads();
    let node = store.node(dir.path(), &[]);
    catch_up(&node);
    assert!(node.output().contains("403 AccessDenied"));
    assert!(store.file("a") == Some(data));
}

#[test]
fn a_multipart_upload_is_resumed_after_a_kill_or_else_aborted() {
    let (store, data) = (ObjectStore::running(), noise(1, 96 * MIB));
    for is_kept in [true, false] {
        let dir = scratch();
        ship_some_parts(&store, dir.path(), &is_kept.to_string(), &data);
        if !is_kept {
            fs::remove_file(dir.path().join("files/false")).unwrap();
        }
        let node = store.node(dir.path(), &[]);
        catch_up(&node);
        assert!(node.metric("shipped_bytes_total") < data.len() as u64);
        assert_eq!(walk(&dir.path().join("state/ship-uploads")), [""; 0]);
        assert_eq!(
            (store.loose_parts(), store.files()),
            (0, vec!["true".into()])
        );
    }
    assert!(store.file("true") == Some(data));
}
