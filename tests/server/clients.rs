//! `--trusted-proxy` and `--max-connections-per-client`.

use forebay_tests::{Client, Server, eventually, head, scratch};

use crate::access::refusal;
use crate::application::{last_call, start};

#[test]
fn a_trusted_proxy_gives_the_clients_address_and_nobody_else_can() {
    let (application, server) = start(
        "--approve",
        &["--trusted-proxy", "127.0.0.1, 10.0.0.0/8,fd00::/8"],
    );
    for (headers, client) in [
        (&["X-Forwarded-For: 192.0.2.7"][..], "192.0.2.7"),
        (
            &["X-Forwarded-For: 198.51.100.1, 192.0.2.7:4711, 10.1.1.1"],
            "192.0.2.7",
        ),
        (
            &[
                "X-Forwarded-For: 198.51.100.1",
                "X-Forwarded-For: 2001:db8::7, fd00::1",
            ],
            "2001:db8::7",
        ),
        (&["X-Forwarded-For: ::ffff:192.0.2.7"], "192.0.2.7"),
        (&["X-Forwarded-For: 10.0.0.2, 10.0.0.3"], "10.0.0.2"),
        (
            &["X-Forwarded-For: 198.51.100.1, <b>, 10.0.0.3"],
            "10.0.0.3",
        ),
        (
            &[r#"Forwarded: for=198.51.100.1, proto=https;For="[2001:db8::7]:4711""#],
            "2001:db8::7",
        ),
        (
            &[r#"Forwarded: for=198.51.100.1;x=", for=192.0.2.7"#],
            "192.0.2.7",
        ),
        (&["Forwarded: for=198.51.100.1, for=unknown"], "127.0.0.1"),
        (
            &["Forwarded: for=192.0.2.7", "X-Forwarded-For: 192.0.2.7"],
            "192.0.2.7",
        ),
        (
            &["Forwarded: for=198.51.100.1", "X-Forwarded-For: 192.0.2.7"],
            "127.0.0.1",
        ),
        (
            &[r#"Forwarded: for=192.0.2.7;host="a\";for=9.9.9.9,for=9.9.9.9;""#],
            "192.0.2.7",
        ),
        (
            &[r#"Forwarded: host="a;for=9.9.9.9";for=192.0.2.7"#],
            "192.0.2.7",
        ),
        (
            &["Forwarded: proto=https", "X-Forwarded-For: 192.0.2.7"],
            "192.0.2.7",
        ),
        (
            &[
                "Forwarded: for=198.51.100.1, proto=https",
                "X-Forwarded-For: 192.0.2.7",
            ],
            "192.0.2.7",
        ),
        (
            &[
                "Forwarded: proto=https, for=10.0.0.3",
                "X-Forwarded-For: 192.0.2.7, 10.0.0.3",
            ],
            "192.0.2.7",
        ),
        (&["Forwarded: for=198.51.100.1, proto=https"], "127.0.0.1"),
        (
            &["Forwarded: for=_hidden", "X-Forwarded-For: 198.51.100.1"],
            "127.0.0.1",
        ),
        (&[r#"Forwarded: for="192.0.2.7:_a1""#], "192.0.2.7"),
        (&[r#"Forwarded: for="[2001:db8::7]:_a1""#], "2001:db8::7"),
        (&[], "127.0.0.1"),
    ] {
        server.request("POST /files/", headers, b"x").expect(201);
        assert_eq!(last_call(&application)["peer"], client, "{headers:?}");
    }
    eventually("the log named it", || {
        server.output().contains(" [2001:db8::7]:0 POST")
    });

    for flags in [&[][..], &["--trusted-proxy", "10.0.0.0/8"]] {
        let (application, server) = start("--approve", flags);
        server
            .request("POST /files/", &["X-Forwarded-For: 192.0.2.7"], b"x")
            .expect(201);
        assert_eq!(last_call(&application)["peer"], "127.0.0.1");
    }
    let said = refusal(Server::command(
        &[],
        scratch().path(),
        &["--trusted-proxy", "nginx"],
    ));
    assert!(said.contains("10.0.0.0/8"), "{said}");
}

#[test]
fn a_client_past_its_connections_gets_429_on_any_worker() {
    let server = Server::with_times(
        "refusal_wait=1h",
        &[
            "--max-connections-per-client",
            "3",
            "--workers",
            "2",
            crate::access::ALL_RIGHTS,
        ],
    );
    let open = |_| {
        let mut client = server.connect();
        client.request("GET /healthz", &[], b"").expect(200);
        client
    };
    let mut held: Vec<_> = (0..3).map(open).collect();
    let reply = server.request("PUT /files/a", &["X-Forwarded-For: 192.0.2.7"], b"x");
    assert_eq!(reply.header("retry-after"), Some("1"));
    reply.problem(
        429,
        "too_many_client_connections",
        &["3", "--max-connections-per-client"],
    );
    held[0].request("PUT /files/a", &[], b"x").expect(201);
    held.pop();
    eventually("its place was free", || {
        server.get("/healthz").status == 200
    });
}

#[test]
fn behind_a_proxy_each_address_or_64_has_its_own_count() {
    let server = Server::start(&[
        "--max-connections-per-client",
        "1",
        "--trusted-proxy",
        "127.0.0.0/8",
        "--anonymous=create",
    ]);
    let begin = |address: &str| -> (u16, Client) {
        let (mut client, from) = (server.connect(), format!("X-Forwarded-For: {address}"));
        client.send(head(
            "POST /files/",
            &[&from, "Expect: 100-continue"],
            Some(1),
        ));
        (client.reply().status, client)
    };
    let addresses = [
        "192.0.2.7",
        "192.0.2.8",
        "2001:db8:0:1::1",
        "2001:db8:0:2::1",
        "192.0.2.7",
        "2001:db8:0:1:ffff::2",
    ];
    let (statuses, mut clients): (Vec<_>, Vec<_>) = addresses.into_iter().map(begin).unzip();
    assert_eq!(statuses, [100, 100, 100, 100, 429, 429]);
    // The proxy keeps its connection.
    clients[0].send("x").reply().expect(201);
    eventually("its place was free", || begin(addresses[0]).0 == 100);
}
