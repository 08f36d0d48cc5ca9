//! Many requests on one connection, each of which minds only itself.

use forebay_tests::{FORM_TYPE, Form, MIB, Server, eventually, noise};
use rustix::process::Signal;

use super::{begin, connect};

#[test]
fn interleaved_bodies_are_stored_whole_with_two_copies() {
    let server = Server::start(&[]);
    let client = connect(&server);
    let data = Vec::from_iter((0..6).map(|seed| noise(seed, 6 * MIB + seed as usize)));
    let mut streams =
        Vec::from_iter(
            data.iter()
                .enumerate()
                .map(|(number, data)| match number % 2 {
                    0 => (
                        begin(&client, &number.to_string(), data.len()),
                        data.clone(),
                    ),
                    _ => (
                        client.open("POST /files/", &[FORM_TYPE]),
                        Form::new().file("a", data).end(),
                    ),
                }),
        );
    for step in 0..20 {
        for (stream, body) in &mut streams {
            stream.send(body.chunks(333_333).nth(step).unwrap_or_default());
        }
    }
    for ((stream, _), data) in streams.iter_mut().zip(&data) {
        stream.end();
        assert!(server.stored(&stream.reply().json(201)["files"][0]) == *data);
    }
    let (all, copied) = (36 * MIB as u64, server.metric("copied_bytes_total"));
    assert!((2 * all..2 * all + all / 20).contains(&copied), "{copied}");
    let direct = server.metric(r#"written_bytes_total{path="direct"}"#);
    assert!(direct > all / 10 * 9 || server.output().contains("no O_DIRECT"));
}

#[test]
fn a_stream_that_fails_leaves_nothing_and_its_neighbour_goes_on() {
    let server = Server::start(&["--max-file-size", "8MiB"]);
    let (client, data) = (connect(&server), noise(1, 9 * MIB));
    let mut neighbour = begin(&client, "whole", 8 * MIB);
    for mib in data[..8 * MIB].chunks(MIB) {
        begin(&client, "cancelled", 4 * MIB)
            .send(&data[..3 * MIB])
            .cancel();
        let mut refused = client.open("PUT /files/refused", &[]);
        refused
            .send(&data)
            .reply()
            .problem(413, "file_too_large", &[]);
        for sent in [9, 11] {
            let mut wrong = begin(&client, "wrong", 10);
            wrong.send(&data[..sent]).end();
            assert!(wrong.try_reply().is_err());
        }
        neighbour.send(mib);
    }
    neighbour.end();
    assert!(server.stored(&neighbour.reply().json(201)["files"][0]) == data[..8 * MIB]);
    server.wait_for_requests();
    assert_eq!(
        (server.files(), server.staged()),
        (vec!["whole".to_owned()], vec![])
    );
    assert_eq!(
        (server.journal().len(), server.metric("buffers_in_use")),
        (1, 0)
    );
}

#[test]
fn a_stalled_body_and_an_unread_reply_hold_up_no_other() {
    let server = Server::start(&["--idle-timeout", "2s"]);
    let (client, data) = (connect(&server), noise(1, 20 * MIB));
    client.request("PUT /files/large", &[], &data).expect(201);
    let mut unread = client.open("GET /files/large", &[]);
    unread.end();
    let mut stalled = begin(&client, "stalled", MIB);
    stalled.send(&data[..100_000]);
    client.request("PUT /files/other", &[], &data).expect(201);
    assert!(client.request("GET /files/other", &[], b"").body == data);
    stalled
        .reply()
        .problem(408, "idle_timeout", &["--idle-timeout"]);
    client.request("GET /healthz", &[], b"").expect(200);
    assert_eq!(server.files(), ["large", "other"]);
}

#[test]
fn requests_for_one_path_count_in_the_order_of_their_frames() {
    let server = Server::start(&[]);
    let client = connect(&server);
    for round in 0..10 {
        let streams = Vec::from_iter((0..10).map(|number| {
            let mut stream = client.open("PUT /files/a.m3u8", &[]);
            stream.queue(&noise(round * 10 + number, 900)).end();
            stream
        }));
        for mut stream in streams {
            assert!(stream.reply().status < 300);
        }
        assert!(server.stored(&"a.m3u8".into()) == noise(round * 10 + 9, 900));
    }
}

#[test]
fn a_stop_sends_goaway_and_lets_uploads_finish() {
    let (mut server, data) = (Server::start(&[]), noise(1, 5 * MIB));
    let (idle, busy) = (connect(&server), connect(&server));
    idle.request("GET /healthz", &[], b"").expect(200);
    let mut streams = ["a", "b"].map(|name| begin(&busy, name, data.len()));
    streams[0].send(&data[..MIB]);
    server.signal(Signal::TERM);
    eventually("the idle connection was closed", || idle.is_closed());
    eventually("no stream could be opened", || {
        busy.try_open("GET /healthz", &[])
            .is_err_and(|error| error.is_go_away())
    });
    for (stream, rest) in streams.iter_mut().zip([&data[MIB..], &data]) {
        stream.send(rest).end();
        assert!(server.stored(&stream.reply().json(201)["files"][0]) == data);
    }
    assert!(server.wait().success());
}

#[test]
fn cookies_that_come_in_crumbs_are_joined() {
    let (application, server) = crate::application::start("--approve", &[]);
    let crumbs = ["Cookie: a=1", "Cookie: b=2"];
    connect(&server)
        .request("PUT /files/a", &crumbs, b"x")
        .expect(201);
    assert_eq!(
        crate::application::last_call(&application)["headers"]["cookie"],
        "a=1; b=2"
    );
}

#[test]
fn a_refused_body_may_be_sent_to_its_end_but_not_for_ever() {
    let limit = ["--max-file-size", "1MiB"];
    let server = Server::with_times("drain_time=1h", &limit);
    let (client, data) = (connect(&server), noise(1, 20 * MIB));
    for headers in [&[&*format!("Content-Length: {}", data.len())][..], &[]] {
        let mut refused = client.open("PUT /files/a", headers);
        assert!(refused.sends_all(&data));
        refused.end();
        refused.reply().problem(413, "file_too_large", &[]);
    }
    server.assert_untouched();

    let server = Server::with_times(
        "drain_time=10ms",
        &[limit[0], limit[1], "--idle-timeout=1h"],
    );
    let client = connect(&server);
    let mut endless = client.open("PUT /files/a", &[]);
    eventually("it was stopped", || !endless.sends_all(&data));
    assert!(endless.is_stopped());
    endless.reply().problem(413, "file_too_large", &[]);
    eventually("the connection was closed", || client.is_closed());
}
