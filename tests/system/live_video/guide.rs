//! docs/guides/live-video.md's commands as they are written, with its players in Chromium.

use std::path::Path;
use std::process::Command;

use forebay_tests::{Client, eventually, scratch};

use crate::programs::{Shell, blocks, free_address, output_of, shell};

const GUIDE: &str = include_str!("../../../docs/guides/live-video.md");

#[test]
fn the_guides_streams_play_live_on_another_origin() {
    let (dir, address) = (scratch(), free_address());
    let local = |text: &str| text.replace("127.0.0.1:8080", &address.to_string());
    let shell = |script: &str| {
        let mut shell = shell(&local(script), dir.path());
        shell.env("FOREBAY_LISTEN", address.to_string());
        // Its lines would go past the harness, into the output of CI.
        shell.env("FOREBAY_LOG", "off");
        shell
    };
    let [serve, ticket, hls, dash, check] = blocks(GUIDE, "sh")[..] else {
        panic!("the guide has other commands");
    };
    let _server = Shell(shell(serve).spawn().unwrap());
    eventually("the server listens", || Client::connect(address).is_ok());
    let get = |path: &str| {
        Client::connect(address)
            .unwrap()
            .request(&format!("GET {path}"), &[], b"")
    };

    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("system/live_video/players.cjs");
    for (player, push, playlist) in [("hls", hls, "index.m3u8"), ("dash", dash, "index.mpd")] {
        let _push = Shell(shell(&[ticket, push].concat()).spawn().unwrap());
        let path = format!("/files/live/demo/{playlist}");
        eventually("the playlist appeared", || get(&path).status == 200);
        let mut node = Command::new("node");
        output_of(
            node.arg(&script)
                .args([player, &format!("http://{address}{path}")]),
        );
    }
    let said = output_of(&mut shell(check));
    assert!(
        said.contains("Last-Modified") && said.contains("status=\"201\""),
        "{said}"
    );
}
