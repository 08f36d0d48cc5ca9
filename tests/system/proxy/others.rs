//! HAProxy, Traefik and Caddy, on loopback and with nothing that calls home.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use forebay_tests::{Client, eventually, scratch};
use tempfile::TempDir;

use super::GUIDE;
use crate::programs::{Background, blocks, free_address};

const BACK: &str = "127.0.0.1:8080";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    HaProxy,
    Traefik,
    /// Without the guide's plugin.
    PlainTraefik,
    Caddy,
}

/// What the proxy speaks to the server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Version {
    Http1,
    Http2,
}

pub(super) struct Proxy {
    pub(super) address: SocketAddr,
    _process: Background,
    _dir: TempDir,
}

/// The guide's block, with each of `changes` made to it.
#[track_caller]
fn block(language: &str, index: usize, changes: &[(&str, &str)]) -> String {
    let text = blocks(GUIDE, language)[index].to_owned();
    changes.iter().fold(text, |text, (from, to)| {
        assert!(text.contains(from), "the guide's {language} has no {from}");
        text.replace(from, to)
    })
}

impl Proxy {
    /// Passes `/uploads/` on to `back`.
    pub(super) fn start(kind: Kind, version: Version, back: SocketAddr) -> Self {
        let (dir, address) = (scratch(), free_address());
        let write = |name: &str, text: String| {
            let path = dir.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        let (front, url) = (address.to_string(), format!("http://{BACK}"));
        let (scheme, options) = match version {
            Version::Http1 => ("http", ""),
            Version::Http2 => ("h2c", " proto h2 check-proto h2"),
        };
        let to_back = (&*url, &*format!("{scheme}://{back}"));
        let words: &[&str] = match kind {
            Kind::HaProxy => {
                let server = format!("{back}{options}");
                let changes = [(":80\n", &*format!("{front}\n")), (BACK, &server)];
                write("haproxy.cfg", block("haproxy", 0, &changes));
                &["haproxy", "-db", "-f", "haproxy.cfg"]
            }
            Kind::Traefik | Kind::PlainTraefik => {
                let quiet = "global: {checkNewVersion: false, sendAnonymousUsage: false}\n";
                write("traefik.yml", block("yaml", 0, &[(":80", &front)]) + quiet);
                let plugin = if kind == Kind::Traefik {
                    ", ffmpeg]"
                } else {
                    "]"
                };
                write(
                    "routes.yml",
                    block("yaml", 1, &[to_back, (", ffmpeg]", plugin)]),
                );
                write(
                    "plugins-local/src/ffmpeg/.traefik.yml",
                    block("yaml", 2, &[]),
                );
                write("plugins-local/src/ffmpeg/ffmpeg.go", block("go", 0, &[]));
                &["traefik", "--configfile", "traefik.yml"]
            }
            Kind::Caddy => {
                let quiet = "{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\n}\n";
                let site = block(
                    "caddyfile",
                    0,
                    &[to_back, ("example.com", &format!("http://{front}"))],
                );
                write("Caddyfile", quiet.to_owned() + &site);
                &["caddy", "run"]
            }
        };
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(dir.path());
        command.envs(["XDG_DATA_HOME", "XDG_CONFIG_HOME"].map(|name| (name, dir.path())));
        let log = fs::File::create(dir.path().join("log")).unwrap();
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut process = Background(command.spawn().unwrap());
        eventually("the proxy led to the server", || {
            let log = || fs::read_to_string(dir.path().join("log")).unwrap();
            assert!(process.0.try_wait().unwrap().is_none(), "{}", log());
            let reply = Client::connect_http1(address).and_then(|mut client| {
                client.try_request("GET /uploads/healthz", &[&format!("Host: {front}")], b"")
            });
            reply.is_ok_and(|reply| reply.status == 200 && !reply.body.is_empty())
        });
        Self {
            address,
            _process: process,
            _dir: dir,
        }
    }
}
