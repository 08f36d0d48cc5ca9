//! Followers where the system gives few threads.
//!
//! `pids.max` needs root, and root ignores `RLIMIT_NPROC`. So each thread is given a huge stack and
//! the address space is limited, which makes `pthread_create` fail in the same way.

use std::fs;
use std::process::Command;

use forebay_tests::{Server, eventually, scratch};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::application::Application;
use super::{catch_up, upload};

const STACK: u64 = 1 << 30;

fn with_huge_stacks(mut command: Command) -> Command {
    command
        .env("RUST_MIN_STACK", STACK.to_string())
        .env("MALLOC_ARENA_MAX", "1");
    command
}

#[test]
fn a_webhook_is_resolved_and_delivered_when_no_more_threads_can_be_had() {
    let (application, dir) = (Application::start(|_| 204), scratch());
    let url = application.url().replace("127.0.0.1", "localhost");
    let mut server = Server::start_in(dir.path(), &[]);
    upload(&server, 0..20);
    server.kill();

    // Held back until the limit is in place.
    application.answer(|_| 503);
    let command = Server::command(&[], dir.path(), &["--webhook", &url]);
    let server = Server::spawn(with_huge_stacks(command), dir.path());
    let pid = Pid::from_raw(server.pid() as i32);
    eventually("its last thread has started", || {
        let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let mut names = tasks.flat_map(|task| fs::read(task?.path().join("comm")));
        names.any(|name| name.starts_with(b"forebay-signals"))
    });
    let statm = fs::read_to_string(format!("/proc/{}/statm", server.pid())).unwrap();
    let pages: u64 = statm.split(' ').next().unwrap().parse().unwrap();
    let room = Some(pages * 4096 + STACK / 2);
    prlimit(
        pid,
        Resource::As,
        Rlimit {
            current: room,
            maximum: room,
        },
    )
    .unwrap();
    application.answer(|_| 204);
    catch_up(&server);
    assert_eq!(application.taken(), Vec::from_iter(1..=20));
    assert!(!server.output().contains("panicked"));
}

#[test]
fn with_too_few_threads_the_start_fails_cleanly_and_with_just_enough_it_delivers() {
    let (application, dir) = (Application::start(|_| 204), scratch());
    let (store, output) = (dir.path().join("store"), dir.path().join("output"));
    upload(&Server::start_in(&store, &[]), ["a"]);
    for threads in 1..32 {
        let limit = format!(
            "ulimit -v {}; exec \"$@\"",
            (threads * STACK + STACK / 2) >> 10
        );
        let flags = ["--webhook", &application.url()];
        let command = Server::command(&["sh", "-c", &limit, "sh"], &store, &flags);
        let file = fs::File::create(&output).unwrap();
        let mut child = with_huge_stacks(command)
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        let mut ended = None;
        let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually("the server ended or delivered", || {
                ended = child.try_wait().unwrap();
                ended.is_some() || !application.calls().is_empty()
            });
        }));
        let _ = child.kill();
        child.wait().unwrap();
        let said = fs::read_to_string(&output).unwrap();
        assert!(
            waited.is_ok() && !said.contains("panicked"),
            "with {threads} threads: {said}"
        );
        match ended {
            Some(status) => assert_eq!(status.code(), Some(1), "{said}"),
            None => return assert!(threads > 1, "the limit had no effect"),
        }
    }
    panic!("the server never started");
}
