//! The programs that a guest runs.

use std::path::{Path, PathBuf};
use std::process::Command;

use forebay_tests::binary;
use serde_json::Value;

use crate::programs::output_of;

/// `forebay` and `forebay-load`: those of `TEST_BINARIES`, or else release builds, since debug
/// builds take many minutes to move a gigabyte under emulation.
pub(super) fn products() -> Vec<PathBuf> {
    match std::env::var_os("TEST_BINARIES") {
        Some(_) => vec![binary("forebay"), binary("forebay-load")],
        None => build("bin", &["build", "--release", "--bins"]),
    }
}

/// The outside suite, and the engine's embedding tests.
pub(super) fn suites() -> Vec<PathBuf> {
    let suites = ["--test=server", "--test=embedding"];
    let built = build("test", &[["test", "--workspace"], suites].concat());
    assert_eq!(built.len(), suites.len(), "{built:?}");
    built
}

/// The executables of one `kind` that cargo makes.
fn build(kind: &str, arguments: &[&str]) -> Vec<PathBuf> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(".."))
        .args(arguments)
        .args((kind == "test").then_some("--no-run"))
        .arg("--message-format=json-render-diagnostics");
    // Build scripts watch the variables that cargo sets for a test, and would run again.
    for (name, _) in std::env::vars() {
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    (output_of(&mut cargo).lines())
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|message| message["target"]["kind"][0] == kind)
        .filter_map(|message| message["executable"].as_str().map(PathBuf::from))
        .collect()
}
