//! Uploads as Apple's URLSession sends them, by curl: direct, and through the manual's nginx block.

use std::fs;
use std::process::Command;

use forebay_tests::{MIB, Server, noise, scratch};
use serde_json::Value;

use crate::programs::{free_address, output_of};
use crate::proxy::Nginx;

const WHOLE: [&str; 6] = [
    "-H",
    "Upload-Draft-Interop-Version: 6",
    "-H",
    "Upload-Complete: ?1",
    "-H",
    "Expect:",
];

#[test]
fn curl_resumes_from_the_104_in_both_versions_of_http() {
    let (server, dir, data) = (Server::start(&[]), scratch(), noise(1, 8 * MIB));
    for version in ["--http1.1", "--http2-prior-knowledge"] {
        let curl = || {
            let mut curl = Command::new("curl");
            curl.args(["-sS", version]).current_dir(dir.path());
            curl
        };
        let header = |text: &str, name: &str| {
            let mut lines = text.lines().filter_map(|line| line.split_once(": "));
            let found = lines.find(|(own, _)| own.eq_ignore_ascii_case(name));
            found.unwrap().1.to_owned()
        };
        fs::write(dir.path().join("body"), &data).unwrap();
        let slow = ["-D-", "--limit-rate", "1M", "--max-time", "2", "-T", "body"];
        let broken = curl()
            .args(WHOLE)
            .args(slow)
            .arg(server.url("/files/a.mov"))
            .output()
            .unwrap();
        assert!(!broken.status.success());
        let url = server.url(&header(
            &String::from_utf8_lossy(&broken.stdout),
            "location",
        ));

        let offset = header(
            &output_of(curl().args(&WHOLE[..2]).args(["-I", &url])),
            "upload-offset",
        );
        let rest = &data[offset.parse().unwrap()..];
        assert!(!rest.is_empty() && rest.len() < data.len());
        fs::write(dir.path().join("body"), rest).unwrap();
        let mut append = curl();
        append.args(WHOLE).args([
            "-XPATCH",
            "-T",
            "body",
            &url,
            "-H",
            &format!("Upload-Offset: {offset}"),
        ]);
        let receipt = output_of(append.args(["-H", "Content-Type: application/partial-upload"]));
        assert!(server.stored(&receipt.parse::<Value>().unwrap()["files"][0]) == data);
    }
}

#[test]
fn through_nginx_it_is_an_ordinary_upload() {
    let server = Server::start(&["--anonymous=create"]);
    let (dir, data) = (scratch(), noise(1, 8 * MIB));
    let front = free_address();
    let _nginx = Nginx::start(front, server.address, None);
    fs::write(dir.path().join("body"), &data).unwrap();
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--max-time", "30", "-T", "body"])
        .args(WHOLE)
        .current_dir(dir.path());
    let receipt = output_of(curl.arg(format!("http://{front}/uploads/files/a.mov")));
    assert!(server.stored(&receipt.parse::<Value>().unwrap()["files"][0]) == data);
}
