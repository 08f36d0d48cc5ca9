//! Hosts that hold the server back: a disk that takes nothing, few threads, little memory, and a
//! process that is stopped.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::{scope, sleep};
use std::time::Duration;

use forebay_tests::{Form, MIB, Server, eventually, head, noise, scratch};
use rustix::process::Signal;

use crate::programs::output_of;
use crate::volume::Volume;

const BACKENDS: [&str; 2] = ["uring", "portable"];

/// A file system that takes no writes until this is dropped.
pub(crate) struct Frozen<'a>(&'a Path);

impl<'a> Frozen<'a> {
    pub(crate) fn new(volume: &'a Volume) -> Self {
        output_of(Command::new("fsfreeze").arg("--freeze").arg(&volume.root));
        Self(&volume.root)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze")
            .arg("--unfreeze")
            .arg(self.0)
            .status();
    }
}

/// A control group with one limit. It is removed when it is dropped.
struct Group(PathBuf);

impl Group {
    /// `files` are the limit's names in the two versions of control groups.
    fn new(controller: &str, files: [&str; 2], limit: &str) -> Self {
        let own = Path::new("/sys/fs/cgroup").join(controller);
        let (root, file) = if own.exists() {
            (&*own, files[0])
        } else {
            (Path::new("/sys/fs/cgroup"), files[1])
        };
        let group = Self(root.join(format!("forebay-{controller}-{}", std::process::id())));
        fs::create_dir(&group.0).unwrap();
        fs::write(group.0.join(file), limit).unwrap();
        group
    }

    fn serve(&self, dir: &Path, flags: &[&str]) -> Server {
        let enter = [
            "sh",
            "-c",
            "echo $$ >\"$0\"/cgroup.procs && exec \"$@\"",
            self.0.to_str().unwrap(),
        ];
        Server::spawn(Server::command(&enter, dir, flags), dir)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        eventually("the group is removed", || fs::remove_dir(&self.0).is_ok());
    }
}

/// Sends forms and raw bodies, large and small, all at once, and compares what was stored.
fn upload_together(server: &Server, clients: usize, data: &[u8]) {
    scope(|scope| {
        for client in 0..clients {
            scope.spawn(move || {
                let data = &data[client..if client % 3 == 0 {
                    client + 20_000
                } else {
                    data.len()
                }];
                let reply = match client % 2 {
                    0 => server.post(&Form::new().file("a", data).end()),
                    _ => server.request("POST /files/", &[], data),
                };
                assert!(server.stored(&reply.json(201)["files"][0]) == data);
            });
        }
    });
}

#[test]
fn on_a_frozen_file_system_only_uploads_wait() {
    let data = noise(1, 3 * MIB);
    for (kind, io) in [("ext4", "uring"), ("xfs", "uring"), ("ext4", "portable")] {
        let volume = Volume::on_image(kind, 1024);
        let server = Server::start_in(&volume.root.join("store"), &["--io", io]);
        server.put("kept", &data).expect(201);
        let mut begun = [server.connect(), server.connect()];
        for client in &mut begun {
            client
                .send(head("POST /files/", &[], Some(data.len())))
                .send(&data[..MIB]);
        }
        eventually("two uploads have begun", || server.staged().len() == 2);
        let [mut finishing, leaving] = begun;
        scope(|scope| {
            let _frozen = Frozen::new(&volume);
            drop(leaving);
            scope.spawn(|| finishing.send(&data[MIB..]).reply().expect(201));
            scope.spawn(|| upload_together(&server, 60, &data));
            scope.spawn(|| {
                server
                    .request(
                        "POST /files/",
                        &["Tus-Resumable: 1.0.0", "Upload-Length: 9"],
                        b"",
                    )
                    .expect(201)
            });
            eventually("all uploads wait", || {
                server.metric("uploads_in_flight") == 63
            });
            for _ in 0..20 {
                server.get("/healthz").expect(200);
                assert!(server.get("/files/kept").expect(200).body == data);
            }
            assert_eq!(server.metric("uploads_in_flight"), 63);
        });
        assert_eq!(server.staged(), [""; 0]);
    }
}

/// The store's device is a file on another volume, so freezing that one stops the device.
#[test]
fn a_disk_with_a_full_queue_does_not_hold_up_the_worker() {
    let data = noise(1, 40 * MIB);
    for io in BACKENDS {
        let outer = Volume::on_image("xfs", 1024);
        let inner = Volume::on_image_in(&outer, "ext4", 800);
        let _short = [("nr_requests", "4"), ("max_sectors_kb", "64")]
            .map(|(name, value)| inner.set_queue(name, value));
        let server = Server::start_in(&inner.root.join("store"), &["--io", io]);
        let mut clients: Vec<_> = (0..8).map(|_| server.connect()).collect();
        // From here on their space is allocated, so that writes go straight to the device.
        for client in &mut clients {
            client
                .send(head("POST /files/", &[], Some(data.len())))
                .send(&data[..16 * MIB]);
        }
        eventually("the disk has caught up", || {
            server.metric(r#"written_bytes_total{path="direct"}"#) > 8 * 15 * MIB as u64
        });
        scope(|scope| {
            let _frozen = Frozen::new(&outer);
            for client in &mut clients {
                scope.spawn(|| {
                    let receipt = client.send(&data[16 * MIB..]).reply().json(201);
                    assert!(server.stored(&receipt["files"][0]) == data);
                });
            }
            // Not all: a read that wants two buffers leaves a lone one.
            eventually("most buffers wait for the disk", || {
                2 * server.metric("buffers_in_use") > server.metric("buffers")
            });
            server.get("/healthz").expect(200);
        });
    }
}

#[test]
fn a_server_that_is_stopped_and_continued_fails_no_upload() {
    let data = noise(1, 12 * MIB);
    for (io, raw_path) in [
        ("uring", "splice"),
        ("uring", "buffers"),
        ("portable", "splice"),
    ] {
        let server = Server::start(&["--io", io, "--raw-path", raw_path]);
        scope(|scope| {
            let uploads = scope.spawn(|| (0..4).for_each(|_| upload_together(&server, 12, &data)));
            while !uploads.is_finished() {
                for signal in [Signal::STOP, Signal::CONT] {
                    server.signal(signal);
                    sleep(Duration::from_millis(1));
                }
            }
        });
    }
}

#[test]
fn with_no_thread_to_spare_uploads_and_downloads_wait_their_turn() {
    let (group, data) = (
        Group::new("pids", ["pids.max"; 2], "max"),
        noise(1, 3 * MIB),
    );
    for (io, raw_path) in [
        ("uring", "buffers"),
        ("uring", "splice"),
        ("portable", "buffers"),
    ] {
        let dir = scratch();
        let set = |limit: &str| fs::write(group.0.join("pids.max"), limit).unwrap();
        set("16");
        let server = group.serve(
            dir.path(),
            &["--io", io, "--raw-path", raw_path, "--workers", "2"],
        );
        set("1");
        server.put("kept", &data).expect(201);
        scope(|scope| {
            scope.spawn(|| upload_together(&server, 12, &data));
            for _ in 0..24 {
                scope.spawn(|| assert!(server.get("/files/kept").expect(200).body == data));
            }
        });
        assert!(!server.output().contains("panicked"));
        drop(server);
        eventually("its threads have gone", || {
            fs::read_to_string(group.0.join("pids.current"))
                .unwrap()
                .trim()
                == "0"
        });
    }
}

#[test]
fn sixteen_workers_fit_in_256_mib() {
    let group = Group::new("memory", ["memory.limit_in_bytes", "memory.max"], "256M");
    for io in BACKENDS {
        let dir = scratch();
        let server = group.serve(dir.path(), &["--io", io, "--workers", "16"]);
        assert_eq!(server.metric("memory_limit_bytes"), 256 << 20);
        upload_together(&server, 64, &noise(1, 8 * MIB));
    }
}
