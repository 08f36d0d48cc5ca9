//! The outside suite and the engine's embedding tests on Linux 6.1.
//!
//! ```sh
//! sudo -E tests/release.sh whole_suite --nocapture
//! ```
//!
//! `TEST_GUEST_ARGS` goes to both test binaries, as in `TEST_GUEST_ARGS='tls:: --skip slow'`.

use std::path::PathBuf;

use forebay_tests::cargo;
use serde_json::Value;

use super::guest::Guest;
use super::kernel::LINUX_6_1;
use crate::programs::output_of;

/// The executables of the outside suite and of the engine's embedding tests.
fn suites() -> Vec<PathBuf> {
    let suites = ["--test=server", "--test=embedding"];
    let messages = output_of(
        cargo()
            .args(["test", "--workspace", "--no-run"])
            .args(suites)
            .arg("--message-format=json-render-diagnostics"),
    );
    let built: Vec<_> = (messages.lines())
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .filter(|message| message["target"]["kind"][0] == "test")
        .filter_map(|message| message["executable"].as_str().map(PathBuf::from))
        .collect();
    assert_eq!(built.len(), suites.len(), "{built:?}");
    built
}

#[test]
#[ignore = "tests/release.sh runs it"]
fn the_whole_outside_suite_passes_on_linux_6_1() {
    let guest = Guest {
        patience_minutes: 120,
        ..Guest::new(LINUX_6_1)
    };
    let arguments = std::env::var("TEST_GUEST_ARGS").unwrap_or_default();
    // The manual's checks read the checkout, which the guest does not have.
    guest.run(&suites(), &format!("--skip manual:: {arguments}"));
}
