//! The Debian package, through its whole life in a container that systemd has booted.

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::markdown::{dead_links, pages};
use forebay_tests::{MIB, binary, eventually, noise, scratch};

use super::podman::{Container, base_image, podman};
use super::{checkout, packaging, seccomp};
use crate::programs::{output_of, storage_recipe};

/// Builds a package from the binaries that the other tests use, and gives its file's name.
fn build(folder: &Path, revision: &str) -> String {
    let path = output_of(
        Command::new(packaging("deb/build"))
            // Compression is most of the work.
            .env("DPKG_DEB_COMPRESSOR_LEVEL", "0")
            .args(["--revision", revision, "--binaries"])
            .arg(binary("forebay").parent().unwrap())
            .arg("--output")
            .arg(folder),
    );
    path.trim().rsplit('/').next().unwrap().to_owned()
}

/// A booted system with no network, which sees a folder at /mnt.
struct Machine(Container);

impl Machine {
    fn boot(folder: &Path) -> Self {
        let profile = folder.join("seccomp.json");
        fs::write(&profile, seccomp::default_with_io_uring().to_string()).unwrap();
        let machine = Self(Container::run(&[
            "--network=none",
            "--systemd=always",
            // Without it systemd leaves out the unit's sandbox.
            "--cap-add=SYS_ADMIN",
            &format!("--security-opt=seccomp={}", profile.display()),
            &format!("--volume={}:/mnt:ro", folder.display()),
            base_image(),
            "/lib/systemd/systemd",
            "--unit=basic.target",
        ]));
        machine.wait_for("systemctl is-active basic.target");
        machine
    }

    fn shell(&self, script: &str) -> Command {
        let script = format!("exec 2>&1; cd /mnt; {script}");
        podman(&["exec", &self.0.name, "bash", "-ec", &script])
    }

    /// What a script that must succeed printed, on either stream.
    #[track_caller]
    fn run(&self, script: &str) -> String {
        output_of(&mut self.shell(script)).trim().to_owned()
    }

    fn succeeds(&self, script: &str) -> bool {
        self.shell(script).output().unwrap().status.success()
    }

    #[track_caller]
    fn wait_for(&self, script: &str) {
        eventually(script, || self.succeeds(script));
    }

    /// Waits until the service answers, and gives its process id.
    #[track_caller]
    fn server(&self) -> String {
        self.wait_for("forebay health --config /etc/forebay/forebay.toml");
        self.run("systemctl show --property=MainPID --value forebay")
    }
}

const AUTHORIZATION: &str = "-H \"Authorization: Bearer $(cat /etc/forebay/token)\"";

#[test]
#[ignore = "tests/release.sh runs it"]
fn lintian_has_no_warning() {
    let dir = scratch();
    let package = dir.path().join(build(dir.path(), "1"));
    let mut lintian = Command::new("lintian");
    assert_eq!(
        output_of(lintian.arg("--fail-on=error,warning").arg(package)),
        ""
    );
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn it_holds_the_whole_manual_and_no_dead_link() {
    let dir = scratch();
    let package = dir.path().join(build(dir.path(), "1"));
    let root = dir.path().join("root");
    output_of(
        Command::new("dpkg-deb")
            .arg("--extract")
            .args([&package, &root]),
    );
    let manual = pages(&root.join("usr/share/doc/forebay"));
    assert_eq!(manual.len(), pages(&checkout().join("docs")).len());
    for page in manual {
        assert_eq!(dead_links(&page), [], "{page:?}");
    }
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn it_installs_upgrades_and_goes_and_never_takes_the_uploads() {
    let dir = scratch();
    let [first, second] = ["1", "2"].map(|revision| build(dir.path(), revision));
    fs::write(dir.path().join("a.bin"), noise(1, 5 * MIB)).unwrap();
    let machine = Machine::boot(dir.path());
    let curl = format!("curl -sS --fail {AUTHORIZATION} http://127.0.0.1:8080/files/a.bin");

    machine.run(&format!("dpkg --install {first}"));
    check_the_service(&machine);
    check_the_manual_and_the_completions(&machine);
    machine.run(&format!("{curl} -T a.bin"));
    machine.run(&format!(
        "forebay-load -n 2 {AUTHORIZATION} http://127.0.0.1:8080/files/"
    ));

    check_sharing(&machine);

    // An upgrade restarts the server, and keeps the settings.
    machine.run("echo 'max-file-size = \"1GiB\"' >>/etc/forebay/forebay.toml");
    let read_settings = "cat /etc/forebay/forebay.toml /etc/forebay/token";
    let (settings, old) = (machine.run(read_settings), machine.server());
    machine.run(&format!("dpkg --install {second}"));
    assert_ne!(machine.server(), old);
    assert_eq!(machine.run(read_settings), settings);
    machine.run(&format!("{curl} | cmp a.bin"));

    machine.run("dpkg --remove forebay");
    assert!(!machine.succeeds("pgrep --exact forebay || test -e /usr/bin/forebay"));
    assert_eq!(machine.run(read_settings), settings);

    machine.run("dpkg --purge forebay");
    assert_eq!(
        machine.run("find /etc /usr /var/lib/systemd -name '*forebay*'"),
        ""
    );
    machine.run("cmp a.bin /var/lib/forebay/files/a.bin");

    // A new installation takes the store up again.
    machine.run(&format!("dpkg --install {first}"));
    machine.server();
    machine.run(&format!("{curl} | cmp a.bin"));

    // An upgrade does not bring back a service that was turned off.
    machine.run(&format!(
        "systemctl disable --now forebay; dpkg --install {second}"
    ));
    assert!(!machine.succeeds("systemctl is-active forebay || systemctl is-enabled forebay"));
}

fn check_the_service(machine: &Machine) {
    let pid = machine.server();
    assert_eq!(machine.run("systemctl is-enabled forebay"), "enabled");
    // A key that it does not know is only a warning.
    assert_eq!(machine.run("systemd-analyze verify forebay.service"), "");
    assert_eq!(machine.run(&format!("ps -o user= {pid}")), "forebay");
    let options = machine.run(&format!("findmnt --task {pid} -no OPTIONS /"));
    assert!(options.starts_with("ro,"), "{options}");
    assert_eq!(
        machine.run("stat -c '%a %U %G' /etc/forebay/token /var/lib/forebay"),
        "640 root forebay\n750 forebay forebay"
    );
    let anonymous = machine.run("curl -sS -T a.bin http://127.0.0.1:8080/files/");
    assert!(anonymous.contains("credential_required"), "{anonymous}");
    machine.wait_for("journalctl --grep 'I/O +io_uring'");
    machine.run("systemctl reload forebay");
    machine.wait_for("journalctl --grep 'SIGHUP reloads'");
    assert_eq!(machine.server(), pid);
}

fn check_sharing(machine: &Machine) {
    let setup = storage_recipe("Sharing files with another user").replace("sudo ", "");
    machine.run(&format!("useradd app; {setup}"));
    let url = "http://127.0.0.1:8080/files/day/b.bin";
    machine.run(&format!("curl -sS --fail {AUTHORIZATION} {url} -T a.bin"));
    let as_app = "cd /var/lib/forebay; runuser -u app --";
    machine.run(&format!(
        "{as_app} sh -c 'mv files/day files/taken && cmp /mnt/a.bin files/taken/b.bin && rm -r files/taken'"
    ));
    assert!(!machine.succeeds(&format!("{as_app} ls resumable")));
}

fn check_the_manual_and_the_completions(machine: &Machine) {
    assert!(machine.run("man forebay").contains("--max-file-size"));
    assert!(machine.run("man forebay-load").contains("--verify"));
    let bash = machine.run(
        "set +e; . /usr/share/bash-completion/bash_completion; _completion_loader forebay
         COMP_WORDS=(forebay serve --max-file-s) COMP_CWORD=2
         _forebay forebay --max-file-s serve; echo $COMPREPLY",
    );
    assert_eq!(bash, "--max-file-size");
    let fish = machine.run("fish -c 'complete --do-complete \"forebay serve --max-file-s\"'");
    assert!(fish.starts_with("--max-file-size"), "{fish}");
    let zsh = machine.run(
        "zsh -c 'autoload compinit; compinit -D; autoload +X _forebay && echo $_comps[forebay]'",
    );
    assert_eq!(zsh, "_forebay");
}
