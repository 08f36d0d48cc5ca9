//! Slow, chunked and encrypted bodies are gathered into direct writes, and nothing waits for that.

use std::io::Write;
use std::process::Command;
use std::thread::{scope, sleep};
use std::time::Duration;

use forebay_tests::{
    FORM_TYPE, Form, MIB, Server, binary, chunked, eventually, head, is_over_http2, noise, skip,
    unframing_copy,
};

use crate::tls::Identity;

const CHUNKED: &str = "Transfer-Encoding: chunked";
const SLOW: &str = "--size 2MiB --bandwidth 1MB";

/// Runs the load tester, which compares the stored bytes, and checks how they were written.
/// With the least memory, reads are so short that what they leave over is a larger share.
fn assert_direct(is_tls: bool, flags: &[&str], load: &str) {
    let identity = Identity::new();
    let trust = identity.issue();
    let server = if is_tls {
        identity.serve(flags)
    } else {
        Server::start(flags)
    };
    if server.output().contains("no O_DIRECT") {
        return skip("the build folder's file system has no O_DIRECT");
    }
    let output = Command::new(binary("forebay-load"))
        .arg(format!(
            "http{}://{}/files/",
            if is_tls { "s" } else { "" },
            server.address
        ))
        .args([
            "-n",
            "3",
            "-c",
            "3",
            "--threads",
            "1",
            "--cacert",
            &identity.certificate,
            "--verify-dir",
        ])
        .arg(server.dir.join("files"))
        .args(load.split(' '))
        .args(is_over_http2().then_some("--http2"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{load}: {output:?}");
    let metric = |name: &str| {
        if is_tls {
            crate::tls::metric(&server, &trust, name)
        } else {
            server.metric(name)
        }
    };
    let [direct, cached] =
        ["direct", "cached"].map(|path| metric(&format!("written_bytes_total{{path=\"{path}\"}}")));
    let copied = metric("copied_bytes_total").saturating_sub(unframing_copy(direct + cached));
    assert!(
        direct > 9 * cached,
        "{load}: {direct} direct, {cached} cached"
    );
    let most = if flags.contains(&"--memory-limit") {
        direct / 3
    } else if is_tls {
        // A paced client's records differ in length, so each step of a read ends within one.
        direct / 6
    } else {
        direct / 10
    };
    assert!(copied < most, "{load}: {copied} of {direct} copied");
    assert_eq!(
        (metric("buffers_in_use"), metric("small_buffers_in_use")),
        (0, 0)
    );
}

fn in_every_way(is_tls: bool, load: &str) {
    scope(|scope| {
        for way in [
            "raw",
            "raw --chunked",
            "raw --chunked --chunk-size 1000",
            "multipart",
            "multipart --chunked",
            "tus",
        ] {
            scope.spawn(move || assert_direct(is_tls, &[], &format!("--mode {way} {load}")));
        }
    });
}

#[test]
fn fast_plain_bodies_are_written_directly() {
    in_every_way(false, "--size 6MB");
}

#[test]
fn fast_encrypted_bodies_are_written_directly() {
    in_every_way(true, "--size 6MB");
}

#[test]
fn slow_plain_bodies_are_written_directly() {
    in_every_way(false, SLOW);
}

#[test]
fn slow_encrypted_bodies_are_written_directly() {
    in_every_way(true, SLOW);
}

#[test]
fn a_client_at_a_quarter_of_a_megabyte_a_second_is_written_directly() {
    in_every_way(false, "--size 900KB --bandwidth 250KB");
}

#[test]
fn every_photo_of_a_form_is_written_directly() {
    for (is_tls, framing) in [(false, ""), (true, " --chunked")] {
        assert_direct(is_tls, &[], &format!("--files 6 --size 1MiB-3MiB{framing}"));
    }
}

#[test]
fn small_buffers_in_a_small_memory_still_write_directly() {
    for way in ["raw", "multipart --files 3 --chunked"] {
        assert_direct(
            true,
            &["--memory-limit", "16MiB"],
            &format!("--size 3MB --mode {way}"),
        );
    }
}

/// Files of all sizes, chunks of all lengths and pauses anywhere, on buffers that are large, small
/// and too few.
#[test]
fn random_forms_in_random_pieces_are_exact() {
    for flags in [&[][..], &["--memory-limit", "4MiB"]] {
        let server = Server::start(flags);
        scope(|scope| {
            for seed in 0..24 {
                let server = &server;
                scope.spawn(move || {
                    let dice = noise(seed, 1 << 16);
                    let mut dice = dice
                        .as_chunks()
                        .0
                        .iter()
                        .cycle()
                        .map(|&word| u32::from_le_bytes(word) as usize);
                    let mut below = |bounds: &[usize]| {
                        dice.next().unwrap() % bounds[dice.next().unwrap() % bounds.len()]
                    };
                    let files: Vec<_> = (0..8)
                        .map(|index| noise(seed * 8 + index, below(&[10, 9000, 300_000, 900_000])))
                        .collect();
                    let form = files
                        .iter()
                        .fold(Form::new(), |form, data| form.file("f", data))
                        .end();
                    let sizes: Vec<_> = (0..9).map(|_| 1 + below(&[20, 5000, 200_000])).collect();
                    let request = match seed % 2 {
                        0 => [head("POST /files/", &[FORM_TYPE], Some(form.len())), form],
                        _ => [
                            head("POST /files/", &[FORM_TYPE, CHUNKED], None),
                            chunked(&form, &sizes),
                        ],
                    };
                    let (mut client, request) = (server.connect(), request.concat());
                    let mut rest = &request[..];
                    while !rest.is_empty() {
                        let piece = rest.split_off(..below(&[50, 70_000, MIB]).min(rest.len()));
                        client.send(piece.unwrap());
                        sleep(Duration::from_millis(below(&[1, 1, 90]) as u64));
                    }
                    let receipt = client.reply().json(201);
                    for (index, data) in files.iter().enumerate() {
                        assert!(
                            server.stored(&receipt["files"][index]) == *data,
                            "seed {seed}, file {index}"
                        );
                    }
                });
            }
        });
    }
}

#[test]
fn stalled_bodies_keep_no_buffer_and_are_exact_when_they_go_on() {
    let (server, data) = (Server::start(&[]), noise(1, 300_000));
    let request = [
        head("POST /files/", &[CHUNKED], None),
        chunked(&data, &[5000]),
    ]
    .concat();
    let mut clients: Vec<_> = (0..40).map(|_| server.connect()).collect();
    for client in &mut clients {
        client.send(&request[..100_001]);
    }
    eventually("all that came is on its way to the disk", || {
        server.staged().len() == 40
            && server.metric("small_buffers_in_use") + server.metric("buffers_in_use") == 0
    });
    for client in &mut clients {
        let receipt = client.send(&request[100_001..]).reply().json(201);
        assert!(server.stored(&receipt["files"][0]) == data);
    }
}

#[test]
fn a_fault_in_what_has_come_is_answered_without_the_rest() {
    let server = Server::start(&["--allow-type", "image/png", "--idle-timeout", "1h"]);
    let png = [&b"\x89PNG\r\n\x1a\n"[..], &noise(1, 100_000)].concat();
    let program = [&b"\x7fELF"[..], &[0; 5000]].concat();
    let form = Form::new()
        .file("a.png", &png)
        .file("b.png", &program)
        .end();
    let broken = chunked(&png, &[9000]);
    for (start, status) in [
        (
            [
                head("PUT /files/a.png", &[], Some(50 * MIB)),
                program.clone(),
            ]
            .concat(),
            415,
        ),
        (
            [
                &head("POST /files/", &[FORM_TYPE], Some(50 * MIB)),
                &form[..form.len() - 40],
            ]
            .concat(),
            415,
        ),
        (
            [
                &head("PUT /files/a.png", &[CHUNKED], None),
                &broken[..broken.len() - 5],
                b"zz",
            ]
            .concat(),
            400,
        ),
    ] {
        // A chunk can be broken only in HTTP/1.
        let mut client = match status {
            400 => server.connect_http1(),
            _ => server.connect(),
        };
        client.send(start).reply().expect(status);
    }
    server.assert_untouched();
}

#[test]
fn receive_buffers_stay_within_their_budget_and_give_it_back() {
    let (server, data) = (
        Server::start(&["--memory-limit", "64MiB"]),
        noise(1, 6 * MIB),
    );
    let budget = server.metric("socket_budget_bytes");
    assert_eq!(
        (budget, server.metric("buffer_memory_bytes")),
        (16 << 20, 16 << 20)
    );
    let mut clients: Vec<_> = (0..40).map(|_| server.connect()).collect();
    let mut most = 0;
    for client in &mut clients {
        client.send(head("POST /files/", &[], Some(data.len())));
        client.stream().write_all(&data[1..]).unwrap();
        most = most.max(server.metric("socket_budget_used_bytes"));
    }
    assert!((1..=budget).contains(&most), "{most}");
    for mut client in clients {
        client.send([0]).reply().expect(201);
    }
    eventually("the budget is back", || {
        server.metric("socket_budget_used_bytes") == 0
    });
}
