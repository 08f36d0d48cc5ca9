//! What the outside tests are made of: a running server, a client that writes its own bytes, and
//! bodies to send. Everything here panics when something is amiss, which fails the test.

#![allow(missing_docs, clippy::unwrap_used)]

mod body;
mod client;
mod gateway;
mod http2;
pub mod markdown;
mod released;
mod server;

use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

pub use body::{FORM_TYPE, Form, chunked, noise};
pub use client::{Client, Reply, head};
pub use gateway::{is_over_http2, unframing_copy};
pub use http2::{Http2, Stream};
pub use released::unpack_release;
pub use server::{Server, TIMES, sample, walk};

pub const MIB: usize = 1 << 20;

/// Long enough for a loaded machine. It bounds a test that would hang, and measures nothing.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The folder of the profile that the tests were built with, such as `target/debug`.
fn profile_dir() -> PathBuf {
    std::env::current_exe()
        .unwrap()
        .ancestors()
        .nth(2)
        .unwrap()
        .to_owned()
}

/// Cargo, at the top of the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    // Build scripts watch the variables that cargo sets for a test, and would run again.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// The path of `forebay` or `forebay-load`, freshly built. `TEST_BINARIES` names a folder of
/// ready-made ones instead.
pub fn binary(name: &str) -> PathBuf {
    match std::env::var_os("TEST_BINARIES") {
        Some(folder) => PathBuf::from(folder).join(name),
        None => built(name),
    }
}

/// The path of any program of the workspace, freshly built.
pub fn built(name: &str) -> PathBuf {
    static BUILT: OnceLock<()> = OnceLock::new();
    BUILT.get_or_init(|| {
        let mut cargo = cargo();
        cargo
            .args(["build", "--quiet", "--workspace", "--bins"])
            // An example brings in the dev-dependencies' features, as `cargo test --workspace` has them.
            // With other features, the dependencies would be built a second time.
            .args(["--example", "embed"]);
        cargo.args(profile_dir().ends_with("release").then_some("--release"));
        cargo
            .arg("--target-dir")
            .arg(profile_dir().parent().unwrap());
        assert!(
            cargo.status().unwrap().success(),
            "the binaries did not build"
        );
    });
    profile_dir().join(name)
}

/// A new folder on the disk that the build is on, since /tmp is often a tmpfs.
pub fn scratch() -> tempfile::TempDir {
    let parent = profile_dir().join("scratch");
    std::fs::create_dir_all(&parent).unwrap();
    tempfile::tempdir_in(parent).unwrap()
}

/// Waits for something that happens a little after its cause.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came about that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Says that a test did not run, past the harness's capture. In CI that is a failure.
pub fn skip(reason: &str) {
    assert!(
        std::env::var_os("CI").is_none(),
        "CI must not skip a test: {reason}"
    );
    std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("SKIPPED: {reason}\n").as_bytes(),
    )
    .unwrap();
}
