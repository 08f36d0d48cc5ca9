//! The files in `resumable/`, as docs/store-format.md gives them, and as accidents leave them.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use forebay_tests::{Server, eventually};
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
    let record: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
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
    let server = Server::start(&[]);
    let upload = Upload::create(&server, 5, &[]);
    upload.patch(&server, 0, b"he").expect(204);
    let path = file_of(&server, &upload, ".json");
    let earlier = fs::read(&path).unwrap();
    upload.patch(&server, 2, b"llo").expect(204);
    let published = server.dir.join("files").join(&server.files()[0]);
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
    assert_eq!(fs::read(file_of(&server, &recent, ".data")).unwrap(), b"he");
}

#[test]
fn a_note_that_cannot_be_read_fails_its_own_upload_and_not_the_start() {
    let mut first = Server::start(&[]);
    let [damaged, sound] = [(); 2].map(|()| Upload::create(&first, 5, &[]));
    first.kill();
    let id = damaged.url.rsplit('/').next().unwrap();
    fs::create_dir(first.dir.join("resumable/finishing").join(id)).unwrap();
    let server = Server::start_in(&first.dir, &[]);
    damaged.head(&server).expect(423);
    assert_eq!(sound.offset(&server), 0);
}
