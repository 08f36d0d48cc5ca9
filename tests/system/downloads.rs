//! A worker serves what is cached by itself, and never waits for what is not.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::thread::scope;
use std::time::SystemTime;

use forebay_tests::{MIB, Server, eventually, head, noise};
use rustix::fs::{Advice, fadvise};

use crate::hosts::forbidding;
use crate::limits::Frozen;
use crate::programs::Background;
use crate::volume::Volume;

const SIZES: [usize; 4] = [0, 2000, 100_000, 9 * MIB];

fn trips(server: &Server) -> u64 {
    server.metric("thread_reads_total")
}

/// Stores a file of each size, with a label, and downloads it once.
fn store_all(server: &Server, data: &[u8]) {
    for size in SIZES {
        let start = format!("PUT /files/a/{size}");
        (server.request(&start, &["Content-Type: image/png"], &data[..size])).expect(201);
    }
    get_all(server, data);
}

fn get_all(server: &Server, data: &[u8]) {
    for size in SIZES {
        let reply = server.get(&format!("/files/a/{size}")).expect(200);
        assert!(reply.body == data[..size] && reply.header("content-type") == Some("image/png"));
    }
}

#[test]
fn a_cached_download_takes_no_trip_to_a_disk_thread() {
    let data = noise(1, 9 * MIB);
    for (kind, io) in [("ext4", "portable"), ("xfs", "uring"), ("btrfs", "uring")] {
        let volume = Volume::on_image(kind, 512);
        let server = Server::start_in(&volume.root.join("store"), &["--io", io]);
        store_all(&server, &data);
        let (before, target) = (trips(&server), format!("/files/a/{}", data.len()));
        assert!(before > 0);
        let _frozen = Frozen::new(&volume);
        get_all(&server, &data);
        let reply = server
            .request(&format!("HEAD {target}"), &[], b"")
            .expect(200);
        let condition = format!("If-None-Match: {}", reply.header("etag").unwrap());
        (server.request(&format!("GET {target}"), &[&condition], b"")).expect(304);
        let part = server.request(&format!("GET {target}"), &["Range: bytes=5-9"], b"");
        assert_eq!(part.expect(206).body, data[5..10]);
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--http2-prior-knowledge", &server.url(&target)]);
        assert!(curl.output().unwrap().stdout == data);
        assert_eq!(trips(&server), before, "{kind}");
    }
}

#[test]
fn a_refused_call_leaves_the_work_to_another_or_to_the_threads() {
    let (volume, data) = (Volume::on_image("ext4", 256), noise(1, 9 * MIB));
    for (errno, calls, takes_trips) in [
        ("ENOSYS", "cachestat", false),
        ("EPERM", "cachestat,mincore", true),
        ("ENOSYS", "openat2", true),
        ("EOPNOTSUPP", "preadv2", true),
    ] {
        let dir = volume.root.join(calls);
        let server = Server::spawn(forbidding(errno, calls, &dir, &[]), &dir);
        store_all(&server, &data);
        let before = trips(&server);
        get_all(&server, &data);
        assert_eq!(trips(&server) > before, takes_trips, "{calls}");
    }
}

#[test]
fn a_download_counts_as_an_access() {
    let volume = Volume::on_image("ext4", 64);
    let server = Server::start_in(&volume.root.join("store"), &[]);
    server.put("a", b"x").expect(201);
    let file = File::open(server.dir.join("files/a")).unwrap();
    (file.set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH))).unwrap();
    server
        .request("GET /files/a", &["Range: bytes=0-"], b"")
        .expect(206);
    assert!(file.metadata().unwrap().atime() > 0);
}

/// The store's device is a file on another volume. While that is frozen, one write stops the device,
/// and a few more fill its queue.
#[test]
fn a_disk_that_stands_still_holds_up_only_the_downloads_that_need_it() {
    let (outer, data) = (Volume::on_image("xfs", 1024), noise(1, 9 * MIB));
    let inner = Volume::on_image_in(&outer, "ext4", 256);
    let _short = [("nr_requests", "4"), ("max_sectors_kb", "64")]
        .map(|(name, value)| inner.set_queue(name, value));
    let server = Server::start_in(&inner.root.join("store"), &[]);
    store_all(&server, &data);
    server.put("cached", &data).expect(201);
    server.get("/files/cached").expect(200);
    let ballast = inner.root.join("ballast");
    fs::write(&ballast, &data).unwrap();
    rustix::fs::syncfs(File::open(&ballast).unwrap()).unwrap();
    for size in SIZES {
        let file = File::open(server.dir.join(format!("files/a/{size}"))).unwrap();
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    }
    // The inodes' own blocks, which have the labels.
    let device = inner.root.metadata().unwrap().dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let name = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).unwrap();
    let disk = File::open(Path::new("/dev").join(name.file_name().unwrap())).unwrap();
    fadvise(disk, 0, None, Advice::DontNeed).unwrap();

    scope(|scope| {
        let _writer;
        let _frozen = Frozen::new(&outer);
        let mut dd = Command::new("dd");
        dd.args([
            "if=/dev/zero",
            "bs=1M",
            "count=1",
            "oflag=direct",
            "conv=notrunc",
            "status=none",
        ]);
        _writer = Background(dd.arg(format!("of={}", ballast.display())).spawn().unwrap());
        eventually("the disk has stopped", || {
            let path = format!("/sys/dev/block/{major}:{minor}/inflight");
            let counts = fs::read_to_string(path).unwrap();
            counts.split_whitespace().nth(1) != Some("0")
        });
        // The second download of each finds pages that the first is waiting for.
        for &size in [&SIZES[1..], &SIZES[1..]].concat().iter() {
            let (server, data, before) = (&server, &data, trips(&server));
            let mut client = server.connect();
            client.send(head(&format!("GET /files/a/{size}"), &[], None));
            scope.spawn(move || assert!(client.reply().expect(200).body == data[..size]));
            eventually("a thread has taken it over", || trips(server) > before);
        }
        assert!(server.get("/files/cached").expect(200).body == data);
    });
}

#[test]
fn the_last_close_of_a_deleted_file_does_not_hold_up_the_worker() {
    let (volume, data) = (Volume::on_image("ext4", 256), noise(1, 40 * MIB));
    let server = Server::start_in(&volume.root.join("store"), &[]);
    server.put("a", &data).expect(201);
    server.get("/files/a").expect(200);
    let is_open = || {
        let open = fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
        (open.flatten()).any(|entry| {
            fs::read_link(entry.path()).is_ok_and(|to| to.to_string_lossy().contains("files/a"))
        })
    };
    eventually("the file was closed", || !is_open());
    let mut client = server.connect();
    client.send(head("GET /files/a", &[], None));
    eventually("the download has begun", is_open);
    fs::remove_file(server.dir.join("files/a")).unwrap();
    let _frozen = Frozen::new(&volume);
    assert!(client.reply().expect(200).body == data);
    eventually("its close has begun", || !is_open());
    server.get("/healthz").expect(200);
}
