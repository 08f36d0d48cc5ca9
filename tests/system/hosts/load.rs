//! `forebay-load` as a test's client.

use std::process::Command;

use forebay_tests::binary;
use serde_json::Value;

/// Makes `count` uploads, and checks that each was taken and then matched what was sent. `flags`,
/// separated by spaces, must say how to verify them.
#[track_caller]
pub(super) fn assert_uploads(url: &str, count: u64, flags: &str) {
    let output = Command::new(binary("forebay-load"))
        .args([url, "--json", "--timeout", "5m", "-n", &count.to_string()])
        .args(flags.split(' '))
        .output()
        .unwrap();
    let mut report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    // It would bury the failures.
    report["timeline"].take();
    assert!(output.status.success(), "{flags}: {report}");
    assert_eq!(report["succeeded"], count, "{report}");
    let intact = report["verify"]["intact"].as_u64();
    assert!(intact >= Some(count), "{report}");
    println!("{count} verified: {flags}");
}
