//! The Compose example, run by podman-compose.

use std::fs;
use std::process::Command;

use forebay_tests::scratch;
use tempfile::TempDir;

use super::container::{TOKEN, assert_serves, upload};
use super::podman::{Container, ULIMITS, Volume, configured, memlock, server_image, unique_name};
use super::{free_address, packaging};
use crate::programs::output_of;

/// A copy of the example that takes a free port and a limit that can be had here, and that needs
/// no bridge.
fn example() -> TempDir {
    let dir = scratch();
    let text = fs::read_to_string(packaging("compose.yaml"))
        .unwrap()
        .replace("127.0.0.1:8080:", &format!("{}:", free_address()))
        .replace(": -1", &format!(": {}", memlock()))
        .replace("    ports:", "    network_mode: slirp4netns\n    ports:");
    fs::write(dir.path().join("compose.yaml"), text).unwrap();
    fs::copy(packaging("seccomp.json"), dir.path().join("seccomp.json")).unwrap();
    dir
}

fn compose(dir: &TempDir, project: &str, words: &[&str]) -> Command {
    let mut command = configured("podman-compose");
    command
        .arg("--in-pod=false")
        .arg(format!(
            "--podman-run-args=--timeout=900 --pull=never {}",
            ULIMITS.join(" ")
        ))
        .args(["--project-name", project])
        .args(words)
        .env_remove("FOREBAY_TOKEN")
        .current_dir(dir);
    command
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn it_asks_for_a_token() {
    let output = compose(&example(), "forebay", &["config"])
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && complaint.contains("set FOREBAY_TOKEN in .env"),
        "{output:?}"
    );
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn it_runs_on_io_uring_and_keeps_uploads_from_down_to_up() {
    server_image();
    let (dir, project) = (example(), unique_name());
    fs::write(dir.path().join(".env"), format!("FOREBAY_TOKEN={TOKEN}\n")).unwrap();
    let _volume = Volume {
        name: format!("{project}_uploads"),
    };
    let container = Container {
        name: format!("{project}_forebay_1"),
    };
    let run = |words: &[&str]| output_of(&mut compose(&dir, &project, words));

    run(&["up", "--detach", "--no-build"]);
    assert!(container.banner().contains("I/O      io_uring"));
    assert!(container.is_healthy());
    assert!(container.inspect(".HostConfig.Ulimits").contains("MEMLOCK"));
    let files = upload(&container);
    run(&["down"]);

    run(&["up", "--detach", "--no-build"]);
    container.banner();
    assert_serves(&container, &files);
}
