//! The proxies of docs/guides/https-and-proxies.md as it sets them up, and a certificate for either server.

mod hls;
mod others;

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use forebay_tests::{Client, eventually, scratch};
use tempfile::TempDir;

use crate::programs::{Background, blocks};

const GUIDE: &str = include_str!("../../../docs/guides/https-and-proxies.md");

/// The files of a self-signed certificate for 127.0.0.1.
pub(crate) struct Certificate {
    pub(crate) chain: String,
    pub(crate) key: String,
    _dir: TempDir,
}

impl Certificate {
    pub(crate) fn new() -> Self {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let dir = scratch();
        let [chain, key] = ["chain", "key"].map(|name| dir.path().join(name).display().to_string());
        fs::write(&chain, made.cert.pem()).unwrap();
        fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        Self {
            chain,
            key,
            _dir: dir,
        }
    }
}

pub(crate) struct Nginx {
    _process: Background,
    _dir: TempDir,
}

impl Nginx {
    /// Passes `/uploads/` at `front` on to `back`.
    pub(crate) fn start(front: SocketAddr, back: SocketAddr, tls: Option<&Certificate>) -> Self {
        let dir = scratch();
        let location = blocks(GUIDE, "nginx")[0].replace("127.0.0.1:8080", &back.to_string());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let tls = tls.map_or(String::new(), |Certificate { chain, key, .. }| {
            format!(" ssl; ssl_certificate {chain}; ssl_certificate_key {key}")
        });
        let config = format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary} server {{ listen {front}{tls}; {location} }} }}"
        );
        fs::write(dir.path().join("nginx.conf"), config).unwrap();
        let mut nginx = Command::new("nginx");
        nginx
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(dir.path());
        let process = Background(nginx.spawn().unwrap());
        eventually("nginx listens", || Client::connect(front).is_ok());
        Self {
            _process: process,
            _dir: dir,
        }
    }
}
