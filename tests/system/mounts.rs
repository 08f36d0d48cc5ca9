//! Stores on mounts that are shared, forget what is synced, or lack attributes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use forebay_tests::{Form, Server, scratch};

use crate::programs::output_of;
use crate::volume::Volume;

/// Unmounted when it is dropped.
struct Mount(PathBuf);

impl Mount {
    /// `command` is given the new folder `name` in `parent` as its last argument.
    fn new(parent: &Path, name: &str, command: &str) -> Self {
        let point = parent.join(name);
        fs::create_dir(&point).unwrap();
        let mut words = command.split(' ');
        output_of(
            Command::new(words.next().unwrap())
                .args(words)
                .arg(&point)
                .current_dir(parent),
        );
        Self(point)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
fn a_second_server_is_kept_out_through_another_mount() {
    let dir = scratch();
    fs::create_dir(dir.path().join("store")).unwrap();
    let bindfs = "bindfs --multithreaded --enable-lock-forwarding store";
    let [one, other] = ["one", "other"].map(|name| Mount::new(dir.path(), name, bindfs));
    let first = Server::start_in(&one.0, &[]);
    first.put("a", b"x").expect(201);
    // If it started, only its time limit would end it.
    let second = Server::command(&["timeout", "60"], &other.0, &[])
        .output()
        .unwrap();
    let message = String::from_utf8_lossy(&second.stderr);
    assert!(message.contains("another server is using"), "{second:?}");
}

#[test]
fn the_banner_says_when_syncs_are_of_no_use() {
    let (dir, ext4) = (scratch(), Volume::on_image("ext4", 64));
    let banner = |root: &Path| Server::start_in(&root.join("store"), &[]).output();
    assert!(banner(&ext4.root).contains("synced before each reply"));

    for layer in ["lower", "upper", "work"] {
        fs::create_dir(ext4.root.join(layer)).unwrap();
    }
    let overlay = "mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,volatile overlay";
    let overlay = Mount::new(&ext4.root, "merged", overlay);
    let tmpfs = Mount::new(dir.path(), "tmpfs", "mount -t tmpfs tmpfs");
    output_of(
        Command::new("mount")
            .args(["-o", "remount,nobarrier"])
            .arg(&ext4.root),
    );
    for (root, why) in [
        (&overlay.0, "volatile"),
        (&tmpfs.0, "in memory"),
        (&ext4.root, "nobarrier"),
    ] {
        let banner = banner(root);
        let line = banner
            .lines()
            .find(|line| line.contains("folder  "))
            .unwrap();
        assert!(line.contains("NOT safe") && line.contains(why), "{banner}");
    }
}

#[test]
fn without_attributes_an_encoded_file_is_refused_and_others_are_stored() {
    let volume = Volume::ramfs();
    let server = Server::start_in(&volume.root.join("store"), &["--checksum", "md5"]);
    server
        .request("PUT /files/a.json", &["Content-Encoding: br"], b"x")
        .problem(415, "encoding_not_supported", &["extended attributes"]);
    server.assert_untouched();
    server.put("a.json", b"{}").expect(201);
    assert_eq!(server.get("/files/a.json").expect(200).body, b"{}");
}

#[test]
fn labels_survive_a_power_cut() {
    for kind in ["ext4", "xfs", "btrfs"] {
        let volume = Volume::on_drive(kind, 320);
        for seed in 0..2 {
            let start =
                || Server::start_in(&volume.root.join("store"), &["--name-template", "{id}"]);
            let (mut server, path) = (start(), format!("/files/{seed}.json"));
            server
                .request(&format!("PUT {path}"), &["Content-Encoding: br"], b"x")
                .expect(201);
            let posted = server
                .post(&Form::new().file("report.pdf", b"x").end())
                .json(201);
            volume.cut_power(seed);
            server.kill();
            volume.remount();

            let server = start();
            assert_eq!(
                server.get(&path).header("content-encoding"),
                Some("br"),
                "{kind}"
            );
            let download = server.get(posted["url"].as_str().unwrap());
            assert!(
                download
                    .header("content-disposition")
                    .unwrap()
                    .ends_with("report.pdf"),
                "{kind}"
            );
        }
    }
}
