//! Files that arrive in one buffer go to the disk in groups, from that buffer, however they were sent.

use std::process::Command;
use std::time::Duration;

use forebay_tests::{Form, Server, binary, eventually, head, noise, scratch, skip};

use crate::tls::{self, Identity};

/// What the counters say of the writes so far.
#[derive(Clone, Copy, Debug)]
struct Writes {
    groups: u64,
    grouped_files: u64,
    direct: u64,
    fixed: u64,
}

impl Writes {
    fn read(metric: impl Fn(&str) -> u64) -> Self {
        Self {
            groups: metric("write_groups_total"),
            grouped_files: metric("grouped_files_total"),
            direct: metric(r#"written_bytes_total{path="direct"}"#),
            fixed: metric("fixed_written_bytes_total"),
        }
    }

    fn of(server: &Server) -> Self {
        Self::read(|name| server.metric(name))
    }

    fn since(self, before: Self) -> Self {
        Self {
            groups: self.groups - before.groups,
            grouped_files: self.grouped_files - before.grouped_files,
            direct: self.direct - before.direct,
            fixed: self.fixed - before.fixed,
        }
    }

    /// Checks that at `least` so many bytes passed the page cache by, and came from registered
    /// buffers if the server has all of those.
    #[track_caller]
    fn assert_direct(self, server: &Server, least: u64, case: &str) {
        let banner = server.output();
        if banner.contains("no O_DIRECT") {
            return skip("the build folder's file system has no O_DIRECT");
        }
        assert!(self.direct >= least, "{case}: {self:?}");
        if !banner.contains("portable") && !banner.contains("locked-memory") {
            assert!(self.fixed >= least, "{case}: {self:?}");
        }
    }
}

/// Has the server find `count` whole requests at once, and gives their files' aligned bytes.
fn upload_together(server: &Server, count: usize) -> u64 {
    let files: Vec<_> = (0..count)
        .map(|index| noise(index as u64, 32_768 + 777 * index))
        .collect();
    let mut clients: Vec<_> = files.iter().map(|_| server.connect_http1()).collect();
    eventually("all are accepted", || {
        server.metric("connections") > count as u64
    });
    server.pause();
    for (client, data) in clients.iter_mut().zip(&files) {
        client.send([&head("POST /files/", &[], Some(data.len())), &data[..]].concat());
    }
    server.resume();
    for (client, data) in clients.iter_mut().zip(&files) {
        assert!(server.stored(&client.reply().json(201)["files"][0]) == *data);
    }
    (files.iter().map(|data| data.len() as u64 / 4096 * 4096)).sum()
}

#[test]
fn uploads_that_arrive_together_share_a_few_groups() {
    let server = Server::start(&[]);
    let aligned = upload_together(&server, 24);
    let writes = Writes::of(&server);
    assert!(
        writes.grouped_files == 24 && writes.groups <= 6,
        "{writes:?}"
    );
    writes.assert_direct(&server, aligned, "raw");
    assert_eq!(server.metric("buffers_in_use"), 0);
}

#[test]
fn one_registered_buffer_serves_many_small_files() {
    if !rustix::process::geteuid().is_root() {
        return skip("only root's locked memory is its own");
    }
    // Two workers leave each a single buffer.
    let limited = "prlimit --memlock=8388608 setpriv --bounding-set=-ipc_lock --inh-caps=-ipc_lock";
    let (dir, wrapper) = (scratch(), Vec::from_iter(limited.split(' ')));
    let command = Server::command(&wrapper, dir.path(), &["--workers", "2", "--io", "uring"]);
    let server = Server::spawn(command, dir.path());
    let aligned = upload_together(&server, 24);
    assert_eq!(server.metric("buffers_registered"), 2);
    assert_eq!(Writes::of(&server).fixed, aligned);
}

#[test]
fn every_kind_of_body_takes_that_path_over_every_transport() {
    let identity = Identity::new();
    let trust = identity.issue();
    for is_tls in [false, true] {
        let (server, scheme) = match is_tls {
            true => (identity.serve(&[]), "https"),
            false => (Server::start(&[]), "http"),
        };
        let read = || match is_tls {
            true => Writes::read(|name| tls::metric(&server, &trust, name)),
            false => Writes::of(&server),
        };
        for transport in ["", "--http2"] {
            for (kind, size, files) in [
                ("--mode raw", 33_000, 16),
                ("--mode raw", 200_000, 16),
                ("--mode raw --chunked", 50_000, 16),
                ("--mode tus", 70_000, 16),
                ("--mode multipart", 90_000, 16),
                ("--mode multipart --files 5", 40_000, 80),
            ] {
                let (before, case) = (
                    read(),
                    format!("{kind} --size {size} -n 16 -c 8 {transport}"),
                );
                let output = Command::new(binary("forebay-load"))
                    .arg(format!("{scheme}://{}/files/", server.address))
                    .args(case.split_whitespace())
                    .args(["--insecure", "--verify"])
                    .output()
                    .unwrap();
                assert!(output.status.success(), "{case}: {output:?}");
                // A client that the host holds up in the middle of a file has it written in two steps.
                let (writes, case) = (read().since(before), format!("{scheme} {case}"));
                assert!(writes.grouped_files > files / 2, "{case}: {writes:?}");
                writes.assert_direct(&server, files * size / 2, &case);
            }
        }
    }
}

#[test]
fn a_form_of_small_files_of_every_alignment_is_exact_and_grouped() {
    for flags in [&[][..], &["--sync", "off"]] {
        let server = Server::start(flags);
        let lengths = (0..200).map(|index| [index, 4096 * index + index % 3][index % 2] % 150_000);
        let files: Vec<_> = lengths.map(|len| noise(len as u64, len)).collect();
        let form = (files.iter()).fold(Form::new(), |form, data| form.file("same", data));
        let receipt = server.post(&form.end()).json(201);
        for (index, data) in files.iter().enumerate() {
            assert!(server.stored(&receipt["files"][index]) == *data, "{index}");
        }
        let writes = Writes::of(&server);
        assert!(
            writes.grouped_files > 100.max(2 * writes.groups),
            "{writes:?}"
        );
    }
}

#[test]
fn a_live_file_stays_in_the_page_cache_for_its_viewers() {
    let server = Server::start(&["--live", "live"]);
    for len in [100_000, 3_000_000] {
        let data = noise(1, len);
        let receipt = server.put(&format!("live/{len}.ts"), &data).json(201);
        assert!(server.stored(&receipt["files"][0]) == data);
    }
    assert_eq!(Writes::of(&server).direct, 0);
}

#[test]
fn a_short_body_that_its_socket_cannot_hold_keeps_its_order_when_it_trickles() {
    for path in ["splice", "buffers"] {
        // The socket's buffer may then hardly grow.
        let flags = [
            "--raw-path",
            path,
            "--memory-limit",
            "16MiB",
            "--workers",
            "1",
        ];
        let (server, data) = (Server::start(&flags), noise(1, 256 << 10));
        let mut client = server.connect_http1();
        client.send(
            [
                &head("PUT /files/a", &[], Some(data.len())),
                &data[..130_000],
            ]
            .concat(),
        );
        // Some come just as the gathered ones are handed on.
        for piece in data[130_000..].chunks(10) {
            std::thread::sleep(Duration::from_micros(40));
            client.send(piece);
        }
        assert!(
            server.stored(&client.reply().json(201)["files"][0]) == data,
            "{path}"
        );
    }
}
