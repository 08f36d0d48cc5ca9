//! Hosts that grant less: locked memory, CPU time, file system features and io_uring.

mod guest;
mod kernel;
mod load;
mod memory_limit;
mod older_kernels;
mod whole_suite;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use forebay_tests::{Form, MIB, Server, binary, noise, scratch};

use crate::volume::Volume;

/// Stores a large form and a large raw body, and reads them back.
fn assert_serves(server: &Server) {
    let data = noise(1, 9 * MIB + 7);
    let form = Form::new().file("a", &data).end();
    for reply in [server.post(&form), server.put("raw", &data)] {
        let url = reply.json(201)["url"].take();
        assert!(server.get(url.as_str().unwrap()).expect(200).body == data);
    }
}

fn count_threads(server: &Server, prefix: &str) -> usize {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let names = tasks.filter_map(|task| fs::read_to_string(task.unwrap().path().join("comm")).ok());
    let is_numbered = |name: &str| name.strip_prefix(prefix)?.trim().parse::<u32>().ok();
    names
        .filter_map(|name| is_numbered(&name))
        .collect::<std::collections::HashSet<_>>()
        .len()
}

pub(crate) fn forbidding(errno: &str, calls: &str, dir: &Path, flags: &[&str]) -> Command {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/forbid.py");
    Server::command(&["/usr/bin/python3", script, errno, calls], dir, flags)
}

#[test]
fn an_ordinary_user_with_8_mib_of_locked_memory_gets_the_fast_path_and_one_notice() {
    // The build may lie where that user cannot look.
    let home = tempfile::tempdir().unwrap();
    let (program, user) = (home.path().join("forebay"), 65534);
    assert!(
        Command::new("cp")
            .arg(binary("forebay"))
            .arg(&program)
            .status()
            .unwrap()
            .success()
    );
    std::os::unix::fs::chown(home.path(), Some(user), Some(user)).unwrap();
    for (io, workers) in [("uring", "2"), ("uring", "8"), ("portable", "2")] {
        let dir = home.path().join(format!("{io}-{workers}"));
        let mut command = Command::new("prlimit");
        command
            .args(["--memlock=8388608", "setpriv", "--clear-groups"])
            .args([format!("--reuid={user}"), format!("--regid={user}")])
            .arg(&program)
            .args(Server::command(&[], &dir, &["--io", io, "--workers", workers]).get_args());
        let server = Server::spawn(command, &dir);
        assert_serves(&server);
        let is_uring = io == "uring";
        assert_eq!(
            server.output().matches("locked-memory").count(),
            usize::from(is_uring)
        );
        assert_eq!(server.metric("buffers_registered") > 0, is_uring);
    }
}

/// A control group that allows half a core. It is removed when it is dropped.
struct HalfCore(PathBuf);

impl HalfCore {
    fn new() -> Self {
        let (root, file, limit) = match Path::new("/sys/fs/cgroup/cpu").exists() {
            true => ("/sys/fs/cgroup/cpu", "cpu.cfs_quota_us", "50000"),
            false => ("/sys/fs/cgroup", "cpu.max", "50000 100000"),
        };
        let group = Self(format!("{root}/forebay-test-{}", std::process::id()).into());
        fs::create_dir(&group.0).unwrap();
        fs::write(group.0.join(file), limit).unwrap();
        group
    }
}

impl Drop for HalfCore {
    fn drop(&mut self) {
        // The kernel's workers leave a little after their process.
        forebay_tests::eventually("the group is removed", || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
fn a_cpu_limit_sets_the_number_of_workers() {
    let group = HalfCore::new();
    for io in ["auto", "portable"] {
        let dir = scratch();
        let mut command = Command::new("sh");
        command
            .args(["-c", "echo $$ >\"$0\"/cgroup.procs && exec \"$@\""])
            .args([&group.0, &binary("forebay")])
            .args(["serve", "--listen", "127.0.0.1:0", "--io", io, "--dir"])
            .arg(dir.path());
        let server = Server::spawn(command, dir.path());
        assert_serves(&server);
        assert_eq!(count_threads(&server, "forebay-w"), 1);
    }
}

#[test]
fn a_file_system_without_direct_writes_or_fallocate_works() {
    let volume = Volume::ramfs();
    for io in ["auto", "portable"] {
        for raw_path in ["splice", "buffers"] {
            let dir = volume.root.join(format!("{io}-{raw_path}"));
            let server = Server::start_in(&dir, &["--io", io, "--raw-path", raw_path]);
            assert_serves(&server);
            assert_eq!(server.output().matches("no O_DIRECT").count(), 1);
        }
    }
}

#[test]
fn each_file_system_is_recognised_also_where_podman_hides_its_device() {
    let hide = r#"mount -t tmpfs none /sys/dev/block && exec "$0" "$@""#;
    // The ext4 driver mounts ext2 too.
    for (kind, syncs) in [
        ("ext2", "a sync for each block of inodes"),
        ("ext4", "one sync a commit"),
        ("xfs", "two syncs a commit"),
    ] {
        let volume = Volume::on_image(kind, 320);
        for wrapper in [&[][..], &["unshare", "--mount", "sh", "-c", hide]] {
            let dir = volume.root.join(format!("store{}", wrapper.len()));
            let server = Server::spawn(Server::command(wrapper, &dir, &[]), &dir);
            assert_serves(&server);
            assert!(server.output().contains(syncs), "{}", server.output());
        }
    }
}

#[test]
fn direct_writes_work_where_only_fallocate_is_missing() {
    let dir = scratch();
    let command = forbidding("EOPNOTSUPP", "fallocate", dir.path(), &["--io", "portable"]);
    assert_serves(&Server::spawn(command, dir.path()));
}

/// As Docker's default profile and an old kernel refuse it, and with one call missed out of a profile.
const REFUSALS: [(&str, &str); 4] = [
    ("EPERM", "io_uring_setup,io_uring_enter,io_uring_register"),
    ("ENOSYS", "io_uring_setup,io_uring_enter,io_uring_register"),
    ("EINVAL", "io_uring_register"),
    ("EPERM", "io_uring_enter"),
];

#[test]
fn where_io_uring_is_refused_auto_uses_the_portable_back_end_with_one_notice() {
    for (errno, calls) in REFUSALS {
        let (dir, flags) = (scratch(), ["--io", "auto", "--workers", "2"]);
        let server = Server::spawn(forbidding(errno, calls, dir.path(), &flags), dir.path());
        let output = server.output();
        assert_eq!(
            output.matches("using the portable back end").count(),
            1,
            "{output}"
        );
        assert!(output.contains("seccomp"), "{output}");
        assert_serves(&server);
    }
}

#[test]
fn where_io_uring_is_refused_insisting_on_it_fails_and_says_how_to_get_it() {
    for (errno, calls) in REFUSALS {
        let dir = scratch();
        let inner = forbidding(errno, calls, dir.path(), &["--io", "uring"]);
        let mut command = Command::new("timeout");
        command
            .arg("20")
            .arg(inner.get_program())
            .args(inner.get_args());
        let output = command.output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{text}");
        assert!(
            text.contains("io_uring cannot be used") && text.contains("seccomp"),
            "{text}"
        );
    }
}
