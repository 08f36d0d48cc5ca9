//! Debian's kernels, fetched by apt and kept under target/system. None is installed on the host.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::programs::output_of;

/// What a guest needs to reach its disk.
const DRIVERS: [&str; 3] = ["virtio_pci", "virtio_blk", "crc32c_generic"];

pub(super) struct Kernel {
    /// How its release begins.
    pub(super) series: &'static str,
    /// Depends on the series' latest build.
    metapackage: &'static str,
}

pub(super) const LINUX_6_1: Kernel = Kernel {
    series: "6.1.",
    metapackage: "linux-image-cloud-amd64",
};

pub(super) const LINUX_6_12: Kernel = Kernel {
    series: "6.12.",
    metapackage: "linux-image-6.12-cloud-amd64",
};

impl Kernel {
    /// A folder with `vmlinuz`, and with `modules/` to be loaded in the order of their names.
    pub(super) fn fetch(&self) -> PathBuf {
        let cache = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/system/kernels");
        let folder = cache.join(self.metapackage);
        if !folder.exists() {
            fs::create_dir_all(&cache).unwrap();
            let work = tempfile::tempdir_in(cache).unwrap();
            let package = self.download(work.path()).unwrap_or_else(|_| {
                // The lists may be missing, or name a build that the mirror has dropped.
                output_of(Command::new("apt-get").args(["update", "-qq"]));
                self.download(work.path()).unwrap()
            });
            fs::rename(unpack(&package, work.path()), &folder).unwrap();
        }
        folder
    }

    fn download(&self, folder: &Path) -> Result<PathBuf, String> {
        let mut query = Command::new("apt-cache");
        let listed = query.args(["depends", self.metapackage]).output().unwrap();
        let listed = String::from_utf8(listed.stdout).unwrap();
        let build = (listed.split_whitespace().skip(1))
            .find(|word| word.starts_with(&format!("linux-image-{}", self.series)))
            .ok_or_else(|| format!("apt's sources lack Debian 12's {}", self.metapackage))?;
        let mut download = Command::new("apt-get");
        download.args(["download", "-qq", build]);
        let output = download.current_dir(folder).output().unwrap();
        match output.status.success() {
            true => Ok(only_entry(folder)),
            false => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
        }
    }
}

fn only_entry(folder: &Path) -> PathBuf {
    let entries: Vec<_> = fs::read_dir(folder).unwrap().collect();
    let [entry] = entries.try_into().unwrap();
    entry.unwrap().path()
}

/// Takes the image and the drivers out of `package`, into a new folder in `work`.
fn unpack(package: &Path, work: &Path) -> PathBuf {
    let (tree, kept) = (work.join("tree"), work.join("kept"));
    output_of(Command::new("dpkg-deb").arg("-x").args([package, &tree]));
    let modules = only_entry(&tree.join("lib/modules"));
    let release = modules.file_name().unwrap().to_str().unwrap();
    fs::create_dir_all(kept.join("modules")).unwrap();
    let image = tree.join(format!("boot/vmlinuz-{release}"));
    fs::rename(image, kept.join("vmlinuz")).unwrap();

    output_of(Command::new("depmod").arg("-b").arg(&tree).arg(release));
    let plan = output_of(
        Command::new("modprobe")
            .args(["--show-depends", "--all", "--set-version", release])
            .arg("--dirname")
            .arg(&tree)
            .args(DRIVERS),
    );
    let mut taken = Vec::new();
    for module in plan.lines().filter_map(|line| line.strip_prefix("insmod ")) {
        if !taken.contains(&module) {
            let copy = kept.join(format!("modules/{:02}.ko", taken.len()));
            // With --force, a module that is not compressed passes through.
            output_of(
                Command::new("xz")
                    .args(["--decompress", "--stdout", "--force", module.trim_end()])
                    .stdout(fs::File::create(copy).unwrap()),
            );
            taken.push(module);
        }
    }
    kept
}
