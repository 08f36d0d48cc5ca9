//! Real clients upload awkwardly named files.

use std::path::Path;
use std::process::Command;

use forebay_tests::{Server, noise, scratch};
use serde_json::{Value, json};
use tempfile::TempDir;

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/system/clients");

fn names() -> Vec<String> {
    let awkward = [
        "plain.txt",
        "say \"hi\"; a=b.txt",
        "100% + 5%2 & more.txt",
        "Bildschirmfoto 10.00\u{202f}AM 😀 日本語.png",
        "cafe\u{301}.txt",
        "line\nbreak.txt",
        "-rf",
        ".hidden",
        "<img src=x onerror=alert(1)>.html",
    ];
    awkward
        .map(String::from)
        .into_iter()
        .chain([format!("{}.jpeg", "é".repeat(125))])
        .collect()
}

fn contents(name: &str) -> Vec<u8> {
    [
        &noise(name.len() as u64, 700_000),
        name.as_bytes(),
        b"\r\n--",
    ]
    .concat()
}

fn files() -> TempDir {
    let folder = scratch();
    for name in names() {
        std::fs::write(folder.path().join(&name), contents(&name)).unwrap();
    }
    folder
}

/// The receipts that `command` prints.
fn receipts(command: &mut Command) -> Vec<Value> {
    let output = command.env("LC_ALL", "C.UTF-8").output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter()
        .map(Result::unwrap)
        .collect()
}

fn assert_stored(server: &Server, receipt: &Value, name: &str) {
    let file = &receipt["files"][0];
    assert_eq!(file["filename"], name, "{receipt}");
    assert!(
        server.get(file["url"].as_str().unwrap()).expect(200).body == contents(name),
        "{name}"
    );
}

/// Has `client` post each file, with a title, to the URL.
fn check(client: impl Fn(&str, &Path) -> Command) {
    check_names(names(), client);
}

fn check_names(names: Vec<String>, client: impl Fn(&str, &Path) -> Command) {
    let (server, folder) = (Server::start(&[]), files());
    for name in names {
        let receipt = &receipts(&mut client(
            &server.url("/files/"),
            &folder.path().join(&name),
        ))[0];
        assert_stored(&server, receipt, &name);
        assert_eq!(
            receipt["fields"],
            json!([{"name": "title", "value": "Größe ✓"}])
        );
    }
}

fn curl() -> Command {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--show-error", "--noproxy", "*"]);
    curl
}

fn script(program: &str, script: &str, url: &str, path: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .arg(format!("{SCRIPTS}/{script}"))
        .arg(url)
        .arg(path);
    command
}

#[test]
fn curl_forms() {
    check(|url, path| {
        let mut curl = curl();
        let quoted = path.to_str().unwrap().replace('"', "\\\"");
        curl.args([
            "-F",
            "title=Größe ✓",
            "-F",
            &format!("file=@\"{quoted}\""),
            url,
        ]);
        curl
    });
}

#[test]
fn curl_nested_and_encoded_parts() {
    let (server, folder) = (Server::start(&[]), files());
    let parts = [
        "-F",
        "both=@plain.txt,.hidden",
        "-F",
        "b=@plain.txt;encoder=base64",
        "-F",
        "q=@plain.txt;encoder=quoted-printable",
    ];
    let receipt = &receipts(
        curl()
            .current_dir(&folder)
            .args(parts)
            .arg(server.url("/files/")),
    )[0];
    for (index, (field, name)) in [
        ("both", "plain.txt"),
        ("both", ".hidden"),
        ("b", "plain.txt"),
        ("q", "plain.txt"),
    ]
    .into_iter()
    .enumerate()
    {
        let file = &receipt["files"][index];
        assert_eq!(
            (&file["field"], &file["filename"]),
            (&field.into(), &name.into())
        );
        assert!(server.stored(file) == contents(name), "{field}");
    }
}

#[test]
fn python_requests() {
    check(|url, path| script("python3", "upload.py", url, path));
}

#[test]
fn python_aiohttp() {
    // It refuses to send a line break.
    let names = names()
        .into_iter()
        .filter(|name| !name.contains('\n'))
        .collect();
    check_names(names, |url, path| {
        script("python3", "upload_aiohttp.py", url, path)
    });
}

#[test]
fn node_fetch() {
    check(|url, path| script("node", "upload.mjs", url, path));
}

#[test]
fn java_http_client() {
    let (server, folder) = (Server::start(&[]), files());
    let receipts = receipts(&mut script(
        "java",
        "Upload.java",
        &server.url("/files/"),
        folder.path(),
    ));
    for name in names() {
        let own: Vec<_> = receipts
            .iter()
            .filter(|receipt| receipt["files"][0]["filename"] == name)
            .collect();
        assert_eq!(own.len(), 2, "{name} is not twice in {receipts:?}");
        own.iter()
            .for_each(|receipt| assert_stored(&server, receipt, &name));
        assert_eq!(own[0]["fields"][0]["value"], "Größe ✓");
    }
}
