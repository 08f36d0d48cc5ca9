//! `--http2`: which version a client gets.

use std::sync::Arc;

use forebay_tests::Server;

use super::connect;
use crate::tls::{self, Identity};

#[test]
fn alpn_follows_the_setting() {
    let identity = Identity::new();
    let trust = identity.issue();
    let (one, two) = (Some("http/1.1"), Some("h2"));
    for (flags, chosen) in [
        (&["--http2", "off"][..], [one, None, one]),
        (&[], [one, two, one]),
        (&["--http2", "prefer"], [two, two, one]),
    ] {
        let server = identity.serve(flags);
        for (offer, chosen) in ["h2 http/1.1", "h2", "http/1.1"].into_iter().zip(chosen) {
            let mut config = (*trust).clone();
            config.alpn_protocols = offer.split(' ').map(Vec::from).collect();
            let mut stream = tls::connect(&server, &Arc::new(config));
            let _ = stream.conn.complete_io(&mut stream.sock);
            assert_eq!(
                stream.conn.alpn_protocol(),
                chosen.map(str::as_bytes),
                "{flags:?} {offer}"
            );
        }
    }
}

#[test]
fn in_the_clear_it_takes_prior_knowledge() {
    let server = Server::start(&[]);
    connect(&server)
        .request("PUT /files/a", &[], b"x")
        .expect(201);
    let upgrade = [
        "Connection: Upgrade, HTTP2-Settings",
        "Upgrade: h2c",
        "HTTP2-Settings: ",
    ];
    server
        .connect_http1()
        .request("PUT /files/b", &upgrade, b"x")
        .expect(201);

    let server = Server::start(&["--http2", "off"]);
    let reply = server
        .connect_http1()
        .send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        .reply();
    reply.problem(400, "malformed_request", &["HTTP/2"]);
}
