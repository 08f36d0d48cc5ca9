//! Real encoders push with their own defaults, and real players play every frame back.

mod guide;
mod shaka;

use std::path::PathBuf;
use std::process::Command;

use forebay_tests::{Server, binary, eventually, scratch};
use tempfile::TempDir;

use crate::programs::{Background, free_address, output_of};
use crate::proxy::{Certificate, Nginx};

const SECRET: &str = "a secret of more than thirty-two bytes";
const LOW_LATENCY_DASH: &str = "-f dash -seg_duration 1 -streaming 1 -ldash 1 -use_timeline 0";

fn ffmpeg(arguments: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command
        .args(["-nostdin", "-v", "error"])
        .args(arguments.split_whitespace());
    command
}

/// The checksum of each decoded picture.
fn frames(input: &str) -> Vec<String> {
    let sums = output_of(&mut ffmpeg(&format!(
        "-i {input} -an -vsync passthrough -f framecrc -"
    )));
    let lines = sums.lines().filter(|line| !line.starts_with('#'));
    lines
        .map(|line| line.rsplit(' ').next().unwrap().to_owned())
        .collect()
}

/// H.264 with a key frame each second, in segments too large for a socket's first window.
struct Clip {
    path: PathBuf,
    frames: Vec<String>,
    dir: TempDir,
}

impl Clip {
    fn new(seconds: usize) -> Self {
        let dir = scratch();
        let path = dir.path().join("input.mp4");
        let source =
            format!("-f lavfi -i testsrc2=d={seconds}:s=320x180:r=25,noise=alls=40:allf=t");
        let codec = "-c:v libx264 -preset ultrafast -b:v 4M -g 25 -pix_fmt yuv420p";
        output_of(ffmpeg(&format!("{source} {codec}")).arg(&path));
        let frames = frames(path.to_str().unwrap());
        assert_eq!(frames.len(), 25 * seconds);
        Self { path, frames, dir }
    }

    fn push(&self, pace: &str, output: &str) -> Command {
        ffmpeg(&format!(
            "{pace} -i {} -c copy {output}",
            self.path.display()
        ))
    }

    /// An encoder does not wait for its last replies, so this waits for the last playlist.
    #[track_caller]
    fn assert_plays(&self, server: &Server, base: &str, path: &str) {
        eventually(&format!("{path} had its last version"), || {
            let playlist = std::fs::read_to_string(server.dir.join("files").join(path));
            let playlist = playlist.unwrap_or_default();
            (playlist.contains("#EXT-X-ENDLIST") || playlist.contains("type=\"static\""))
                && server.staged().is_empty()
        });
        let played = frames(&format!("{base}/files/{path}"));
        assert!(
            played == self.frames,
            "{base} {path}: {} frames",
            played.len()
        );
    }
}

fn ticket() -> String {
    let flags = ["--prefix", "live", "--rights", "create,replace,delete,read"];
    let mut command = Command::new(binary("forebay"));
    command
        .args(["ticket", "--ticket-secret", SECRET])
        .args(flags);
    output_of(&mut command).trim().to_owned()
}

/// A server, and the way to it.
struct Site {
    server: Server,
    /// With the password, if one is needed.
    base: String,
    _parts: (Option<Nginx>, Option<Certificate>),
}

impl Site {
    fn new(is_proxied: bool, is_tls: bool, needs_password: bool) -> Self {
        let tls = is_tls.then(Certificate::new);
        let mut flags = vec!["--live", "live", "--workers", "2"];
        if let Some(Certificate { chain, key, .. }) = tls.as_ref().filter(|_| !is_proxied) {
            flags.extend(["--tls-cert", chain, "--tls-key", key]);
        }
        let mut user = String::new();
        if needs_password {
            flags.extend(["--ticket-secret", SECRET]);
            user = format!("encoder:{}@", ticket());
        } else if is_proxied {
            flags.push("--anonymous=create,read,replace,delete,list");
        }
        let (server, front) = (Server::start(&flags), free_address());
        let nginx = is_proxied.then(|| Nginx::start(front, server.address, tls.as_ref()));
        let place = match is_proxied {
            true => format!("{front}/uploads"),
            false => server.address.to_string(),
        };
        Self {
            base: format!("{}://{user}{place}", if is_tls { "https" } else { "http" }),
            server,
            _parts: (nginx, tls),
        }
    }
}

#[test]
fn ffmpeg_pushes_hls_and_dash_by_every_way_in() {
    let clip = Clip::new(6);
    let sites = (0..8).map(|way| Site::new(way & 1 > 0, way & 2 > 0, way & 4 > 0));
    let sites: Vec<_> = sites.collect();
    let outputs = [
        ("-f hls -hls_time 1 -hls_list_size 0", "live/hls/index.m3u8"),
        (
            "-f hls -hls_time 1 -hls_list_size 0 -hls_segment_type fmp4 -method PUT",
            "live/put/index.m3u8",
        ),
        (LOW_LATENCY_DASH, "live/dash/index.mpd"),
    ];
    for (format, path) in outputs {
        let push = |site: &Site| {
            let output = format!("{format} {}/files/{path}", site.base);
            Background(clip.push("-re", &output).spawn().unwrap())
        };
        for mut push in sites.iter().map(push).collect::<Vec<_>>() {
            assert!(push.0.wait().unwrap().success());
        }
        for Site { server, base, .. } in &sites {
            clip.assert_plays(server, base, path);
            let playlist = std::fs::read_to_string(server.dir.join("files").join(path)).unwrap();
            assert!(!playlist.contains("encoder:"));
        }
    }
}

#[test]
fn at_full_speed_no_segment_is_lost_and_the_last_playlist_wins() {
    let clip = Clip::new(30);
    for is_tls in [false, true] {
        let Site {
            server,
            base,
            _parts,
        } = Site::new(false, is_tls, false);
        for run in 0..10 {
            let output = format!(
                "-f hls -hls_time 1 -hls_list_size 0 -method PUT {base}/files/{run}/s.m3u8"
            );
            output_of(&mut clip.push("", &output));
            // The journal would not do: its line comes before the file is in place.
            let request = format!(" PUT /files/{run}/");
            eventually("every request was answered", || {
                server.output().matches(&request).count() == 60
            });
            let files = server.files();
            assert!((0..30).all(|index| files.contains(&format!("{run}/s{index}.ts"))));
            let playlist = server.stored(&format!("{run}/s.m3u8").into());
            assert!(playlist.ends_with(b"s29.ts\n#EXT-X-ENDLIST\n"), "run {run}");
        }
        clip.assert_plays(&server, &base, "9/s.m3u8");
    }
}

#[test]
fn wget_fetches_a_playlist_only_when_it_has_changed() {
    let (server, dir) = (Server::start(&[]), scratch());
    server.put("s.mpd", b"first").expect(201);
    for _ in 0..2 {
        let mut wget = Command::new("wget");
        wget.args(["-q", "--no-proxy", "-N", &server.url("/files/s.mpd")]);
        output_of(wget.current_dir(dir.path()));
    }
    for status in [200, 304] {
        assert_eq!(
            server.metric(&format!(
                r#"requests_total{{method="GET",status="{status}"}}"#
            )),
            1
        );
    }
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
