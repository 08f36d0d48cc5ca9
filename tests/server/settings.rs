//! Flags, the environment and the TOML file.

use std::fs;
use std::process::Command;

use forebay_tests::{Server, binary, scratch};
use tempfile::TempDir;

use crate::access::{BEARER, TOKEN, refusal};
use crate::subcommands::{flags_in, help_of_serve};
use crate::tickets::SECRET;

/// A server's command with `file` as its `--config`, run in `dir`.
fn configured(dir: &TempDir, file: impl AsRef<[u8]>, flags: &[&str]) -> Command {
    fs::write(dir.path().join("forebay.toml"), file).unwrap();
    let flags = [&["--config", "forebay.toml"], flags].concat();
    let mut command = Server::command(&[], &dir.path().join("store"), &flags);
    command.current_dir(dir.path());
    command
}

#[test]
fn a_flag_outranks_a_variable_and_that_a_key() {
    let file = "max-file-size = 3\ntoken-file = 'absent'\ndiscard = true\n";
    for (variable, flags, limit) in [
        (None, &[][..], "3 bytes"),
        (Some("4"), &[], "4 bytes"),
        (Some("4"), &["--max-file-size", "5"], "5 bytes"),
    ] {
        let dir = scratch();
        let mut command = configured(&dir, file, flags);
        command.envs([
            ("FOREBAY_TOKEN", TOKEN),
            ("FOREBAY_DISCARD", "0"),
            ("FOREBAY_TOKN", "x"),
        ]);
        command.envs(variable.map(|size| ("FOREBAY_MAX_FILE_SIZE", size)));
        let server = Server::spawn(command, &dir.path().join("store"));
        server
            .request("PUT /files/a", &[BEARER], b"too long")
            .problem(413, "file_too_large", &[limit]);
        assert_eq!(
            server.request("PUT /files/a", &[BEARER], b"x").json(201)["event"],
            "stored"
        );
        assert!(server.output().contains("FOREBAY_TOKN"));
    }
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let plain = "name_template = 'é/{name}' # note\nchecksum = ['md5', 'crc32c']\nsync = false\ntoken-file = 'token'\n";
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [plain.into(), windows.into_bytes(), utf16] {
        let dir = scratch();
        fs::write(dir.path().join("token"), format!("\u{feff}{TOKEN}\r\n")).unwrap();
        let server = Server::spawn(configured(&dir, file, &[]), &dir.path().join("store"));
        let receipt = server
            .request("POST /files/?filename=a", &[BEARER], b"x")
            .json(201);
        assert_eq!(receipt["files"][0]["path"], "é/a");
        assert_eq!(
            receipt["files"][0]["checksums"].as_object().unwrap().len(),
            2
        );
        assert!(server.output().contains("not synced"));
    }
}

#[test]
fn a_fault_is_named_with_its_source_and_without_a_secret() {
    let dir = scratch();
    for (file, mentions) in [
        (
            &b"max-size = 1"[..],
            &["forebay.toml", "unknown key \"max-size\""][..],
        ),
        (b"[limits]\nmax-files = 1", &["unknown key \"limits\""]),
        (
            b"max-file-size = 'big'",
            &["forebay.toml", "max-file-size", "'big'", "2GiB"],
        ),
        (b"anonymous = ['write']", &["anonymous", "write", "create"]),
        (b"workers = [1, 2]", &["workers", "one value"]),
        (b"inflate = 'maybe'", &["inflate", "maybe"]),
        (b"token = true", &["token", "boolean"]),
        (b"token = ''", &["--token is empty"]),
        (b"token = 'hidden words'", &["--token", "spaces"]),
        (b"token = 'hidden'\ntoken-file = 'a'", &["not both"]),
        (b"\ntoken = hidden", &["line 2, key token"]),
        (b"\n\ndir = 'caf\xe9'", &["line 3", "UTF-8"]),
        (b"cors-origin = 'app.example'", &["cors-origin", "https://"]),
        (b"public-url = 'https://a.example/?b'", &["public-url"]),
    ] {
        let said = refusal(configured(&dir, file, &[]));
        assert!(
            mentions.iter().all(|word| said.contains(word)) && !said.contains("hidden"),
            "{said}"
        );
    }
    let mut command = configured(&dir, "", &[]);
    command.env("FOREBAY_IDLE_TIMEOUT", "soon");
    assert!(refusal(command).contains("FOREBAY_IDLE_TIMEOUT: invalid value 'soon'"));
}

#[test]
fn the_other_subcommands_read_the_servers_file() {
    let dir = scratch();
    let file = format!("dir = 'store'\nticket-secret = '{SECRET}'\nmax-files = 3");
    let server = Server::spawn(configured(&dir, file, &[]), &dir.path().join("store"));
    let run = |subcommand| {
        let mut command = Command::new(binary("forebay"));
        command
            .arg(subcommand)
            .env("FOREBAY_CONFIG", "forebay.toml")
            .current_dir(dir.path());
        String::from_utf8(command.output().unwrap().stdout).unwrap()
    };
    server
        .put(&format!("a?token={}", run("ticket").trim()), b"x")
        .expect(201);
    assert!(run("verify").contains("1 files intact"));
}

#[test]
fn help_begins_with_the_few_flags_that_most_people_need() {
    let help = help_of_serve();
    let (_, groups) = help.split_once("Options:\n").unwrap();
    let flags = flags_in(groups.split("\n\n").next().unwrap());
    // A flag that has not been given a group lands here.
    assert_eq!(
        flags,
        [
            "dir",
            "listen",
            "token-file",
            "anonymous",
            "max-file-size",
            "config"
        ]
    );
}

#[test]
fn help_shows_no_secret() {
    let mut command = Command::new(binary("forebay"));
    command
        .args(["serve", "--help"])
        .envs([("FOREBAY_TOKEN", TOKEN), ("FOREBAY_TICKET_SECRET", SECRET)]);
    let help = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(help.contains("--ticket-secret") && !help.contains(TOKEN) && !help.contains(SECRET));
}
