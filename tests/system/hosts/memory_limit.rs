//! A server under a container's memory limit. These run in guests, whose control groups are of
//! version 2 and so count the memory in sockets, whatever the host's are.

use std::fs;

use forebay_tests::{Server, scratch};

use super::guest::Guest;
use super::kernel::{Kernel, LINUX_6_1, LINUX_6_12};
use super::load::assert_uploads;

const GROUP: &str = "/sys/fs/cgroup/server";

/// Has a server with `workers` and 256 MiB take an upload from each of `clients` at once.
fn assert_takes_in_256_mib(workers: &str, clients: u64, load: &str) {
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    fs::create_dir(GROUP).unwrap();
    fs::write(format!("{GROUP}/memory.max"), "256M").unwrap();
    // As on a large host. This small one's own bound on all sockets would protect the server.
    fs::write("/proc/sys/net/ipv4/tcp_mem", "600000 600000 600000").unwrap();

    let store = scratch();
    let join = format!("echo $$ >{GROUP}/cgroup.procs && exec \"$@\"");
    let flags = ["--io", "uring", "--log", "off", "--workers", workers];
    let command = Server::command(&["sh", "-c", &join, "sh"], store.path(), &flags);
    let server = Server::spawn(command, store.path());
    let files = store.path().join("files");
    let flags = format!("{load} -c {clients} --verify-dir {}", files.display());
    assert_uploads(&server.url("/files/"), clients, &flags);

    server.get("/healthz").expect(200);
    let read = |name| fs::read_to_string(format!("{GROUP}/{name}")).unwrap();
    assert_eq!(read("cgroup.procs").trim(), server.pid().to_string());
    println!("the group's peak, in bytes: {}", read("memory.peak"));
}

fn sixteen_workers(kernel: Kernel) {
    Guest::new(kernel).enter(|| assert_takes_in_256_mib("16", 64, "--size 8MiB"));
}

fn slow_disk(kernel: Kernel) {
    let guest = Guest {
        disk_bytes_per_second: 20_000_000,
        ..Guest::new(kernel)
    };
    guest.enter(|| assert_takes_in_256_mib("2", 200, "--mode raw --size 4MiB"));
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn sixteen_workers_fit_in_256_mib_on_linux_6_1() {
    sixteen_workers(LINUX_6_1);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn sixteen_workers_fit_in_256_mib_on_linux_6_12() {
    sixteen_workers(LINUX_6_12);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn a_slow_disk_does_not_get_the_server_killed_on_linux_6_1() {
    slow_disk(LINUX_6_1);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn a_slow_disk_does_not_get_the_server_killed_on_linux_6_12() {
    slow_disk(LINUX_6_12);
}
