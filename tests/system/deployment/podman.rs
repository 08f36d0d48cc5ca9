//! podman with a store of its own under target/system, and the images that the tests run. No
//! registry is asked: the base image is made by debootstrap, once.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use forebay_tests::{binary, eventually, scratch};
use rustix::process::{Resource, getrlimit};

use super::{checkout, packaging};
use crate::programs::output_of;

/// What the Containerfile needs of its base image, and what a user of the package would have.
const PACKAGES: &str =
    "adduser,bash-completion,ca-certificates,curl,fish,man-db,procps,systemd,zsh";

/// podman's own limits are above what a test may set.
pub(super) const ULIMITS: [&str; 2] = ["--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"];

fn digest(value: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:x}", hasher.finish())
}

/// The settings suit a machine that has no systemd or overlayfs, and leave its firewall alone.
fn configure() -> PathBuf {
    let home = checkout().join("target/system/podman");
    fs::create_dir_all(&home).unwrap();
    // podman refuses a long path here.
    let run = format!("/run/forebay-test-{}", digest(&home));
    let root = home.join("storage");
    let storage = format!("[storage]\ndriver = 'vfs'\ngraphroot = {root:?}\nrunroot = '{run}'\n");
    fs::write(home.join("storage.conf"), storage).unwrap();
    let containers = format!(
        "[containers]\nlog_driver = 'k8s-file'\n\
         [engine]\nruntime = 'runc'\ncgroup_manager = 'cgroupfs'\nevents_logger = 'file'\n\
         lock_type = 'file'\ntmp_dir = '{run}/libpod'\n"
    );
    fs::write(home.join("containers.conf"), containers).unwrap();
    home
}

/// podman, or a program that runs it.
pub(super) fn configured(program: &str) -> Command {
    static HOME: OnceLock<PathBuf> = OnceLock::new();
    let home = HOME.get_or_init(configure);
    let mut command = Command::new(program);
    command
        .env("CONTAINERS_CONF", home.join("containers.conf"))
        .env("CONTAINERS_STORAGE_CONF", home.join("storage.conf"));
    command
}

pub(super) fn podman(words: &[&str]) -> Command {
    let mut command = configured("podman");
    command.args(words);
    command
}

/// This machine's release, so that it can run the binaries that were built here.
pub(super) fn base_image() -> &'static str {
    static NAME: OnceLock<String> = OnceLock::new();
    NAME.get_or_init(|| {
        let script = ". /etc/os-release && printf %s \"$VERSION_CODENAME\"";
        let release = output_of(Command::new("sh").args(["-c", script]));
        let name = format!("forebay-base:{release}-{}", digest(PACKAGES));
        let exists = podman(&["image", "exists", &name]).status().unwrap();
        if !exists.success() {
            import_release(&release, &name);
        }
        name
    })
}

fn import_release(release: &str, name: &str) {
    let root = scratch();
    // The namespace takes debootstrap's mounts with it, however that ends.
    output_of(
        Command::new("unshare")
            .args(["--mount", "debootstrap", "--variant=minbase"])
            .args([&format!("--include={PACKAGES}"), release])
            .arg(root.path()),
    );
    let mut tar = Command::new("tar")
        .args(["--create", "--exclude=*.deb", "."])
        .current_dir(&root)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    output_of(podman(&["import", "-", name]).stdin(tar.stdout.take().unwrap()));
    assert!(tar.wait().unwrap().success());
}

/// The Containerfile's image, with the binary that the other tests use.
pub(super) fn server_image() -> &'static str {
    static BUILT: OnceLock<()> = OnceLock::new();
    BUILT.get_or_init(|| {
        let binaries = binary("forebay").parent().unwrap().display().to_string();
        output_of(
            podman(&["build", "--format=docker", "--tag=forebay"])
                .args(["--layers=false", "--pull=never", "--network=none"])
                .args(ULIMITS)
                .arg(format!("--build-arg=BUILD_IMAGE={}", base_image()))
                .arg(format!("--build-context=binaries={binaries}"))
                .arg("--file")
                .args([&packaging("Containerfile"), checkout()]),
        );
        output_of(&mut podman(&["image", "prune", "--force"]));
    });
    "forebay"
}

/// This process's limit on locked memory as podman writes it. A test may be unable to raise it.
pub(super) fn memlock() -> String {
    let limit = getrlimit(Resource::Memlock).maximum;
    limit.map_or("-1".into(), |bytes| bytes.to_string())
}

pub(super) fn unique_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let count = COUNT.fetch_add(1, Ordering::Relaxed);
    format!("forebay-{}-{count}", std::process::id())
}

/// Removed when it is dropped.
pub(super) struct Container {
    pub(super) name: String,
}

impl Container {
    /// `words` are those of `podman run`.
    #[track_caller]
    pub(super) fn run(words: &[&str]) -> Self {
        let container = Self {
            name: unique_name(),
        };
        // The timeout ends a container whose test was killed.
        let mut run = podman(&["run", "--detach", "--pull=never", "--timeout=900"]);
        output_of(
            run.args(ULIMITS)
                .args(["--name", &container.name])
                .args(words),
        );
        container
    }

    pub(super) fn logs(&self) -> String {
        let output = podman(&["logs", &self.name]).output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
    }

    /// Waits until the server has started.
    #[track_caller]
    pub(super) fn banner(&self) -> String {
        eventually("the server started", || {
            assert_eq!(self.inspect(".State.Status"), "running");
            self.logs().contains("curl ")
        });
        self.logs()
    }

    #[track_caller]
    pub(super) fn inspect(&self, field: &str) -> String {
        let format = format!("--format={{{{{field}}}}}");
        let text = output_of(&mut podman(&["container", "inspect", &format, &self.name]));
        text.trim().to_owned()
    }

    /// Where the server's port is published.
    #[track_caller]
    pub(super) fn address(&self) -> SocketAddr {
        let text = output_of(&mut podman(&["port", &self.name, "8080"]));
        text.trim().parse().unwrap()
    }

    /// Runs the image's health check.
    pub(super) fn is_healthy(&self) -> bool {
        let output = podman(&["healthcheck", "run", &self.name]).output();
        output.unwrap().status.success()
    }

    /// Stops it as an operator would, and checks that it ended by itself.
    #[track_caller]
    pub(super) fn stop(&self) {
        output_of(&mut podman(&["stop", "--time=45", &self.name]));
        assert_eq!(self.inspect(".State.ExitCode"), "0");
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("container: {}", self.logs());
        }
        let _ = podman(&["rm", "--force", "--volumes", "--time=0", &self.name]).output();
    }
}

/// A named volume. Removed when it is dropped.
pub(super) struct Volume {
    pub(super) name: String,
}

impl Volume {
    #[track_caller]
    pub(super) fn path(&self) -> PathBuf {
        let words = ["volume", "inspect", "--format={{.Mountpoint}}", &self.name];
        output_of(&mut podman(&words)).trim().into()
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let _ = podman(&["volume", "rm", "--force", &self.name]).output();
    }
}
