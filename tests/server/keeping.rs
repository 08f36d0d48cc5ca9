//! `--keep`: files go by age, and only those that the server stored and nobody still needs.

use std::fs;
use std::time::{Duration, SystemTime};

use forebay_tests::{Form, Server, eventually, scratch, walk};
use serde_json::{Value, json};

use crate::access::refusal;
use crate::webhooks::application::{Application, HANG_UP};

/// The paths of the expiries in the journal.
fn expired(server: &Server) -> Vec<String> {
    let events = server.journal().into_iter();
    let events = events.filter(|event| event["event"] == "deleted" && event["reason"] == "expired");
    events
        .map(|event| event["files"][0]["path"].as_str().unwrap().to_owned())
        .collect()
}

/// Waits until a file stored now in `folder` has gone, and so all before it have been dealt with.
#[track_caller]
fn outwait(server: &Server, folder: &str) {
    let path = format!("{folder}marker");
    server.put(&path, b"x").expect(201);
    eventually("the marker expired", || {
        !server.dir.join("files").join(&path).exists()
    });
}

fn time(value: &Value) -> SystemTime {
    humantime::parse_rfc3339(value.as_str().unwrap()).unwrap()
}

#[test]
fn the_longest_folder_decides_and_emptied_folders_go_too() {
    let server = Server::start(&["--keep", "1h,live=500ms,live/best=forever,/live/slow/=1h"]);
    let kept = ["live/best/1.ts", "live/slow/1.ts", "lively/1.ts", "top"];
    kept.iter()
        .for_each(|path| drop(server.put(path, b"x").expect(201)));
    let receipt = server.put("live/a/b/1.ts", b"x").json(201);
    let form = Form::new().file("a", b"1").file("b", b"2").end();
    server
        .request("POST /files/live/", &[forebay_tests::FORM_TYPE], &form)
        .expect(201);
    let tus = [
        "Tus-Resumable: 1.0.0",
        "Upload-Length: 1",
        "Content-Type: application/offset+octet-stream",
    ];
    server.request("POST /files/live/", &tus, b"x").expect(201);

    eventually("four files expired", || {
        server.metric("expired_files_total") == 4
    });
    assert_eq!(server.files(), kept);
    assert_eq!(
        fs::read_dir(server.dir.join("files/live")).unwrap().count(),
        2
    );
    let journal = server.journal();
    let first = journal
        .iter()
        .find(|event| event["event"] == "deleted")
        .unwrap();
    assert_eq!(first["files"], json!([{"path": "live/a/b/1.ts"}]));
    assert_eq!(first["reason"], "expired");
    let age = time(&first["received_at"]).duration_since(time(&receipt["received_at"]));
    assert!(age.unwrap() >= Duration::from_millis(499));
    assert!(server.output().contains("files/live/ for 500ms"));
}

#[test]
fn a_newer_version_and_a_strangers_file_stay() {
    // Nothing may fall due before the files have been changed.
    let (dir, age) = (scratch(), Duration::from_millis(600));
    let server = Server::start_in(dir.path(), &["--keep", "1h"]);
    let file = |name| dir.path().join("files").join(name);
    for name in ["edited", "moved-in", "s.m3u8", "first"] {
        server.put(name, b"same size").expect(201);
    }
    // The first version then falls due well before the second.
    std::thread::sleep(age);
    fs::write(file("edited"), "SAME SIZE").unwrap();
    for name in ["moved-in", "old"] {
        fs::write(file("draft"), "SAME SIZE").unwrap();
        let draft = fs::File::open(file("draft")).unwrap();
        draft
            .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30))
            .unwrap();
        fs::rename(file("draft"), file(name)).unwrap();
    }
    let newer = server.put("s.m3u8", b"SAME SIZE").json(200);
    drop(server);

    let server = Server::start_in(dir.path(), &["--keep", "600ms"]);
    outwait(&server, "");
    assert_eq!(server.files(), ["edited", "moved-in", "old"]);
    assert_eq!(expired(&server), ["first", "s.m3u8", "marker"]);
    let journal = server.journal();
    let went = journal
        .iter()
        .rfind(|event| event["files"][0]["path"] == "s.m3u8")
        .unwrap();
    assert!(
        time(&went["received_at"]) >= time(&newer["received_at"]) + age - Duration::from_millis(1)
    );
}

#[test]
fn a_files_age_counts_from_the_end_of_its_upload() {
    let server = Server::start(&["--keep", "1s"]);
    let form = Form::new()
        .file("first", b"x")
        .file("last", &[0; 100])
        .end();
    let mut slow = server.connect();
    slow.send(forebay_tests::head(
        "POST /files/",
        &[forebay_tests::FORM_TYPE],
        Some(form.len()),
    ));
    slow.send(&form[..form.len() - 50]);
    outwait(&server, "");
    let ending = SystemTime::now();
    slow.send(&form[form.len() - 50..]).reply().expect(201);
    eventually("both expired", || server.metric("expired_files_total") == 3);
    for event in server.journal().iter().rev().take(2) {
        assert!(time(&event["received_at"]) >= ending + Duration::from_millis(998));
    }
}

#[test]
fn no_two_versions_of_a_file_have_the_same_time() {
    let server = Server::start(&["--keep", "1h", "--sync", "off"]);
    let mut client = server.connect();
    let put = |_| client.request("PUT /files/s.m3u8", &[], b"x").text();
    let receipts = (0..200)
        .map(put)
        .map(|json| serde_json::from_str::<Value>(&json).unwrap());
    let times: Vec<_> = receipts
        .map(|receipt| time(&receipt["files"][0]["modified"]))
        .collect();
    assert!(times.is_sorted_by(|earlier, later| earlier < later));
}

#[test]
fn it_survives_kills_and_the_journals_retention_and_then_lets_the_journal_go() {
    let (dir, flags) = (scratch(), ["--keep", "3s", "--journal-retention", "200ms"]);
    for number in 0..3 {
        let server = Server::start_in(dir.path(), &flags);
        server.put(&format!("{number}.ts"), b"x").expect(201);
    }
    // Without the flag, its place in the journal is still kept.
    let server = Server::start_in(dir.path(), &flags[2..]);
    let segments = || walk(&dir.path().join("journal"));
    let before = segments();
    // That may have happened already, so the sign is a newest segment with no line.
    eventually("a segment ended", || {
        let newest = dir.path().join("journal").join(segments().last().unwrap());
        !fs::read(newest).unwrap().contains(&b'\n')
    });
    // Some rounds in which the retention could wrongly drop the segment.
    std::thread::sleep(Duration::from_millis(500));
    drop(server);

    let server = Server::start_in(dir.path(), &flags);
    eventually("all expired", || server.files().is_empty());
    eventually("their lines went", || !segments().contains(&before[0]));
}

#[test]
fn files_from_before_the_flag_go_too_and_so_do_those_of_a_new_rule() {
    let dir = scratch();
    let server = Server::start_in(dir.path(), &[]);
    for name in ["a/1.ts", "a/s.m3u8", "a/s.m3u8", "a/edited", "b/1.ts"] {
        assert!(server.put(name, b"x").status < 300);
    }
    drop(server);
    // Longer than a tick of the file system's clock.
    std::thread::sleep(Duration::from_millis(50));
    fs::write(dir.path().join("files/a/edited"), "y").unwrap();

    let server = Server::start_in(dir.path(), &["--keep", "a=300ms"]);
    server.put("b/2.ts", b"x").expect(201);
    outwait(&server, "a/");
    assert_eq!(server.files(), ["a/edited", "b/1.ts", "b/2.ts"]);
    drop(server);
    let server = Server::start_in(dir.path(), &["--keep", "300ms"]);
    outwait(&server, "");
    assert_eq!(server.files(), ["a/edited"]);
}

#[test]
fn a_file_stays_until_the_webhook_has_been_told_of_it() {
    let application = Application::start(|_| HANG_UP);
    let url = application.url();
    let server = Server::start(&[
        "--keep",
        "50ms",
        "--webhook",
        &url,
        "--webhook-refusals",
        "1",
    ]);
    for name in ["refused", "taken"] {
        server.put(name, b"x").expect(201);
    }
    application.wait_for_calls(3);
    assert_eq!(server.files(), ["refused", "taken"]);

    application.answer(|seq| if seq == 1 { 422 } else { 200 });
    eventually("one expired", || server.files() == ["refused"]);
    eventually("the other was put off", || {
        server.metric("deferred_files") == 1
    });
    eventually("the application heard of it", || {
        application
            .calls()
            .iter()
            .any(|call| call.event["reason"] == "expired")
    });

    application.answer(|_| 200);
    let [from, to] =
        ["refused", "replay"].map(|tray| server.dir.join(format!("state/webhook-{tray}")));
    for name in walk(&from) {
        fs::rename(from.join(&name), to.join(&name)).unwrap();
    }
    eventually("it expired after its replay", || server.files().is_empty());
}

#[test]
fn slips_in_the_flags_are_named() {
    let dir = scratch();
    for (flags, cause) in [
        (&["--keep", "live"][..], "like 7d, or live=10m"),
        (&["--keep", "0"], "longer than 0"),
        (&["--keep", "=1d"], "the folder is empty"),
        (&["--keep", "../a=1d"], "`..`"),
        (&["--keep", "a=1d,a/=2d"], "two ages for files/a/"),
        (&["--keep", "1d", "--discard"], "stores nothing"),
        (&["--live", "live/*"], "no wildcard"),
        (&["--live", "a,"], "the folder is empty"),
    ] {
        let said = refusal(Server::command(&[], dir.path(), flags));
        assert!(said.contains(cause), "{flags:?}: {said}");
    }
    let notes = Server::start(&["--keep", "30,a=5M", "--live", "/files/live"]).output();
    for note in ["days are written 30d", "M means months", "without files/"] {
        assert!(notes.contains(note), "{notes}");
    }
}
