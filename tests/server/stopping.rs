//! SIGTERM, the grace time and the second signal.

use forebay_tests::{Client, MIB, Server, eventually, head, noise};
use rustix::process::Signal;

/// A server that ends only when its requests have cleaned up, however slow the disk is.
pub(crate) fn start(flags: &[&str]) -> Server {
    Server::with_times("clean_up_time=1h", flags)
}

/// Sends SIGTERM while an upload of `data` lacks its last byte.
fn stop_during_upload(server: &Server, data: &[u8]) -> Client {
    let mut client = server.connect();
    client
        .send(head("PUT /files/a", &[], Some(data.len())))
        .send(&data[..data.len() - 1]);
    eventually("the upload began", || !server.staged().is_empty());
    server.signal(Signal::TERM);
    eventually("connections are refused", || {
        Client::connect(server.address).is_err()
    });
    client
}

#[test]
fn after_sigterm_the_server_is_unready_and_takes_nothing_new_but_finishes_uploads() {
    let (mut server, data) = (
        start(&["--workers", "2", "--shutdown-grace", "1h"]),
        noise(1, 5 * MIB),
    );
    let [mut health, mut late] = [(); 2].map(|()| server.connect_http1());
    for client in [&mut health, &mut late] {
        client.request("GET /healthz", &[], b"").expect(200);
    }
    let mut client = stop_during_upload(&server, &data);
    health.request("GET /healthz", &[], b"").expect(503);
    late.request("PUT /files/b", &[], b"b")
        .problem(503, "shutting_down", &[]);
    client.send(&data[data.len() - 1..]).reply().expect(201);
    assert!(server.wait().success());
    assert_eq!(server.files(), ["a"]);
    assert!(server.stored(&"a".into()) == data);
}

#[test]
fn an_upload_that_outlasts_the_grace_time_gets_503_and_leaves_nothing() {
    let mut server = start(&["--shutdown-grace", "300ms"]);
    let mut client = stop_during_upload(&server, &noise(1, 2 * MIB));
    client.reply().problem(503, "shutting_down", &[]);
    assert!(server.wait().success());
    server.assert_untouched();
}

#[test]
fn a_second_signal_stops_at_once_and_leaves_nothing() {
    let mut server = start(&["--shutdown-grace", "1h", "--idle-timeout", "1h"]);
    let mut client = stop_during_upload(&server, &noise(1, 2 * MIB));
    server.signal(Signal::INT);
    client.reply().problem(503, "shutting_down", &[]);
    assert!(server.wait().success());
    server.assert_untouched();
}

#[test]
fn idle_connections_do_not_hold_up_a_stop() {
    let mut server = Server::start(&["--shutdown-grace", "1h", "--idle-timeout", "1h"]);
    let mut client = server.connect();
    client.request("PUT /files/a", &[], b"a").expect(201);
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    assert!(client.is_closed());
}
