//! Cuts the power or kills the server under load, and holds the store to its four promises.
//!
//! `ROUNDS` sets how often, and `FIRST_ROUND` where to begin: a round's number is its seed. Rounds
//! take turns on both back ends, unless `TEST_IO` names one. A kind of load is a [`Workload`] in a
//! file of its own, listed in [`workloads`].

mod drafts;
mod flushes;
mod resumable;
mod tus;
mod uploads;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::mpsc::TryRecvError;
use std::thread;
use std::time::Duration;

use forebay_tests::{Server, eventually, scratch, walk};
use serde_json::Value;

use crate::volume::Volume;
use resumable::Resumable;

/// A broken promise, in words.
type Verdict = Result<(), String>;

/// One round's clients of one kind, and what they were told. It keeps to its own folder in `files/`.
trait Workload: Sync {
    /// Sends requests, with `pause` between them, until the server is gone.
    fn drive(&self, address: SocketAddr, pause: Duration);

    fn acknowledged(&self) -> usize;

    /// Looks at `files/` as the crash left it.
    fn check_before_recovery(&self, files: &Path) -> Verdict;

    /// `events` are those of this round that were not reverted.
    fn check(&self, server: &Server, events: &[Value]) -> Verdict;
}

fn workloads(round: u64) -> Vec<Box<dyn Workload>> {
    vec![
        Box::new(uploads::Uploads::new(round)),
        Box::new(Resumable::<tus::Tus>::new(round)),
        Box::new(Resumable::<drafts::Draft>::new(round)),
    ]
}

/// Rounds that share a store, so that recovery also meets what earlier recoveries left.
const ROUNDS_PER_STORE: u64 = 10;

/// Its type, by `statfs`.
const BTRFS: rustix::fs::FsWord = 0x9123_683e;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Which of its syncs the server makes.
#[derive(Clone, Copy, PartialEq)]
enum Syncs<'a> {
    All,
    /// All that it makes where it cannot tell what the file system is.
    Blindly,
    None,
    /// All but those of the paths that match this regular expression.
    Except(&'a str),
}

fn start(dir: &Path, round: u64, syncs: Syncs<'_>) -> Server {
    let pick = |choices: &[&'static str]| choices[round as usize % choices.len()];
    let mut io = std::env::var("TEST_IO").unwrap_or(pick(&["auto", "portable"]).into());
    let mut wrapper = Vec::new();
    if let Syncs::Except(pattern) = syncs {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/crashes/skip_sync.py");
        (wrapper, io) = (vec!["/usr/bin/python3", script, pattern], "portable".into());
    }
    if syncs == Syncs::Blindly {
        let hide = r#"mount -t tmpfs none /sys/fs && exec "$0" "$@""#;
        wrapper = vec!["unshare", "--mount", "sh", "-c", hide];
    }
    let flags = [
        ["--sync", if syncs == Syncs::None { "off" } else { "on" }],
        ["--io", &io],
        ["--raw-path", pick(&["splice", "splice", "buffers"])],
        ["--workers", "2"],
    ];
    Server::spawn(Server::command(&wrapper, dir, flags.as_flattened()), dir)
}

/// Cuts the power of `volume` if there is one, and otherwise only kills the server.
fn crash_repeatedly(
    volume: Option<&Volume>,
    syncs: Syncs<'_>,
    workloads: impl Fn(u64) -> Vec<Box<dyn Workload>>,
) -> Verdict {
    let scratch = scratch();
    let root = volume.map_or(scratch.path(), |volume| &volume.root);
    let (dir, first) = (root.join("store"), setting("FIRST_ROUND", 0));
    let (rounds, mut acknowledged) = match syncs {
        // These end at the first broken promise.
        Syncs::Except(_) => (300, 0),
        _ => (setting("ROUNDS", 6), 0),
    };
    for round in first..first + rounds {
        let server = start(&dir, round, syncs);
        let (loads, address, earlier) = (workloads(round), server.address, server.journal().len());
        // Some rounds outlast the interval between checkpoints, and some end about then.
        let (millis, pause) = match round % 25 {
            4 => (1950 + round * 37 % 400, Duration::from_millis(40)),
            _ => (round * 37 % 120, Duration::ZERO),
        };
        thread::scope(|scope| {
            // In the other rounds, what is not synced stays in memory to the end.
            let (_running, over) = std::sync::mpsc::channel::<()>();
            if let Some(volume) = volume.filter(|volume| volume.needs_repair && round % 3 > 0) {
                let is_over = move || over.try_recv() == Err(TryRecvError::Disconnected);
                scope.spawn(move || volume.write_back_at_random(round, is_over));
            }
            // Owned here, so that a panic kills it too and the clients end.
            let mut server = server;
            for load in &loads {
                scope.spawn(move || load.drive(address, pause));
            }
            eventually("uploads were acknowledged", || {
                loads.iter().all(|load| load.acknowledged() >= 5)
            });
            thread::sleep(Duration::from_millis(millis));
            volume.inspect(|volume| volume.cut_power(round));
            server.kill();
        });
        volume.inspect(|volume| volume.remount());
        acknowledged += loads.iter().map(|load| load.acknowledged()).sum::<usize>();
        let repairs = volume.map(Volume::repairs).unwrap_or_default();
        let needs_repair = volume.is_some_and(|own| own.needs_repair);
        let checked = check(&dir, &loads, earlier, needs_repair);
        checked.map_err(|broken| format!("round {round}: {broken}\n{repairs}"))?;

        let is_last = (round + 1) % ROUNDS_PER_STORE == 0;
        remove_tree(&dir.join(if is_last { "" } else { "files" }), needs_repair);
        if volume.is_some() {
            rustix::fs::syncfs(std::fs::File::open(root).unwrap()).unwrap();
        }
    }
    println!("{rounds} rounds, {acknowledged} acknowledged requests, none lost");
    Ok(())
}

/// Without a log, a folder is synced once it is empty. docs/storage.md says why users should do that too.
fn remove_tree(folder: &Path, needs_repair: bool) {
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        match entry.file_type().unwrap().is_dir() {
            true => remove_tree(&entry.path(), needs_repair),
            false => std::fs::remove_file(entry.path()).unwrap(),
        }
    }
    if needs_repair {
        std::fs::File::open(folder).unwrap().sync_all().unwrap();
    }
    std::fs::remove_dir(folder).unwrap();
}

fn check(dir: &Path, loads: &[Box<dyn Workload>], earlier: usize, needs_repair: bool) -> Verdict {
    for load in loads {
        (load.check_before_recovery(&dir.join("files")))
            .map_err(|broken| broken + ", before recovery")?;
    }
    let server = Server::start_in(dir, &["--io", "portable"]);
    // What recovery spares when in doubt. A crash alone must never give it cause, but btrfs stamps
    // files as it replays its log, and a deleted one then looks as if it had been moved there since.
    // Without any log, a torn append can look like damage, and a deleted file is spared then too.
    let mut state = walk(&dir.join("state"));
    if rustix::fs::statfs(dir).unwrap().f_type == BTRFS
        || needs_repair && state.iter().any(|name| name.starts_with("torn-"))
    {
        let events = server.journal().into_iter();
        for deletion in events.filter(|event| event["event"] == "deleted") {
            state.retain(|name| *name != format!("displaced-{}", deletion["seq"]));
        }
    }
    if let Some(name) = state.iter().find(|name| name.contains("placed-")) {
        return Err(format!(
            "promise 4: state/{name} is left: {}",
            server.output()
        ));
    }
    let mut events: Vec<Value> = Vec::new();
    for (index, event) in server.journal().into_iter().enumerate() {
        if event["seq"] != index + 1 {
            return Err(format!("line {} of the journal is {event}", index + 1));
        } else if event["event"] == "reverted" {
            events.retain(|own| own["id"] != event["id"]);
        } else if index >= earlier {
            events.push(event);
        }
    }
    if let Some(name) = walk(&dir.join("staging")).first() {
        return Err(format!("promise 4: staging/{name} is left"));
    }
    loads
        .iter()
        .try_for_each(|load| load.check(&server, &events))
}

#[test]
fn power_cuts_on_ext4_lose_nothing() {
    crash_repeatedly(Some(&Volume::on_image("ext4", 1024)), Syncs::All, workloads).unwrap();
}

#[test]
fn power_cuts_on_xfs_lose_nothing() {
    crash_repeatedly(Some(&Volume::on_image("xfs", 1024)), Syncs::All, workloads).unwrap();
}

#[test]
fn power_cuts_without_sync_fail_the_same_check() {
    for kind in ["ext4", "xfs"] {
        for index in 0..workloads(0).len() {
            let (volume, alone) = (Volume::on_image(kind, 1024), |round| {
                vec![workloads(round).remove(index)]
            });
            let broken = crash_repeatedly(Some(&volume), Syncs::None, alone).unwrap_err();
            println!("{kind}: {broken}");
            assert!(broken.contains("promise"));
        }
    }
}

#[test]
fn kills_with_sync_lose_nothing() {
    crash_repeatedly(None, Syncs::All, workloads).unwrap();
}

#[test]
fn kills_without_sync_lose_nothing() {
    crash_repeatedly(None, Syncs::None, workloads).unwrap();
}
