//! What the guides to proxies, containers and systemd tell an operator to do, with the real nginx,
//! promtool, podman, dpkg and systemd.

mod compose;
mod container;
mod deb;
mod podman;
mod seccomp;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use forebay_tests::{Client, FORM_TYPE, Form, MIB, Server, eventually, head, noise, scratch};

use crate::programs::{free_address, output_of};
use crate::proxy::Nginx;

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn packaging(name: &str) -> PathBuf {
    checkout().join("server/packaging").join(name)
}

#[test]
fn links_lead_back_through_nginx_and_bodies_stream_through_it() {
    let front = free_address();
    let public = format!("http://{front}/uploads");
    let server = Server::start(&[
        "--public-url",
        &public,
        "--token",
        "t",
        "--max-file-size",
        "8MiB",
    ]);
    let _nginx = Nginx::start(front, server.address, None);
    let connect = || Client::connect(front).unwrap();

    let (auth, data) = ("Authorization: Bearer t", noise(1, 5 * MIB));
    let form = Form::new().file("é 1.bin", &data).end();
    let mut client = connect();
    client
        .send(head(
            "POST /uploads/files/",
            &[auth, FORM_TYPE],
            Some(form.len()),
        ))
        .send(&form[..MIB]);
    eventually("the upload began before it had all been sent", || {
        !server.staged().is_empty()
    });
    let receipt = client.send(&form[MIB..]).reply().json(201);
    let link = receipt["url"]
        .as_str()
        .unwrap()
        .strip_prefix(&public)
        .unwrap();
    assert!(
        connect()
            .request(&format!("GET /uploads{link}"), &[auth], b"")
            .expect(200)
            .body
            == data
    );
    connect()
        .request("PUT /uploads/files/a", &[], &data)
        .problem(401, "credential_required", &[]);
    connect()
        .request("PUT /uploads/files/a", &[auth], &noise(2, 9 * MIB))
        .problem(413, "file_too_large", &[]);
}

#[test]
fn promtool_accepts_the_metrics_of_a_new_and_of_a_used_server() {
    let (server, dir) = (Server::start(&[]), scratch());
    let file = dir.path().join("metrics");
    for _ in 0..2 {
        fs::write(&file, server.get("/metrics").expect(200).body).unwrap();
        output_of(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(fs::File::open(&file).unwrap()),
        );
        server.post(&Form::new().file("a", b"x").end()).expect(201);
        server.get("/none").expect(404);
    }
}
