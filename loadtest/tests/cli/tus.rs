//! The tus mode, against a server that holds it to the protocol.

use std::sync::mpsc::{self, Receiver};

use crate::load;
use crate::server::{Store, serve};

/// Keeps at most `most` bytes of a PATCH, and tells of each request. An upload's URL gives a
/// receipt that links its bytes.
fn tus_server(most: usize) -> (String, Receiver<String>) {
    let (sender, received) = mpsc::channel();
    let store = Store::default();
    let url = serve(move |call| {
        let Some(path) = call.path.strip_prefix("/resumable").map(String::from) else {
            if call.method == "GET" {
                return store.handle(call);
            }
            assert_eq!(call.header("Tus-Resumable"), Some("1.0.0"));
            let [length, metadata] =
                ["Upload-Length", "Upload-Metadata"].map(|name| call.header(name).unwrap());
            sender.send(format!("POST {length} {metadata}")).unwrap();
            let location = format!(
                "Location: https://public.test/resumable{}\r\n",
                store.add(Vec::new())
            );
            return call.reply(201, &location, b"");
        };
        if call.method == "GET" {
            return call.reply(
                200,
                "",
                format!(r#"{{"files": [{{"url": "{path}"}}]}}"#).as_bytes(),
            );
        }
        assert_eq!(
            call.header("Content-Type"),
            Some("application/offset+octet-stream")
        );
        let body = call.body()?;
        let mut files = store.0.lock().unwrap();
        let file = files.get_mut(&path).unwrap();
        assert_eq!(
            call.header("Upload-Offset").unwrap(),
            file.len().to_string()
        );
        sender
            .send(format!("{} {}+{}", call.method, file.len(), body.len()))
            .unwrap();
        file.extend(&body[..body.len().min(most)]);
        call.reply(204, &format!("Upload-Offset: {}\r\n", file.len()), b"")
    });
    (url, received)
}

#[test]
fn a_creation_is_followed_by_patches_of_the_chunk_size() {
    let (url, received) = tus_server(usize::MAX);
    load(
        &url,
        "--mode tus -n 1 -s 250 --chunk-size 100 -T a/b -F filename=x --verify",
    )
    .assert_succeeded(1);
    assert_eq!(
        received.try_iter().collect::<Vec<_>>(),
        [
            "POST 250 filetype YS9i,filename eA==",
            "PATCH 0+100",
            "PATCH 100+100",
            "PATCH 200+50"
        ]
    );
}

#[test]
fn what_the_server_did_not_keep_is_sent_again() {
    let (url, received) = tus_server(150);
    load(&url, "--mode tus -n 1 -s 250 --verify").assert_succeeded(1);
    assert_eq!(
        received.try_iter().skip(1).collect::<Vec<_>>(),
        ["PATCH 0+250", "PATCH 150+100"]
    );
}

#[test]
fn empty_and_aborted_uploads_are_accounted_for() {
    let (url, _received) = tus_server(usize::MAX);
    let run = load(
        &url,
        "--mode tus -n 16 -s 0,1000 --chunk-size 300 --abort 50% --verify",
    );
    run.assert_succeeded(8);
    assert_eq!(run.json["aborted"], 8);
}

#[test]
fn a_server_that_makes_no_progress_or_is_not_tus_fails() {
    let (url, _received) = tus_server(0);
    load(&url, "--mode tus -n 1").assert_failed(1, "wrong Upload-Offset");
    let url = serve(|call| call.reply(200, "", b""));
    load(&url, "--mode tus -n 1").assert_failed(1, "tus creation gave no Location");
}
