//! Other projects' HTTP/2 clients, with their default settings.

use std::fs;
use std::process::Command;

use forebay_tests::{MIB, Server, noise, scratch};
use serde_json::Value;
use tempfile::TempDir;

use crate::programs::output_of;
use crate::proxy::Certificate;

/// A server with TLS, and a folder with a file `data` to send to it.
struct Site {
    server: Server,
    certificate: Certificate,
    dir: TempDir,
    data: Vec<u8>,
}

impl Site {
    fn new(len: usize, flags: &[&str]) -> Self {
        let (certificate, dir, data) = (Certificate::new(), scratch(), noise(1, len));
        fs::write(dir.path().join("data"), &data).unwrap();
        let tls = [
            "--tls-cert",
            &certificate.chain,
            "--tls-key",
            &certificate.key,
        ];
        let server = Server::with_times("drain_time=1h", &[&tls, flags].concat());
        Self {
            server,
            certificate,
            dir,
            data,
        }
    }

    fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.server.address)
    }

    #[track_caller]
    fn run(&self, program: &str, arguments: &[&str]) -> String {
        let mut command = Command::new(program);
        for name in ["CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"] {
            command.env(name, &self.certificate.chain);
        }
        output_of(command.args(arguments).current_dir(self.dir.path()))
    }

    fn run_script(&self, client: &str) -> Vec<Value> {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/clients/http2.cjs");
        serde_json::from_str(&self.run("node", &[script, client, &self.url("")])).unwrap()
    }

    #[track_caller]
    fn assert_stored(&self, count: usize) {
        let files = self.server.files();
        assert_eq!(files.len(), count, "{files:?}");
        for path in files {
            assert!(self.server.stored(&path.into()) == self.data);
        }
    }
}

#[test]
fn curl_uploads_alone_and_in_parallel_and_hears_a_refusal() {
    let site = Site::new(
        20 * MIB + 1,
        &["--http2", "prefer", "--max-file-size", "21MiB"],
    );
    let curl = |arguments: &[&str]| {
        let report = [
            "-sS",
            "-o",
            "reply",
            "-w",
            "%{http_version} %{http_code} %{num_connects}\n",
        ];
        site.run("curl", &[&report, arguments].concat())
    };
    assert_eq!(
        curl(&["-F", "file=@data", &site.url("/files/")]),
        "2 201 1\n"
    );
    curl(&[
        "-XPUT",
        "--data-binary",
        "@data",
        "-H",
        "Expect: 100-continue",
        &site.url("/files/a"),
    ]);
    assert_eq!(curl(&[&site.url("/files/a")]), "2 200 1\n");
    assert!(fs::read(site.dir.path().join("reply")).unwrap() == site.data);

    let parallel = curl(&[
        "-Z",
        "-XPUT",
        "--data-binary",
        "@data",
        &site.url("/files/[1-6]"),
    ]);
    let mut lines = Vec::from_iter(parallel.lines());
    lines.sort_unstable();
    assert_eq!(lines, [&["2 201 0"; 5][..], &["2 201 1"]].concat());

    fs::write(site.dir.path().join("large"), vec![0; 64 * MIB]).unwrap();
    assert_eq!(
        curl(&["-T", "large", &site.url("/files/large")]),
        "2 413 1\n"
    );
    assert!(
        fs::read_to_string(site.dir.path().join("reply"))
            .unwrap()
            .contains("--max-file-size")
    );
    site.assert_stored(8);
}

#[test]
fn java_clients_hear_the_refusal_of_a_large_put() {
    let site = Site::new(20 * MIB, &["--http2", "prefer", "--max-file-size", "1MiB"]);
    let import = "-importcert -noprompt -keystore trust -storepass password -file";
    site.run(
        "keytool",
        &Vec::from_iter(import.split(' ').chain([&*site.certificate.chain])),
    );
    let replies = site.run(
        "java",
        &[
            "-Djavax.net.ssl.trustStore=trust",
            "-Djavax.net.ssl.trustStorePassword=password",
            "-cp",
            "/usr/share/java/okhttp.jar:/usr/share/java/okio.jar",
            concat!(env!("CARGO_MANIFEST_DIR"), "/system/clients/Refused.java"),
            &site.url("/files/a"),
            "data",
        ],
    );
    let is_heard = |line: &&str| line.starts_with("HTTP_2 413 ") && line.contains("file_too_large");
    assert_eq!(replies.lines().filter(is_heard).count(), 2, "{replies}");
    site.assert_stored(0);
}

#[test]
fn h2load_uploads_on_many_streams() {
    let site = Site::new(300_000, &["--http2", "prefer", "--workers", "2"]);
    let report = site.run(
        "h2load",
        &["-n400", "-c4", "-m50", "-d", "data", &site.url("/files/")],
    );
    assert!(
        report.contains("protocol: h2") && report.contains("400 2xx"),
        "{report}"
    );
    site.assert_stored(400);

    // A busy connection is no flood.
    let server = Server::start(&["--log", "off"]);
    let report = site.run("h2load", &["-n30000", "-m100", &server.url("/healthz")]);
    assert!(report.contains("30000 2xx"), "{report}");
}

#[test]
fn node_uploads_on_one_session_beside_a_cancelled_stream() {
    let site = Site::new(12 * MIB + 1, &[]);
    assert_eq!(site.run_script("node").len(), 8);
    site.assert_stored(8);
}

#[test]
fn chromium_streams_a_body_from_fetch() {
    let site = Site::new(12 * MIB + 1, &["--http2", "prefer"]);
    site.run("curl", &["-fsS", "-T", "data", &site.url("/files/data")]);
    assert_eq!(
        site.run_script("chromium")[0]["files"][0]["path"],
        "streamed"
    );
    site.assert_stored(2);
}
