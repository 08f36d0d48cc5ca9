//! ffmpeg pushes live HLS, and plays it back.

use std::process::Command;

use forebay_tests::{Server, eventually};

use crate::programs::{Background, output_of};

fn ffmpeg(arguments: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command
        .args(["-nostdin", "-v", "error"])
        .args(arguments.split_whitespace());
    command
}

#[test]
fn a_live_stream_is_pushed_pruned_and_played_back() {
    for persistent in [0, 1] {
        let server = Server::start(&[]);
        let playlist = server.url("/files/live/show.m3u8");
        let mut push = ffmpeg(&format!(
            "-re -f lavfi -i testsrc=duration=7:size=160x120:rate=10 -c:v mpeg2video -g 10 -f hls -hls_time 1 \
             -hls_list_size 4 -hls_flags delete_segments -method PUT -http_persistent {persistent} {playlist}"
        ));
        let mut push = Background(push.spawn().unwrap());
        eventually("the playlist appeared", || {
            server.get("/files/live/show.m3u8").status == 200
        });
        let frames = |limit: &str| {
            let sums = output_of(&mut ffmpeg(&format!(
                "-analyzeduration 500000 -i {playlist} {limit} -f framecrc -"
            )));
            sums.lines().filter(|line| !line.starts_with('#')).count()
        };
        assert_eq!(frames("-frames:v 20"), 20);
        assert!(push.0.wait().unwrap().success());

        // ffmpeg does not wait for its last replies.
        eventually("the stream ended", || {
            server
                .get("/files/live/show.m3u8")
                .text()
                .contains("#EXT-X-ENDLIST")
                && server.staged().is_empty()
        });
        assert_eq!(frames(""), 40);
        server.get("/files/live/show0.ts").expect(404);
        assert!(
            server
                .journal()
                .iter()
                .any(|event| event["event"] == "deleted")
        );
    }
}
