//! Damage to the journal costs no committed line.

use std::fs;
use std::path::{Path, PathBuf};

use forebay_tests::{Server, eventually, scratch, walk};
use rustix::process::Signal;

fn first_segment(dir: &Path) -> PathBuf {
    dir.join("journal").join(&walk(&dir.join("journal"))[0])
}

/// Changes the bytes that lie so far before the segment's end, and gives all of it.
fn damage(dir: &Path, from_end: &[usize], byte: u8) -> Vec<u8> {
    let mut bytes = fs::read(first_segment(dir)).unwrap();
    let len = bytes.len();
    from_end
        .iter()
        .for_each(|distance| bytes[len - distance] = byte);
    fs::write(first_segment(dir), &bytes).unwrap();
    bytes
}

fn with_three_events(dir: &Path) -> Server {
    let server = Server::start_in(dir, &[]);
    for path in ["a", "b", "c"] {
        server.put(path, b"x").expect(201);
    }
    server
}

#[track_caller]
fn assert_sealed(server: &Server, segment: &[u8]) {
    assert_eq!(server.put("d", b"x").json(201)["seq"], 4);
    assert!(fs::read(first_segment(&server.dir)).unwrap() == segment);
    assert_eq!(
        walk(&server.dir.join("journal"))[1],
        format!("{:020}.jsonl", 4)
    );
    assert_eq!(server.files(), ["a", "b", "c", "d"]);
    eventually("the log said so", || server.output().contains("sealed"));
}

#[test]
fn a_segment_whose_last_byte_is_changed_is_sealed() {
    for byte in [b'x', 0] {
        let dir = scratch();
        let server = with_three_events(dir.path());
        assert_sealed(&server, &damage(dir.path(), &[1], byte));
    }
}

#[test]
fn so_it_is_at_a_start() {
    // The second place lies in the line before the last.
    for (signal, places) in [
        (Signal::TERM, &[1][..]),
        (Signal::KILL, &[1]),
        (Signal::TERM, &[1, 400]),
    ] {
        let dir = scratch();
        let mut server = with_three_events(dir.path());
        server.signal(signal);
        server.wait();
        let segment = damage(dir.path(), places, 1);
        assert_sealed(&Server::start_in(dir.path(), &[]), &segment);
    }
}

#[test]
fn a_last_line_that_has_lost_its_line_break_is_kept() {
    let dir = scratch();
    with_three_events(dir.path()).kill();
    let mut segment = fs::read(first_segment(dir.path())).unwrap();
    segment.pop();
    fs::write(first_segment(dir.path()), &segment).unwrap();
    assert_sealed(&Server::start_in(dir.path(), &[]), &segment);
}
