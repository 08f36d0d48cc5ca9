//! On a drive that loses its cache: how many flushes a commit takes, and that each sync is needed.

use forebay_tests::{Server, noise};

use super::{Syncs, crash_repeatedly, start, workloads};
use crate::volume::Volume;

fn cut_repeatedly(kind: &str) {
    crash_repeatedly(Some(&Volume::on_drive(kind, 1024)), Syncs::All, workloads).unwrap();
}

#[test]
fn a_lost_cache_on_ext4_loses_nothing() {
    cut_repeatedly("ext4");
}

#[test]
fn a_lost_cache_on_ext4_without_a_journal_loses_nothing() {
    cut_repeatedly("ext4-without-journal");
}

#[test]
fn a_lost_cache_on_an_unrecognised_file_system_loses_nothing() {
    let volume = Volume::on_drive("ext4-without-journal", 1024);
    crash_repeatedly(Some(&volume), Syncs::Blindly, workloads).unwrap();
}

#[test]
fn a_lost_cache_on_xfs_loses_nothing() {
    cut_repeatedly("xfs");
}

#[test]
fn a_lost_cache_on_btrfs_loses_nothing() {
    cut_repeatedly("btrfs");
}

/// The median, since a checkpoint may fall on any one.
fn flushes_for_each(volume: &Volume, mut request: impl FnMut(usize)) -> u64 {
    let count = |number| {
        let before = volume.flushes();
        request(number);
        volume.flushes() - before
    };
    let mut counts: Vec<_> = (0..9).map(count).collect();
    counts.sort_unstable();
    counts[4]
}

#[test]
fn a_lone_upload_or_deletion_takes_two_flushes_on_ext4() {
    let volume = Volume::on_drive("ext4", 256);
    for io in ["auto", "portable"] {
        let server = Server::start_in(&volume.root.join(io), &["--io", io]);
        assert!(server.output().contains("one sync a commit"));
        for size in [32 << 10, 3 << 20] {
            let put = |number| {
                let reply = server.put(&format!("{size}/{number}"), &noise(1, size));
                reply.expect(201);
            };
            assert_eq!(flushes_for_each(&volume, put), 2, "{size} bytes");
        }
        let delete = |number| {
            let start = format!("DELETE /files/32768/{number}");
            server.request(&start, &[], b"").expect(200);
        };
        assert_eq!(flushes_for_each(&volume, delete), 2);
    }
}

#[test]
fn each_file_is_synced_wherever_the_order_of_the_log_has_not_been_tested() {
    for kind in ["ext4-writeback", "ext4-fast-commit", "btrfs"] {
        let volume = Volume::on_drive(kind, 512);
        let server = Server::start_in(&volume.root.join("store"), &[]);
        assert!(server.output().contains("a sync for each file"), "{kind}");
        let put = |number| drop(server.put(&format!("{number}"), b"bytes").expect(201));
        let flushes = flushes_for_each(&volume, put);
        println!("{kind}: {flushes} flushes");
        assert!(flushes > 2, "{kind}");
    }
}

#[test]
fn a_journal_that_is_moved_to_another_disk_does_not_leave_files_unflushed() {
    let (volume, other) = (Volume::on_drive("ext4", 256), forebay_tests::scratch());
    let dir = volume.root.join("store");
    let mut server = Server::start_in(&dir, &[]);
    std::fs::remove_dir_all(dir.join("journal")).unwrap();
    std::os::unix::fs::symlink(other.path(), dir.join("journal")).unwrap();
    for name in ["a", "b"] {
        server.put(name, &noise(1, 9000)).expect(201);
    }
    // This seed spares none of the cache.
    volume.cut_power(0);
    server.kill();
    volume.remount();
    let server = Server::start_in(&dir, &[]);
    assert!(server.stored(&"b".into()) == noise(1, 9000));
    assert!(server.output().contains("a sync for each file"));
}

/// The commit's two, a resumable upload's bytes and record, and the checkpoint's file.
const SYNCS: [&str; 5] = [
    r"/staging/[0-9A-Z]+\.[0-9]+$",
    "/journal/",
    r"\.data$",
    r"\.json$",
    r"checkpoint\.new$",
];

fn leave_out_each_sync(kind: &str, patterns: &[&str]) {
    for pattern in patterns {
        let volume = Volume::on_drive(kind, 1024);
        let broken = crash_repeatedly(Some(&volume), Syncs::Except(pattern), workloads);
        let broken = broken.expect_err(pattern);
        println!("{kind} without {pattern}: {broken:.100}");
        assert!(broken.contains("promise"));
    }
}

#[test]
fn leaving_out_any_one_sync_on_ext4_breaks_a_promise() {
    leave_out_each_sync("ext4", &SYNCS);
}

#[test]
fn leaving_out_a_sync_of_the_commit_on_xfs_or_btrfs_breaks_a_promise() {
    for kind in ["xfs", "btrfs"] {
        leave_out_each_sync(kind, &SYNCS[..2]);
    }
}

/// On ext4 and XFS the sync of the checkpoint's own file would cover it.
#[test]
fn a_deletion_comes_back_on_btrfs_only_if_its_folder_is_not_synced_before_the_checkpoint() {
    for (syncs, comes_back) in [(Syncs::All, false), (Syncs::Except("/files"), true)] {
        let volume = Volume::on_drive("btrfs", 512);
        let dir = volume.root.join("store");
        let mut server = start(&dir, 0, syncs);
        server.put("day/a", b"bytes").expect(201);
        rustix::fs::syncfs(std::fs::File::open(&dir).unwrap()).unwrap();
        server.request("DELETE /files/day/a", &[], b"").expect(200);
        server.signal(rustix::process::Signal::TERM);
        server.wait();
        volume.cut_power(0);
        volume.remount();
        assert_eq!(Server::start_in(&dir, &[]).files() == ["day/a"], comes_back);
    }
}
