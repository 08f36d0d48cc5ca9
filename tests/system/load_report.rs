//! forebay-load's reports in Chromium, at a phone's width.

use std::fs;
use std::process::Command;

use forebay_tests::{Server, binary, scratch};

use crate::programs::output_of;

#[test]
fn a_comparison_and_a_ramp_fit_a_phone() {
    let (server, dir) = (Server::start(&["--discard"]), scratch());
    let load = |flags: &str| {
        let mut command = Command::new(binary("forebay-load"));
        command.arg(server.url("/files/")).current_dir(dir.path());
        output_of(command.args(["--size", "64KiB"]).args(flags.split(' ')))
    };
    fs::write(dir.path().join("before.json"), load("-n 20 --json")).unwrap();
    load("-z 2s --compare before.json --require p99<1m --report run.html");
    load("-c 1 --ramp 4 -z 300ms --require p99<1m --report ramp.html");

    let here = env!("CARGO_MANIFEST_DIR");
    let shots = format!("{here}/../target/system/screenshots");
    fs::create_dir_all(&shots).unwrap();
    let script = format!("{here}/system/load_report.cjs");
    for name in ["run", "ramp"] {
        let mut node = Command::new("node");
        node.arg(&script)
            .arg(dir.path().join(format!("{name}.html")));
        let cut_off = output_of(node.arg(format!("{shots}/report-{name}.png")));
        assert_eq!(cut_off.trim(), "[]", "{name}");
    }
}
