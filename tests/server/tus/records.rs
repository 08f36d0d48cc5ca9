//! The files in `resumable/`, as docs/store-format.md gives them, and as accidents leave them.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use forebay_tests::{Server, eventually, head};
use serde_json::{Value, json};

use super::{Upload, kept, named};

fn file_of(server: &Server, upload: &Upload, suffix: &str) -> PathBuf {
    server.dir.join(format!("{}{suffix}", &upload.url[1..]))
}

#[test]
fn a_record_has_the_specified_keys_and_needs_few_of_them() {
    let server = Server::start(&[]);
    let upload = Upload::create(&server, 5, &[&named("a")]);
    upload.patch(&server, 0, b"he").expect(204);
    let path = file_of(&server, &upload, ".json");
    let lines = fs::read_to_string(&path).unwrap();
    let record: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    let expiry = record["expires_at_ms"].as_u64().unwrap();
    let expected = json!({
        "role": "whole", "offset": 2, "length": 5, "expires_at_ms": expiry, "folder": null,
        "name": "a", "content_type": null, "fields": [{"name": "filename", "value": "a"}],
        "echo": {"Upload-Metadata": "filename YQ=="}, "meta": null,
        "scope": {"max_size": null, "types": []}, "receipt": null,
    });
    assert_eq!(record, expected);

    let least =
        json!({"role": "whole", "offset": 2, "length": 5, "expires_at_ms": expiry, "new": 1});
    fs::write(path, least.to_string()).unwrap();
    upload.patch(&server, 2, b"llo").expect(204);
    upload.assert_stored(&server, b"hello");
}

/// As after a power cut with sync off, which can undo all that marked the upload as finished.
#[test]
fn a_published_file_is_never_written_through_the_uploads_name_for_it() {
    let mut server = Server::start(&[]);
    let upload = Upload::create(&server, 5, &[]);
    upload.patch(&server, 0, b"he").expect(204);
    let path = file_of(&server, &upload, ".json");
    let earlier = fs::read(&path).unwrap();
    upload.patch(&server, 2, b"llo").expect(204);
    let published = server.dir.join("files").join(&server.files()[0]);
    server.signal(rustix::process::Signal::TERM);
    server.wait();
    let server = Server::start_in(&server.dir, &[]);
    fs::write(path, earlier).unwrap();
    fs::hard_link(&published, file_of(&server, &upload, ".data")).unwrap();

    upload.patch(&server, 2, b"ron").expect(204);
    upload.assert_stored(&server, b"heron");
    assert_eq!(fs::read(published).unwrap(), b"hello");
}

#[test]
fn a_record_that_cannot_be_read_keeps_its_bytes_for_the_usual_time_and_no_longer() {
    let mut first = Server::start(&[]);
    let [recent, _] = [0, 48].map(|hours| {
        let upload = Upload::create(&first, 5, &[]);
        upload.patch(&first, 0, b"he").expect(204);
        let record = fs::File::create(file_of(&first, &upload, ".json")).unwrap();
        let then = SystemTime::now() - Duration::from_secs(hours * 3600);
        record.set_modified(then).unwrap();
        upload
    });
    first.kill();
    let server = Server::start_in(&first.dir, &[]);
    eventually("the old upload was removed", || kept(&server, "") == 2);
    recent.head(&server).expect(404);
    let data = fs::read(file_of(&server, &recent, ".data")).unwrap();
    assert!(data.starts_with(b"he"));
}

#[test]
fn a_record_stays_short_however_many_requests_its_upload_takes() {
    let server = Server::start(&["--sync", "off"]);
    let upload = Upload::create(&server, 300, &[]);
    for offset in 0..299 {
        upload.patch(&server, offset, b"x").expect(204);
    }
    let len = file_of(&server, &upload, ".json").metadata().unwrap().len();
    assert!(len < 20_000, "{len}");
    upload.patch(&server, 299, b"x").expect(204);
    upload.assert_stored(&server, &[b'x'; 300]);
}

fn checkpoint(server: &Server) -> Value {
    let json = fs::read(server.dir.join("state/checkpoint")).unwrap();
    serde_json::from_slice::<Value>(&json).unwrap()["seq"].clone()
}

#[test]
fn a_request_that_keeps_a_finished_upload_locked_does_not_hold_the_checkpoint_back() {
    let server = Server::with_times("checkpoint_interval=10ms,record_interval=1h", &[]);
    let upload = Upload::create(&server, 5, &[]);
    upload.patch(&server, 0, b"hello").expect(204);
    let headers = [
        "Tus-Resumable: 1.0.0",
        "Content-Type: application/offset+octet-stream",
        "Upload-Offset: 5",
        "Transfer-Encoding: chunked",
    ];
    let mut idle = server.connect();
    idle.send(head(&format!("PATCH {}", upload.url), &headers, None));
    eventually("the checkpoint moved", || checkpoint(&server) == 2);
}

#[test]
fn a_finished_upload_whose_record_cannot_be_read_at_a_start_stays_finished() {
    let mut first = Server::with_times("record_interval=1h", &[]);
    let upload = Upload::create(&first, 5, &[]);
    upload.patch(&first, 0, b"hello").expect(204);
    first.kill();
    let path = file_of(&first, &upload, ".json");
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink("nowhere", &path).unwrap();
    let server = Server::start_in(&first.dir, &[]);
    assert_eq!(upload.offset(&server), 5);
    upload.assert_stored(&server, b"hello");
}

#[test]
fn the_checkpoint_waits_for_records_and_a_restart_finishes_all_from_their_lines() {
    let mut first = Server::with_times("checkpoint_interval=10ms,record_interval=1h", &[]);
    first.put("before", b"").expect(201);
    eventually("the checkpoint moved", || checkpoint(&first) == 2);
    let uploads = Vec::from_iter((0..40).map(|_| Upload::create(&first, 5, &[])));
    for (number, upload) in uploads.iter().enumerate() {
        let split = number % 5;
        upload.patch(&first, 0, &b"hello"[..split]).expect(204);
        upload.patch(&first, split, &b"hello"[split..]).expect(204);
    }
    first.kill();
    assert_eq!(checkpoint(&first), 2);

    let server = Server::start_in(&first.dir, &[]);
    assert_eq!(checkpoint(&server), 42);
    for (upload, line) in uploads.iter().zip(&server.journal()[1..]) {
        let secret = upload.url.rsplit('-').next().unwrap();
        assert!(line["upload"]["size"] == 5 && !line.to_string().contains(secret));
        assert_eq!(upload.offset(&server), 5);
        assert_eq!(server.get(&upload.url).json(200)["id"], line["id"]);
    }
    assert_eq!(server.files().len(), 41);
}
