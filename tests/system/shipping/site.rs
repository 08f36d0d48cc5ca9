//! The parts around a node: an S3 server, and the manual's application and nginx.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use forebay_tests::{Server, TIMES, eventually, scratch, walk};
use serde_json::Value;
use tempfile::TempDir;

use crate::programs::{Background, blocks, free_address};

pub(super) const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
pub(super) const ACCESS_KEY: &str = "dummy";
pub(super) const SECRET_KEY: &str = "dummy-secret";

const WEBHOOKS: &str = include_str!("../../../docs/webhooks.md");
const SEVERAL_NODES: &str = include_str!("../../../docs/guides/several-nodes.md");

fn listening(command: &mut Command, address: SocketAddr) -> Background {
    let process = Background(command.spawn().unwrap());
    eventually("it listens", || TcpStream::connect(address).is_ok());
    process
}

/// A node that ships to the store at `address`, and soon tries again after a failure.
pub(super) fn node_of(address: SocketAddr, dir: &Path, flags: &[&str]) -> Server {
    let mut command = Server::command(&[], dir, &[&["--ship=s3://media/up"], flags].concat());
    command
        .env_clear()
        .env(
            TIMES,
            "longest_retry_pause=500ms,outage_pause=20ms,bucket_timeout=1h",
        )
        .env("AWS_ACCESS_KEY_ID", ACCESS_KEY)
        .env("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
        .env("AWS_ENDPOINT_URL", format!("http://{address}"));
    Server::spawn(command, dir)
}

/// s3s-fs, which keeps each object as a file.
pub(super) struct ObjectStore {
    process: Option<Background>,
    address: SocketAddr,
    root: TempDir,
}

impl ObjectStore {
    pub(super) fn stopped() -> Self {
        let root = scratch();
        for folder in ["media/up/files", "media/up/receipts"] {
            fs::create_dir_all(root.path().join(folder)).unwrap();
        }
        Self {
            process: None,
            address: free_address(),
            root,
        }
    }

    pub(super) fn running() -> Self {
        let mut store = Self::stopped();
        store.start();
        store
    }

    pub(super) fn start(&mut self) {
        let mut command = Command::new("s3s-fs");
        command
            .args([
                "--host=127.0.0.1",
                "--access-key",
                ACCESS_KEY,
                "--secret-key",
                SECRET_KEY,
            ])
            .arg(format!("--port={}", self.address.port()))
            .arg(self.root.path())
            .stdout(Stdio::null());
        self.process = Some(listening(&mut command, self.address));
    }

    pub(super) fn kill(&mut self) {
        self.process = None;
    }

    /// A node that ships to it.
    pub(super) fn node(&self, dir: &Path, flags: &[&str]) -> Server {
        node_of(self.address, dir, flags)
    }

    pub(super) fn at(&self, key: &str) -> PathBuf {
        self.root.path().join("media/up").join(key)
    }

    pub(super) fn file(&self, path: &str) -> Option<Vec<u8>> {
        fs::read(self.at("files").join(path)).ok()
    }

    pub(super) fn files(&self) -> Vec<String> {
        walk(&self.at("files"))
    }

    pub(super) fn receipt(&self, event: &Value) -> Value {
        let key = format!("receipts/{}.json", event["id"].as_str().unwrap());
        serde_json::from_slice(&fs::read(self.at(&key)).unwrap()).unwrap()
    }

    /// Leaves its multipart uploads as a kill in their completion does: it then denies them.
    pub(super) fn forget_uploads(&self) {
        let names = walk(self.root.path());
        for name in names.iter().filter(|name| name.starts_with(".upload-")) {
            fs::remove_file(self.root.path().join(name)).unwrap();
        }
    }

    /// The parts of multipart uploads that are neither complete nor aborted.
    pub(super) fn loose_parts(&self) -> usize {
        let names = fs::read_dir(self.root.path()).unwrap().flatten();
        let names = names.map(|entry| entry.file_name().into_string().unwrap());
        names.filter(|name| name.contains(".part-")).count()
    }
}

/// The manual's receiver, with the published verifier.
pub(super) struct Application {
    _process: Background,
    pub(super) flag: String,
    dir: TempDir,
}

impl Application {
    pub(super) fn start() -> Self {
        let (dir, address) = (scratch(), free_address());
        fs::write(dir.path().join("webhook-secret"), SECRET).unwrap();
        let mut python = Command::new("python3");
        python
            .arg("-c")
            .arg(blocks(WEBHOOKS, "python")[0].replace("9000", &address.port().to_string()))
            .current_dir(&dir)
            .stdout(fs::File::create(dir.path().join("heard")).unwrap())
            .stderr(Stdio::null());
        Self {
            _process: listening(&mut python, address),
            flag: format!("--webhook=http://{address}/"),
            dir,
        }
    }

    /// Lines such as `stored a.mp4`.
    pub(super) fn heard(&self) -> Vec<String> {
        let text = fs::read_to_string(self.dir.path().join("heard")).unwrap();
        let whole = text.rsplit_once('\n').map_or("", |(whole, _)| whole);
        whole.lines().map(str::to_owned).collect()
    }
}

pub(super) fn nginx(dir: &Path, front: SocketAddr, [a, b]: [SocketAddr; 2]) -> Background {
    let site = blocks(SEVERAL_NODES, "nginx")[0]
        .replace("listen 80", &format!("listen {front}"))
        .replace("10.0.0.1:8080", &a.to_string())
        .replace("10.0.0.2:8080", &b.to_string());
    assert!(!site.contains("10.0.0."));
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {folders} {site} }}"
    );
    fs::write(dir.join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    nginx
        .args(["-e", "errors", "-c", "nginx.conf", "-p"])
        .arg(dir);
    listening(&mut nginx, front)
}

/// Waits until none of the node's followers lags.
#[track_caller]
pub(super) fn catch_up(node: &Server) {
    eventually("the followers caught up", || {
        let metrics = node.get("/metrics").expect(200).text();
        let mut lags = metrics
            .lines()
            .filter(|line| line.starts_with("forebay_follower_lag"));
        lags.all(|line| line.ends_with(" 0"))
    });
}
