//! What the server prints comes in whole lines, write by write.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};

use forebay_tests::{PATIENCE, Server, scratch};

/// A process whose stdout and stderr are one datagram socket, which keeps its writes apart.
struct Watched(Child, UnixDatagram);

impl Watched {
    fn spawn(command: &mut Command) -> Self {
        let (ours, theirs) = UnixDatagram::pair().unwrap();
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        let theirs = OwnedFd::from(theirs);
        command.stdout(theirs.try_clone().unwrap()).stderr(theirs);
        Self(command.spawn().unwrap(), ours)
    }

    fn next_write(&self) -> String {
        let mut bytes = vec![0; 1 << 16];
        let len = self.1.recv(&mut bytes).unwrap();
        let text = String::from_utf8_lossy(&bytes[..len]).into_owned();
        assert!(text.ends_with('\n'), "a write ends in mid-line: {text:?}");
        text
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn each_notice_and_the_banner_is_one_write() {
    let dir = scratch();
    let mut command = Server::command(&[], dir.path(), &["--max-files=0"]);
    let server = Watched::spawn(command.env("FOREBAY_PORT", "1"));
    let mut notices = 0;
    let banner = loop {
        match server.next_write() {
            text if text.starts_with("forebay: note: ") => notices += 1,
            text => break text,
        }
    };
    assert!(notices >= 2);
    assert!(banner.starts_with("forebay is listening") && banner.contains("curl "));
}

#[test]
fn a_fatal_error_is_one_write() {
    let dir = scratch();
    let mut command = Server::command(&[], dir.path(), &["--token-file=/no/such/file"]);
    let line = Watched::spawn(&mut command).next_write();
    assert!(line.starts_with("forebay: cannot read --token-file") && line.contains("os error"));
}
