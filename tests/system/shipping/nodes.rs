//! The manual's two nodes behind nginx, while one of them and the store are killed.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use forebay_tests::{Client, FORM_TYPE, Form, MIB, PATIENCE, eventually, noise, scratch};

use super::site::{Application, ObjectStore, SECRET, catch_up, nginx};
use crate::programs::free_address;

const TUS: &str = "Tus-Resumable: 1.0.0";

fn contents(number: u64) -> Vec<u8> {
    let len = if number % 25 == 7 { 9 * MIB } else { 20_000 };
    noise(number, len)
}

#[test]
fn every_acknowledged_upload_is_shipped_announced_and_served_by_both_nodes() {
    let (mut store, application, dir) = (ObjectStore::running(), Application::start(), scratch());
    let (front, addresses) = (free_address(), [free_address(), free_address()]);
    let start = |store: &ObjectStore, index: usize| {
        let (name, address) = (["a", "b"][index], addresses[index].to_string());
        let folder = dir.path().join(name);
        fs::create_dir_all(folder.join("state")).unwrap();
        fs::write(folder.join("state/node"), name).unwrap();
        let public = format!("--public-url=http://{front}");
        let flags = ["--spool", "--listen", &address, &public, &application.flag];
        let more = ["--webhook-secret", SECRET, "--anonymous=create,read"];
        store.node(&folder, &[&flags[..], &more].concat())
    };
    let (mut a, b) = (start(&store, 0), start(&store, 1));
    let _nginx = nginx(dir.path(), front, addresses);
    let send = |start: &str, headers: &[&str], body: &[u8]| {
        Client::connect(front)?.try_request(start, headers, body)
    };

    // Begun before the kill, and finished after it.
    let patch = |url: &str, offset: usize, body: &[u8]| {
        let offset = format!("Upload-Offset: {offset}");
        let headers = [
            TUS,
            &offset,
            "Content-Type: application/offset+octet-stream",
        ];
        send(&format!("PATCH {url}"), &headers, body)
            .unwrap()
            .expect(204);
    };
    let resumable = [(); 2].map(|()| {
        let created = send("POST /files/", &[TUS, "Upload-Length: 20000"], b"").unwrap();
        let url = created.expect(201).header("location").unwrap().to_owned();
        let url = url
            .strip_prefix(&format!("http://{front}"))
            .unwrap()
            .to_owned();
        patch(&url, 0, &contents(0)[..5000]);
        url
    });
    assert_ne!(resumable[0][..12], resumable[1][..12]);

    let (acknowledged, is_over) = (Mutex::new(BTreeMap::new()), AtomicBool::new(false));
    let note = |receipt: serde_json::Value, number| {
        let path = receipt["files"][0]["path"].as_str().unwrap().to_owned();
        assert!(acknowledged.lock().unwrap().insert(path, number).is_none());
    };
    let deadline = Instant::now() + 3 * PATIENCE;
    let client = |first: u64| {
        let goes_on = |_: &u64| !is_over.load(Relaxed) && Instant::now() < deadline;
        for number in (first..).step_by(2).take_while(goes_on) {
            let form = Form::new().file("f.bin", &contents(number)).end();
            match send("POST /files/", &[FORM_TYPE], &form) {
                Ok(reply) if reply.status == 201 => note(reply.json(201), number),
                _ => {}
            }
            std::thread::sleep(Duration::from_millis(40));
        }
    };
    let take_more = || {
        let enough = acknowledged.lock().unwrap().len() + 20;
        eventually("uploads go on", || {
            acknowledged.lock().unwrap().len() >= enough
        });
    };
    let check_heard = |store: &ObjectStore| {
        for line in application.heard() {
            assert!(store.file(&line["stored ".len()..]).is_some(), "{line}");
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| client(0));
        scope.spawn(|| client(1));
        take_more();
        eventually("the application heard", || !application.heard().is_empty());
        store.kill();
        take_more();
        check_heard(&store);
        store.start();
        take_more();
        a.kill();
        take_more();
        check_heard(&store);
        a = start(&store, 0);
        take_more();
        is_over.store(true, Relaxed);
    });
    for url in resumable {
        patch(&url, 5000, &contents(0)[5000..]);
        note(send(&format!("GET {url}"), &[], b"").unwrap().json(200), 0);
    }

    for node in [&a, &b] {
        catch_up(node);
        assert_eq!(node.files(), [""; 0]);
        assert!(node.journal().len() > 10);
        for event in node.journal() {
            assert_eq!(store.receipt(&event), event);
        }
    }
    let heard = application.heard();
    for (path, &number) in acknowledged.lock().unwrap().iter() {
        assert!(
            heard.contains(&format!("stored {path}")),
            "{path}: {heard:?}"
        );
        for node in [&a, &b] {
            assert!(node.get(&format!("/files/{path}")).expect(200).body == contents(number));
        }
    }
}
