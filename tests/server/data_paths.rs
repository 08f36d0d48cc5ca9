//! Bytes arrive exactly on every I/O path, and the counters show which path they took.

use std::process::Command;

use forebay_tests::{
    FORM_TYPE, Form, MIB, Server, binary, chunked, head, is_over_http2, noise, skip, unframing_copy,
};

const LARGE: usize = 48 * MIB + 1234;
const CHUNKED: &str = "Transfer-Encoding: chunked";

/// Checks that all but a small part of `len` bytes went socket → buffer → disk as designed.
fn assert_tuned(server: &Server, len: usize) {
    let most = len as u64 * 95 / 100;
    assert!(server.metric("copied_bytes_total") < unframing_copy(len as u64) + len as u64 / 100);
    assert_eq!(server.metric(r#"written_bytes_total{path="splice"}"#), 0);
    if server.output().contains("no O_DIRECT") {
        skip("the build folder's file system has no O_DIRECT");
    } else {
        assert!(server.metric(r#"written_bytes_total{path="direct"}"#) > most);
    }
    match server.metric("buffers_registered") {
        // Its frames are read into other buffers than those that are written.
        _ if is_over_http2() => {}
        0 if std::env::var("TEST_IO").as_deref() == Ok("portable") => {
            assert!(server.metric(r#"read_bytes_total{path="plain"}"#) > most)
        }
        // An ordinary user's locked memory is shared with the servers of other tests. One buffer is
        // of no use to a fast client, whose reads take two neighbours.
        0 | 1 if !rustix::process::geteuid().is_root() => {
            println!("too few buffers could be registered")
        }
        0 => skip("io_uring or locked memory is not to be had"),
        registered => {
            // With only a few registered, a busy disk sends some bytes through the other buffers.
            let least = if registered < 8 { 0 } else { most };
            // Before Linux 6.5, a socket is read into the same buffers with `recv`.
            let path = if server.output().contains("fixed reads") {
                "fixed"
            } else {
                "plain"
            };
            assert!(server.metric(&format!(r#"read_bytes_total{{path="{path}"}}"#)) > least);
            assert!(server.metric("fixed_written_bytes_total") > least);
            assert_eq!(server.metric("linked_syncs_total"), 1);
        }
    }
}

#[test]
fn a_large_form_file_goes_from_registered_buffers_straight_to_disk() {
    let (server, data) = (Server::start(&[]), noise(1, LARGE));
    let receipt = server
        .post(
            &Form::new()
                .field("title", "dawn")
                .file("a.bin", &data)
                .end(),
        )
        .json(201);
    assert!(server.stored(&receipt["files"][0]) == data);
    assert_tuned(&server, LARGE);
}

#[test]
fn a_large_raw_body_can_take_the_same_buffers() {
    let (server, data) = (Server::start(&["--raw-path", "buffers"]), noise(2, LARGE));
    assert!(server.stored(&server.put("a", &data).json(201)["files"][0]) == data);
    assert_tuned(&server, LARGE);
}

#[test]
fn a_spliced_body_never_enters_user_space() {
    let (server, data) = (Server::start(&["--raw-path", "splice"]), noise(3, LARGE));
    let receipt = server
        .connect_http1()
        .request("PUT /files/a", &[], &data)
        .json(201);
    assert_eq!(receipt["files"][0]["size"], LARGE);
    assert!(server.stored(&receipt["files"][0]) == data);
    assert!(server.metric(r#"written_bytes_total{path="splice"}"#) > (LARGE - 64 * 1024) as u64);
    assert!(server.metric("copied_bytes_total") < 64 * 1024);
}

#[test]
fn chunked_bodies_are_written_from_their_buffers_without_gathering() {
    let (server, data) = (Server::start(&[]), noise(4, 16 * MIB + 77));
    let form = Form::new().file("a", &data).end();
    for sizes in [&[65524][..], &[1, 4096, 70_000, 3 * MIB], &[300]] {
        for (start, headers, body) in [
            ("POST /files/", &[CHUNKED][..], &data),
            ("POST /files/", &[CHUNKED, FORM_TYPE], &form),
        ] {
            let receipt = server
                .connect()
                .send(head(start, headers, None))
                .send(chunked(body, sizes))
                .reply()
                .json(201);
            assert!(server.stored(&receipt["files"][0]) == data, "{sizes:?}");
        }
    }
    let all = 6 * data.len() as u64;
    assert!(server.metric("copied_bytes_total") < unframing_copy(all) + all / 100);
}

/// Lengths at and beside the edges of a head's read, a page, a direct write and a buffer.
fn edge_lengths() -> Vec<usize> {
    let edges = [
        1,
        512,
        4096,
        8192,
        256 * 1024,
        260 * 1024,
        MIB,
        MIB + 4096,
        2 * MIB,
        9 * MIB,
    ];
    edges
        .into_iter()
        .flat_map(|edge| [edge - 1, edge, edge + 1])
        .collect()
}

#[test]
fn raw_bodies_of_every_awkward_length_are_exact() {
    for flags in [
        ["--raw-path", "splice"],
        ["--raw-path", "buffers"],
        ["--sync", "off"],
    ] {
        let server = Server::start(&flags);
        let mut client = server.connect();
        for len in edge_lengths() {
            let data = noise(len as u64, len);
            let receipt = client.request("POST /files/", &[], &data).json(201);
            assert!(
                server.stored(&receipt["files"][0]) == data,
                "{len} with {flags:?}"
            );
        }
    }
}

#[test]
fn files_of_every_awkward_length_in_one_form_are_exact() {
    let server = Server::start(&[]);
    let files: Vec<_> = edge_lengths()
        .into_iter()
        .map(|len| noise(len as u64, len))
        .collect();
    let receipt = server
        .post(
            &files
                .iter()
                .fold(Form::new(), |form, data| {
                    form.file("same.bin", data).field("between", "x")
                })
                .end(),
        )
        .json(201);
    for (index, data) in files.iter().enumerate() {
        assert!(
            server.stored(&receipt["files"][index]) == *data,
            "{}",
            data.len()
        );
    }
    assert_eq!(
        (server.files().len(), server.staged().len()),
        (files.len(), 0)
    );
}

#[test]
fn a_file_full_of_delimiter_starts_is_exact_wherever_the_sender_pauses() {
    let server = Server::start(&[]);
    let data = b"\r\n--test-boundary-7MA4YWx".repeat(200_000);
    let body = Form::new().file("a", &data).end();
    let mut client = server.connect();
    client.send(head("POST /files/", &[FORM_TYPE], Some(body.len())));
    let mut rest = &body[..];
    for len in [150, 7, 300_001, 5_000, MIB + 3, 1, 70_000, 2 * MIB, 600] {
        let (piece, later) = rest.split_at(len);
        client.send(piece);
        rest = later;
        // Longer than the server waits for a full buffer.
        std::thread::sleep(std::time::Duration::from_millis(70));
    }
    assert!(server.stored(&client.send(rest).reply().json(201)["files"][0]) == data);
}

#[test]
fn more_uploads_at_once_than_there_are_buffers_or_pipes_are_all_exact() {
    for raw_path in ["splice", "buffers"] {
        let server = Server::start(&["--raw-path", raw_path, "--workers", "2"]);
        std::thread::scope(|scope| {
            for seed in 0..64 {
                let server = &server;
                scope.spawn(move || {
                    let data = noise(seed, MIB + seed as usize * 60_001);
                    let reply = if seed % 3 == 0 {
                        server.post(&Form::new().file("a", &data).end())
                    } else {
                        server.put(&seed.to_string(), &data)
                    };
                    assert!(server.stored(&reply.json(201)["files"][0]) == data);
                });
            }
        });
        assert_eq!(server.metric("buffers_in_use"), 0);
    }
}

#[test]
fn a_crowd_that_ends_together_waits_for_the_large_buffers() {
    let server = Server::start(&["--workers", "1"]);
    let output = Command::new(binary("forebay-load"))
        .arg(server.url("/files/"))
        .args("--mode raw -n 100 -c 100 --size 1500KB --bandwidth 1MB".split(' '))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    // The counters tell the pools apart only where all large buffers are registered.
    if !is_over_http2() && server.metric("buffers_registered") == server.metric("buffers") {
        let read = |path| server.metric(&format!("read_bytes_total{{path=\"{path}\"}}"));
        assert!(read("fixed") > 12 * read("plain"));
    }
}
