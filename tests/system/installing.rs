//! The binaries, installed outside the checkout from packages and from git.

use std::path::{Path, PathBuf};
use std::process::Command;

use forebay_tests::Server;
use parking_lot::{Mutex, MutexGuard};

use crate::programs::output_of;

const BINARIES: [&str; 2] = ["forebay", "forebay-load"];

fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .to_owned()
}

/// All builds share one target folder, so that the dependencies are compiled once.
fn cargo(dir: &Path) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command
        .current_dir(dir)
        .env("CARGO_TARGET_DIR", checkout().join("target/system/install"));
    command
}

/// Takes the target folder, and clears it of this project's own crates. Cargo would take the engine
/// that it has built from any earlier commit for that of this one.
fn take_target_folder() -> MutexGuard<'static, ()> {
    static FOLDER: Mutex<()> = Mutex::new(());
    let taken = FOLDER.lock();
    for name in BINARIES.into_iter().chain(["forebay-engine"]) {
        output_of(cargo(&checkout()).args(["clean", "--package", name]));
    }
    taken
}

fn install(root: &Path) -> Command {
    let mut command = cargo(root);
    command
        .args(["install", "--debug", "--locked", "--root"])
        .arg(root);
    command
}

fn assert_they_work(root: &Path) {
    let mut serve = Command::new(root.join("bin/forebay"));
    serve
        .args(["serve", "--listen", "127.0.0.1:0"])
        .current_dir(root);
    let server = Server::spawn(serve, &root.join("forebay-data"));
    assert!(server.get("/").expect(200).text().contains("Choose files"));
    let mut load = Command::new(root.join("bin/forebay-load"));
    output_of(
        load.arg(server.url("/files/"))
            .args(["-n", "8", "-c", "2"])
            .current_dir(root),
    );
    assert_eq!(server.files().len(), 8);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn from_cargo_package() {
    let _target = take_target_folder();
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path();
    output_of(cargo(&checkout()).args([
        "package",
        "--no-verify",
        "--allow-dirty",
        "-p",
        "forebay-engine",
        "-p",
        "forebay",
        "-p",
        "forebay-load",
    ]));
    let unpack = |name: &str| {
        let name = format!("{name}-{}", env!("CARGO_PKG_VERSION"));
        let package = checkout().join(format!("target/system/install/package/{name}.crate"));
        output_of(
            Command::new("tar")
                .arg("xzf")
                .arg(package)
                .current_dir(root),
        );
        let folder = root.join(name);
        assert!(folder.join("LICENSE-MIT").is_file() && folder.join("LICENSE-APACHE").is_file());
        folder
    };
    // This stands in for the engine's having been published.
    let engine = format!(
        "patch.crates-io.forebay-engine.path={:?}",
        unpack("forebay-engine")
    );
    for name in BINARIES {
        output_of(
            install(root)
                .args(["--config", &engine, "--path"])
                .arg(unpack(name)),
        );
    }
    assert_they_work(root);
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn from_git() {
    let _target = take_target_folder();
    let dir = tempfile::tempdir().unwrap();
    let commit = output_of(
        Command::new("git")
            .args(["rev-parse", "HEAD"])
            .current_dir(checkout()),
    );
    let url = format!("file://{}", checkout().display());
    output_of(
        install(dir.path())
            .args(["--git", &url, "--rev", commit.trim()])
            .args(BINARIES),
    );
    assert_they_work(dir.path());
}
