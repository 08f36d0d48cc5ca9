//! Broken connections, returning clients and killed servers.

use std::time::Duration;

use forebay_tests::{MIB, Server, chunked, eventually, noise};
use rustix::process::Signal;

use super::Upload;

/// By any path, and with the heads of these requests for /metrics.
fn bytes_read(server: &Server) -> u64 {
    let text = server.get("/metrics").text();
    let samples = text
        .lines()
        .filter(|line| line.starts_with("forebay_read_bytes_total{"));
    samples
        .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
        .sum()
}

#[test]
fn bytes_that_came_before_a_connection_broke_are_kept() {
    let data = noise(1, 9 * MIB);
    for raw_path in ["splice", "buffers"] {
        let server = Server::start(&["--raw-path", raw_path]);
        let upload = Upload::create(&server, data.len(), &[]);
        for edge in [0, 100, 3 * MIB + 7, 8 * MIB].windows(2) {
            upload
                .begin_patch(&server, edge[0], Some(data.len() - edge[0]))
                .send(&data[edge[0]..edge[1]])
                .break_off(503);
            server.wait_for_requests();
            assert_eq!(upload.offset(&server), edge[1]);
        }
        upload.patch(&server, 8 * MIB, &data[8 * MIB..]).expect(204);
        upload.assert_stored(&server, &data);
    }
}

#[test]
fn a_client_that_returns_takes_over_from_its_half_open_connection() {
    // No timeout can be what ends the old connection.
    let (server, data) = (
        Server::start(&["--workers", "3", "--idle-timeout", "1h"]),
        noise(1, 8 * MIB),
    );
    let upload = Upload::create(&server, data.len(), &[]);
    let mut offset = 0;
    for _ in 0..6 {
        let mut old = upload.begin_patch(&server, offset, Some(data.len() - offset));
        let before = bytes_read(&server);
        old.send(&data[offset..offset + 70_001]);
        eventually("half of it was read", || {
            bytes_read(&server) > before + 35_000
        });
        let reported = upload.offset(&server);
        assert!(reported > offset && reported <= offset + 70_001);
        // What the old connection still brings goes nowhere.
        old.send([0; 5000])
            .reply()
            .problem(423, "upload_taken_over", &[]);
        assert_eq!(upload.offset(&server), reported);
        offset = reported;
    }
    upload.patch(&server, offset, &data[offset..]).expect(204);
    upload.assert_stored(&server, &data);
}

#[test]
fn bytes_that_were_left_to_gather_are_kept_when_a_client_resets_or_returns() {
    let data = noise(1, 8 * MIB);
    for (is_chunked, resets) in [(false, false), (false, true), (true, false), (true, true)] {
        // A connection that stays open is waited for, so that wait has to end.
        let times = if resets {
            "hand_over_time=1h"
        } else {
            "hand_over_time=1s"
        };
        let server = Server::with_times(times, &["--idle-timeout", "1h"]);
        let upload = Upload::create(&server, data.len(), &[]);
        let mut client = upload.begin_patch(&server, 0, (!is_chunked).then_some(data.len()));
        // At this rate the server waits for far more than comes.
        for piece in data[..200_010].chunks(20_001) {
            let framed = chunked(piece, &[piece.len()]);
            client.send(if is_chunked {
                &framed[..framed.len() - 5]
            } else {
                piece
            });
            std::thread::sleep(Duration::from_millis(30));
        }
        if resets {
            rustix::net::sockopt::set_socket_linger(client.stream(), Some(Duration::ZERO)).unwrap();
            drop(client);
        }
        assert_eq!(upload.offset(&server), 200_010, "{is_chunked} {resets}");
        upload.patch(&server, 200_010, &data[200_010..]).expect(204);
        upload.assert_stored(&server, &data);
    }
}

#[test]
fn of_many_writers_at_one_offset_only_one_gets_in() {
    let server = Server::start(&["--workers", "3"]);
    let upload = Upload::create(&server, 1000, &[]);
    let statuses = std::thread::scope(|scope| {
        let (server, upload) = (&server, &upload);
        [0, 1, 2, 3, 4, 5]
            .map(|seed| scope.spawn(move || upload.patch(server, 0, &noise(seed, 1000)).status))
            .map(|writer| writer.join().unwrap())
    });
    assert_eq!(
        statuses
            .iter()
            .filter(|status| matches!(status, 409 | 423))
            .count(),
        5,
        "{statuses:?}"
    );
    upload.assert_stored(
        &server,
        &noise(
            statuses.iter().position(|&status| status == 204).unwrap() as u64,
            1000,
        ),
    );
    assert_eq!(server.journal().len(), 1);
}

#[test]
fn a_kill_in_a_long_patch_keeps_its_saved_progress() {
    let mut server = Server::with_times("save_interval=0s", &[]);
    let data = noise(1, 20 * MIB);
    let upload = Upload::create(&server, data.len(), &[]);
    upload.patch(&server, 0, &data[..1001]).expect(204);
    let mut client = upload.begin_patch(&server, 1001, Some(data.len() - 1001));
    client.send(&data[1001..9 * MIB]);
    eventually("progress was saved", || {
        !upload
            .send(&server, "GET", &[], b"")
            .text()
            .contains(" 1001 bytes")
    });
    server.kill();
    let server = Server::start_in(&server.dir, &[]);
    let offset = upload.offset(&server);
    assert!((4 * MIB..=9 * MIB).contains(&offset), "{offset}");
    upload.patch(&server, offset, &data[offset..]).expect(204);
    upload.assert_stored(&server, &data);
}

#[test]
fn a_server_that_stops_keeps_what_it_has_read() {
    let mut server = crate::stopping::start(&["--shutdown-grace", "300ms"]);
    let upload = Upload::create(&server, 10, &[]);
    let mut client = upload.begin_patch(&server, 0, Some(10));
    let read = || server.metric(r#"copied_bytes_total"#);
    client.send("12345");
    eventually("the bytes were read", || read() >= 5);
    server.signal(Signal::TERM);
    client.reply().problem(503, "shutting_down", &[]);
    assert!(server.wait().success());
    assert_eq!(upload.offset(&Server::start_in(&server.dir, &[])), 5);
}
