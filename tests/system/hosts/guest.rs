//! An emulated machine with another kernel, one disk and no network card, that runs test binaries.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use forebay_tests::{binary, scratch};
use parking_lot::Mutex;

use super::kernel::Kernel;
use crate::programs::output_of;

/// Set for a test binary that runs in a guest.
const INSIDE: &str = "TEST_INSIDE_GUEST";
/// A server's webhook client does not start without these.
const TRUSTED_ROOTS: &str = "/etc/ssl/certs/ca-certificates.crt";

/// The kernel patches its own code by way of a breakpoint. Now and then an emulated core runs one that
/// has been taken out again, and the kernel panics. That says nothing of the test, so it is run anew.
const STALE_BREAKPOINT: &str = " int3: 0000 [#1]";
const BOOTS: usize = 3;

/// A guest takes two cores, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

pub(super) struct Guest {
    pub(super) kernel: Kernel,
    /// The most that the disk writes in a second, or 0 for no limit.
    pub(super) disk_bytes_per_second: u64,
    /// Ends a guest that hangs, and measures nothing.
    pub(super) patience_minutes: u32,
}

impl Guest {
    pub(super) fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            disk_bytes_per_second: 0,
            patience_minutes: 15,
        }
    }

    /// Has the calling test run again in the guest, where this call runs `test`.
    pub(super) fn enter(&self, test: impl FnOnce()) {
        if std::env::var_os(INSIDE).is_some() {
            let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
            assert!(release.starts_with(self.kernel.series), "{release}");
            return test();
        }
        let thread = std::thread::current();
        let name = thread.name().unwrap();
        let arguments = format!("--exact {name} --include-ignored --nocapture");
        let console = self.run(&[std::env::current_exe().unwrap()], &arguments);
        assert!(console.contains("ok. 1 passed"), "the guest ran no test");
    }

    /// Runs each of `tests` as root, with `arguments` as the shell splits them. All must pass.
    /// The console is printed as it comes, and returned.
    pub(super) fn run(&self, tests: &[PathBuf], arguments: &str) -> String {
        let _turn = TURN.lock();
        let (kernel, work) = (self.kernel.fetch(), scratch());
        let work = work.path();
        fill_root(&work.join("root"), &kernel, tests, arguments);
        output_of(
            Command::new("sh")
                .args(["-c", "find . | cpio -o -H newc -R 0:0 --quiet >../initrd"])
                .current_dir(work.join("root")),
        );
        let console = (0..BOOTS)
            .map(|_| self.boot(&kernel, work))
            .find(|console| !console.contains(STALE_BREAKPOINT))
            .expect("the emulator failed at every boot");
        let status = fs::read_to_string(work.join("status")).unwrap_or_default();
        assert!(!status.is_empty(), "the guest did not finish");
        assert_eq!(status.trim(), "0", "a test failed in the guest");
        console
    }

    /// On a new disk.
    fn boot(&self, kernel: &Path, work: &Path) -> String {
        // Left lazy, the tables would be written during the test.
        output_of(
            Command::new("mkfs.ext4")
                .args(["-q", "-F", "-j", "-b4096", "-N100000"])
                .args(["-Elazy_itable_init=0,lazy_journal_init=0", "disk", "8G"])
                .current_dir(work),
        );
        let disk = format!(
            "file=disk,format=raw,if=virtio,cache=unsafe,throttling.bps-write={}",
            self.disk_bytes_per_second
        );
        let mut qemu = Command::new("timeout")
            .args(["--foreground", &format!("{}m", self.patience_minutes)])
            .args(["qemu-system-x86_64", "-accel", "tcg", "-smp", "2"])
            // The oldest with AES instructions; later ones' vector units are slow to emulate.
            .args(["-cpu", "Westmere", "-m", "3G"])
            .args(["-nodefaults", "-nic", "none", "-display", "none"])
            .args(["-serial", "stdio", "-serial", "file:status", "-no-reboot"])
            .args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off"])
            .args(["-drive", &disk, "-initrd", "initrd", "-kernel"])
            .arg(kernel.join("vmlinuz"))
            .current_dir(work)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut console = String::new();
        for line in BufReader::new(qemu.stdout.take().unwrap()).split(b'\n') {
            let line = String::from_utf8_lossy(&line.unwrap()).replace('\r', "");
            println!("guest: {line}");
            console.extend([&line, "\n"]);
        }
        let status = qemu.wait().unwrap();
        assert!(status.success(), "qemu failed or timed out: {status}");
        console
    }
}

/// Lays out the files that init.sh expects.
fn fill_root(root: &Path, kernel: &Path, tests: &[PathBuf], arguments: &str) {
    let copy = |from: &Path, to: &str| {
        let to = root.join(to.trim_start_matches('/'));
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(from, to).unwrap_or_else(|error| panic!("{}: {error}", from.display()));
    };
    let install = |program: &Path, folder: &str| {
        let path = format!("{folder}/{}", program.file_name().unwrap().display());
        copy(program, &path);
        // For a static program, ldd fails and lists nothing.
        let listed = Command::new("ldd").arg(program).output().unwrap().stdout;
        let listed = String::from_utf8(listed).unwrap();
        for library in listed.split_whitespace().filter(|it| it.starts_with('/')) {
            copy(library.as_ref(), library);
        }
        path
    };

    let init = concat!(env!("CARGO_MANIFEST_DIR"), "/system/hosts/init.sh");
    copy(init.as_ref(), "/init");
    copy(TRUSTED_ROOTS.as_ref(), TRUSTED_ROOTS);
    for module in forebay_tests::walk(&kernel.join("modules")) {
        let path = format!("modules/{module}");
        copy(&kernel.join(&path), &path);
    }
    install("/bin/busybox".as_ref(), "/bin");
    for product in ["forebay", "forebay-load"] {
        install(&binary(product), "/opt/bin");
    }
    let mut job = format!("export {INSIDE}=1\nstatus=0\n");
    for test in tests {
        // From here, a test finds its scratch folder at /opt/scratch, which is the disk.
        let path = install(test, "/opt/deps");
        job += &format!("{path} --color never {arguments} || status=1\n");
    }
    fs::write(root.join("job"), job + "exit $status\n").unwrap();
}
