//! Requests as URLSession sends them: the whole body at once, broken midway, and resumed at the
//! 104's `Location`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use forebay_tests::{Form, MIB, Server, chunked, eventually, noise, walk};
use rustix::process::Signal;

use super::{Upload, VERSIONS, final_reply, is_complete, kept, offset_in};

/// Progress is then saved whenever enough bytes have come.
const SAVES_OFTEN: &str = "save_interval=0s";
const NEVER_SAVES: &str = "save_interval=1h";

#[test]
fn every_byte_before_a_break_is_kept() {
    let data = noise(1, 6 * MIB);
    for raw_path in ["splice", "buffers"] {
        let server = Server::with_times(NEVER_SAVES, &["--raw-path", raw_path]);
        for (version, cut) in VERSIONS.zip([0, 1, 4097, 30_000, 300_000, 3 * MIB + 7, 5 * MIB]) {
            let start = format!("PUT /files/{version}.mov");
            let (upload, mut client) = Upload::begin_whole(&server, version, &start, data.len());
            client.send(&data[..cut]).break_off(503);
            server.wait_for_requests();
            assert_eq!(upload.state(&server), (cut, false));
            let mut second = upload.begin_append(&server, cut, Some(data.len() - cut));
            second.send(&data[cut..cut + 70_001]).break_off(503);
            server.wait_for_requests();
            assert_eq!(upload.state(&server), (cut + 70_001, false));
            let receipt = upload.finish(&server, &data);
            assert_eq!(receipt["files"][0]["path"], format!("{version}.mov"));
        }
        assert_eq!((server.journal().len(), server.staged().len()), (7, 0));
        assert_eq!(kept(&server), ["json"; 7]);
    }
}

#[test]
fn a_body_of_unknown_length_is_not_complete_without_its_end() {
    let (server, data) = (Server::start(&[]), noise(1, 3 * MIB));
    let (upload, mut client) = Upload::begin(&server, (6, true), "POST /files/", &[], None);
    let framed = chunked(&data, &[50_000]);
    client.send(&framed[..framed.len() - 5]).break_off(503);
    server.wait_for_requests();
    assert_eq!(upload.state(&server), (data.len(), false));
    // It takes hardly more room than its bytes.
    let name = format!("{}.data", upload.url.trim_start_matches('/'));
    let room = fs::metadata(server.dir.join(name)).unwrap().blocks() * 512;
    assert!(room < data.len() as u64 + (64 << 10), "{room}");
    server.assert_untouched();
    upload.finish(&server, &data);
}

#[test]
fn a_phone_that_returns_takes_over_from_its_dead_connection() {
    let (server, data) = (
        Server::start(&["--workers", "3", "--idle-timeout", "1h"]),
        noise(1, 8 * MIB),
    );
    let (upload, mut old) = Upload::begin_whole(&server, 6, "POST /files/", data.len());
    old.send(&data[..700_001]);
    eventually("some bytes were read", || {
        server.metric("copied_bytes_total") > 0
    });
    let (offset, _) = upload.state(&server);
    assert!(offset > 0 && offset <= 700_001);
    let refusal = old.send([0; 5000]).reply();
    assert_eq!(offset_in(&refusal), Some(offset));
    refusal.problem(409, "upload_taken_over", &[]);
    upload.finish(&server, &data);
}

#[test]
fn a_stall_or_a_stop_is_a_503_after_which_the_client_resumes() {
    let (mut server, data) = (Server::start(&["--idle-timeout", "1s"]), noise(1, MIB));
    let (stalled, mut client) = Upload::begin_whole(&server, 8, "POST /files/", MIB);
    let reply = client.send(&data[..400_000]).reply();
    assert_eq!(
        (offset_in(&reply), is_complete(8, &reply)),
        (Some(400_000), Some(false))
    );
    reply.problem(503, "idle_timeout", &[]);
    server.kill();

    let mut second = Server::start_in(&server.dir, &["--shutdown-grace", "1s"]);
    let (stopped, mut client) = Upload::begin_whole(&second, 8, "POST /files/", MIB);
    client.send(&data[..1000]);
    eventually("the bytes were read", || {
        second.metric("copied_bytes_total") >= 1000
    });
    second.signal(Signal::TERM);
    client.reply().problem(503, "shutting_down", &[]);
    assert!(second.wait().success());

    let third = Server::start_in(&server.dir, &[]);
    for (upload, offset) in [(stalled, 400_000), (stopped, 1000)] {
        assert_eq!(upload.state(&third), (offset, false));
        upload.finish(&third, &data);
    }
}

#[test]
fn a_kill_keeps_the_url_and_each_offset_that_was_reported() {
    let (mut server, data) = (Server::with_times(SAVES_OFTEN, &[]), noise(1, 20 * MIB));
    let (early, _client) = Upload::begin_whole(&server, 6, "POST /files/", data.len());
    let mut long =
        [4, 6, 8].map(|version| Upload::begin_whole(&server, version, "POST /files/", data.len()));
    long.iter_mut()
        .for_each(|(_, client)| _ = client.send(&data[..9 * MIB]));
    let [silent, reporting @ ..] = &mut long;
    let reported = reporting.each_mut().map(|(upload, client)| {
        let progress = client.reply().expect(104);
        assert_eq!(
            progress.header("location"),
            (upload.version == 8).then_some(&*upload.url)
        );
        offset_in(&progress).unwrap()
    });
    eventually("progress was saved", || {
        !server.get(&silent.0.url).text().contains(" 0 bytes")
    });
    server.kill();
    assert!(silent.1.try_reply(true).is_err());

    let server = Server::start_in(&server.dir, &[]);
    assert_eq!(early.state(&server), (0, false));
    for ((upload, _), least) in long.iter().zip([3 * MIB, reported[0], reported[1]]) {
        assert!(least >= 3 * MIB && (least..=9 * MIB).contains(&upload.state(&server).0));
        upload.finish(&server, &data);
    }
    assert_eq!(server.journal().len(), 3);
}

#[test]
fn a_start_does_not_read_the_journal_again_for_each_unfinished_upload() {
    let mut server = Server::with_times("checkpoint_interval=1h", &[]);
    let begin = |_| Upload::begin_whole(&server, 6, "POST /files/", 10);
    let unfinished = Vec::from_iter((0..60).map(begin));
    let form = Form::new().field("text", &"x".repeat(30_000)).end();
    (0..40).for_each(|_| drop(server.post(&form).expect(201)));
    server.kill();

    let server = Server::start_in(&server.dir, &[]);
    unfinished
        .iter()
        .for_each(|(own, _)| assert_eq!(own.state(&server), (0, false)));
    let counts = fs::read_to_string(format!("/proc/{}/io", server.pid())).unwrap();
    let read: usize = counts.split_whitespace().nth(1).unwrap().parse().unwrap();
    assert!(
        (1..10).contains(&(read / (40 * 30_000))),
        "{read} bytes were read"
    );
}

#[test]
fn a_long_upload_that_is_never_broken_leaves_only_its_file_and_record() {
    let (server, data) = (Server::with_times(SAVES_OFTEN, &[]), noise(1, 12 * MIB));
    let (upload, mut client) = Upload::begin_whole(&server, 9, "PUT /files/a", data.len());
    client.send(&data[..9 * MIB]).reply().expect(104);
    upload.check_stored(&server, final_reply(client.send(&data[9 * MIB..])), &data);
    assert_eq!(kept(&server), ["json"]);
}

#[test]
fn a_crash_between_the_commit_and_its_record_stores_no_second_file() {
    let mut server = Server::start(&[]);
    let uploads = [Some(3), None].map(|len| {
        let (upload, mut client) = Upload::begin(&server, (5, true), "POST /files/", &[], len);
        let body = len.map_or(chunked(b"123", &[2]), |_| b"123".into());
        (upload, client.send(body).reply().json(201))
    });
    server.kill();
    let folder = server.dir.join("resumable");
    for name in walk(&folder) {
        let text = fs::read_to_string(folder.join(&name)).unwrap();
        let torn = format!("{}\n{{\"offset\":3,", text.lines().next().unwrap());
        fs::write(folder.join(name), torn).unwrap();
    }
    let server = Server::start_in(&server.dir, &["--journal-retention", "1h"]);
    for (upload, receipt) in uploads {
        assert_eq!(upload.state(&server), (3, true));
        assert_eq!(upload.append(&server, 3, b"", true).json(201), receipt);
    }
    assert_eq!(server.files().len(), 2);
}

#[test]
fn bytes_that_could_not_be_placed_are_kept_for_another_try() {
    let (server, data) = (Server::start(&[]), noise(1, MIB));
    let (upload, mut client) = Upload::begin_whole(&server, 8, "PUT /files/day/a", MIB);
    server.put("day", b"in the way").expect(201);
    let reply = client.send(&data).reply();
    assert_eq!(
        (offset_in(&reply), is_complete(8, &reply)),
        (Some(MIB), Some(false))
    );
    reply.problem(409, "path_conflict", &[]);
    upload.head(&server).expect(409);
    server.request("DELETE /files/day", &[], b"").expect(200);
    assert_eq!(upload.state(&server), (MIB, true));
    assert!(server.stored(&"day/a".into()) == data);
}

#[test]
fn an_upload_stays_complete_when_its_journal_line_has_aged_out() {
    let mut server = Server::start(&["--journal-retention", "1s"]);
    let (upload, mut client) = Upload::begin_whole(&server, 9, "POST /files/", 3);
    let receipt = client.send("123").reply().json(201);
    let first = server
        .dir
        .join("journal")
        .join(&walk(&server.dir.join("journal"))[0]);
    eventually("the line was dropped", || !first.exists());
    server.kill();
    let server = Server::start_in(&server.dir, &[]);
    assert_eq!(upload.append(&server, 3, b"", true).json(201), receipt);
}
