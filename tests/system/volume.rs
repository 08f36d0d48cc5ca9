//! A file system of the test's own, which it may fill up or cut off.

use std::fs;
use std::num::NonZero;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use forebay_tests::{eventually, scratch};
use rustix::fs::Advice;
use tempfile::TempDir;

use crate::drive::Drive;

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
}

/// Unmounted when it is dropped, which also frees its loop device.
pub(crate) struct Volume {
    pub(crate) root: PathBuf,
    image: PathBuf,
    /// What the image is, if not a plain file.
    drive: Option<Drive>,
    mount_options: &'static str,
    /// Whether it has no log to replay, so that a boot runs `e2fsck` on it.
    pub(crate) needs_repair: bool,
    scratch: TempDir,
}

impl Volume {
    fn unmounted() -> Self {
        Self::within(scratch())
    }

    fn within(scratch: TempDir) -> Self {
        let (root, image) = (scratch.path().join("mount"), scratch.path().join("image"));
        fs::create_dir(&root).unwrap();
        Self {
            root,
            image,
            drive: None,
            mount_options: "loop",
            needs_repair: false,
            scratch,
        }
    }

    /// An `ext4`, `ext4-without-journal`, `ext2`, `xfs` or the like in an image file.
    pub(crate) fn on_image(kind: &str, mebibytes: u64) -> Self {
        Self::formatted(Self::unmounted(), kind, mebibytes)
    }

    /// As `on_image`, with the image on `outer`.
    pub(crate) fn on_image_in(outer: &Self, kind: &str, mebibytes: u64) -> Self {
        Self::formatted(
            Self::within(tempfile::tempdir_in(&outer.root).unwrap()),
            kind,
            mebibytes,
        )
    }

    /// As `on_image`, on a drive that loses unflushed writes when the power is cut.
    pub(crate) fn on_drive(kind: &str, mebibytes: u64) -> Self {
        let mut volume = Self::unmounted();
        volume.drive = Some(Drive::start(&volume.image, mebibytes));
        Self::formatted(volume, kind, mebibytes)
    }

    fn formatted(mut volume: Self, kind: &str, mebibytes: u64) -> Self {
        if volume.drive.is_none() {
            let image = fs::File::create(&volume.image).unwrap();
            image.set_len(mebibytes << 20).unwrap();
        }
        if kind == "ext4-writeback" {
            volume.mount_options = "loop,data=writeback";
        }
        volume.needs_repair = kind == "ext4-without-journal";
        // Tables that are filled in later would be flushed amid a count of flushes.
        const EAGER: &str = "-Elazy_itable_init=0,lazy_journal_init=0";
        // The host's mke2fs.conf may leave the journal out.
        let (kind, options): (_, &[&str]) = match kind {
            "ext4" | "ext4-writeback" => ("ext4", &["-j", "-b4096", "-m0", EAGER]),
            "ext4-fast-commit" => ("ext4", &["-j", "-Ofast_commit", "-b4096", "-m0", EAGER]),
            // With few inodes, one that is freed is soon used again.
            "ext4-without-journal" => (
                "ext4",
                &["-O^has_journal", "-b4096", "-m0", "-N4096", EAGER],
            ),
            _ => (kind, &[]),
        };
        run(Command::new(format!("mkfs.{kind}"))
            .arg("-q")
            .args(options)
            .arg(&volume.image));
        volume.mount();
        volume
    }

    pub(crate) fn ramfs() -> Self {
        let volume = Self::unmounted();
        run(Command::new("mount")
            .args(["-t", "ramfs", "none"])
            .arg(&volume.root));
        volume
    }

    fn mount(&self) {
        run(Command::new("mount")
            .args(["-o", self.mount_options])
            .args([&self.image, &self.root]));
    }

    fn unmount(&self) -> bool {
        let output = Command::new("umount").arg(&self.root).output();
        output.is_ok_and(|output| output.status.success())
    }

    pub(crate) fn flushes(&self) -> u64 {
        self.drive.as_ref().unwrap().command("flushes")
    }

    /// Stops the file system without writing its log or its cache. A drive also loses the part of
    /// its own cache that `seed` picks.
    pub(crate) fn cut_power(&self, seed: u64) {
        if let Some(drive) = &self.drive {
            drive.command(&format!("cut {seed}"));
            return;
        }
        // The same call on a folder that is no mount would stop the host's own disk.
        let device = self.root.metadata().unwrap().dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let backing = format!("/sys/dev/block/{major}:{minor}/loop/backing_file");
        assert_eq!(
            PathBuf::from(fs::read_to_string(backing).unwrap().trim_end()),
            self.image.canonicalize().unwrap()
        );
        run(Command::new("xfs_io")
            .args(["-x", "-c", "shutdown"])
            .arg(&self.root));
        let written = fs::write(self.root.join("after-the-cut"), "x");
        assert!(written.is_err(), "the file system still runs");
    }

    /// Drops all that is cached, and has the file system replay its log, or repairs it.
    pub(crate) fn remount(&self) {
        // A dead process's ring lets go of its files a little later.
        eventually("the volume was unmounted", || self.unmount());
        // Another test's new mount namespace has a copy of the mount, which goes with its folder.
        fs::remove_dir(&self.root).unwrap();
        fs::create_dir(&self.root).unwrap();
        // A loop device that lived on would keep the dead file system, and pages that were lost.
        eventually("the loop device was freed", || {
            let mut list = Command::new("losetup");
            list.arg("--associated").arg(&self.image);
            list.output().unwrap().stdout.is_empty()
        });
        if let Some(drive) = &self.drive {
            drive.command("restore");
        }
        if self.needs_repair {
            let check = Command::new("e2fsck").arg("-fy").arg(&self.image).output();
            let check = check.unwrap();
            // 1 says that errors were mended.
            assert!(matches!(check.status.code(), Some(0 | 1)), "{check:?}");
            fs::write(self.scratch.path().join("repairs"), check.stdout).unwrap();
        }
        self.mount();
    }

    /// What `e2fsck` said the last time.
    pub(crate) fn repairs(&self) -> String {
        fs::read_to_string(self.scratch.path().join("repairs")).unwrap_or_default()
    }

    /// Until `is_over`, writes the dirty folders, inodes and bitmaps in one stretch of the device
    /// after another. The kernel may do so at any moment, but would not within a test's time.
    pub(crate) fn write_back_at_random(&self, seed: u64, is_over: impl Fn() -> bool) {
        let device = self.root.metadata().unwrap().dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let name = fs::read_link(format!("/sys/dev/block/{major}:{minor}")).unwrap();
        let device = fs::File::open(Path::new("/dev").join(name.file_name().unwrap())).unwrap();
        let mut dice = fastrand::Rng::with_seed(seed);
        while !is_over() {
            // Most of them lie near the start.
            let mut pick = || 2_f64.powf(12.0 + 18.0 * dice.f64()) as u64;
            let (start, len) = (pick(), NonZero::new(pick()));
            rustix::fs::fadvise(&device, start, len, Advice::DontNeed).unwrap();
            std::thread::sleep(Duration::from_micros(300));
        }
    }

    /// Changes a setting of the device's queue, until the result is dropped. The device outlives
    /// the volume, and would keep it.
    pub(crate) fn set_queue(&self, name: &str, value: &str) -> QueueSetting {
        let device = self.root.metadata().unwrap().dev();
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let path = PathBuf::from(format!("/sys/dev/block/{major}:{minor}/queue/{name}"));
        let before = fs::read(&path).unwrap();
        fs::write(&path, value).unwrap();
        QueueSetting { path, before }
    }

    pub(crate) fn free_space(&self) -> u64 {
        let stat = rustix::fs::statvfs(&self.root).unwrap();
        stat.f_bavail * stat.f_frsize
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let device = |path: &Path| path.metadata().ok().map(|stat| stat.dev());
        if device(&self.root) != device(self.scratch.path()) && !self.unmount() {
            let _ = Command::new("umount")
                .arg("--lazy")
                .arg(&self.root)
                .status();
        }
    }
}

pub(crate) struct QueueSetting {
    path: PathBuf,
    before: Vec<u8>,
}

impl Drop for QueueSetting {
    fn drop(&mut self) {
        let _ = fs::write(&self.path, &self.before);
    }
}
