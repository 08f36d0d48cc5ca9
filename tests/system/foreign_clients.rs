//! S3's tools, pointed at /files/, damage no file.

use std::fs;
use std::path::Path;
use std::process::Command;

use forebay_tests::{MIB, Server, eventually, noise, scratch};
use serde_json::{Map, Value};

use crate::programs::output_of;

const PRECIOUS: &[u8] = b"precious";

/// A program that knows only dummy credentials, and the server as its endpoint.
fn tool(program: &str, endpoint: &str, dir: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().current_dir(dir).env("HOME", dir);
    command
        .env("PATH", std::env::var_os("PATH").unwrap())
        .envs([
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
            ("AWS_DEFAULT_REGION", "eu-west-1"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_ENDPOINT_URL", endpoint),
            ("RCLONE_CONFIG_S3_TYPE", "s3"),
            ("RCLONE_CONFIG_S3_PROVIDER", "Other"),
            ("RCLONE_CONFIG_S3_ACCESS_KEY_ID", "dummy"),
            ("RCLONE_CONFIG_S3_SECRET_ACCESS_KEY", "dummy"),
            ("RCLONE_CONFIG_S3_ENDPOINT", endpoint),
            // Only so that a refusal is not waited out.
            ("AWS_MAX_ATTEMPTS", "1"),
            ("RCLONE_RETRIES", "1"),
            ("RCLONE_LOW_LEVEL_RETRIES", "1"),
        ]);
    command
}

fn with_two_files() -> Server {
    let server = Server::start(&[]);
    for path in ["a.txt", "box/b.txt"] {
        server.put(path, PRECIOUS).expect(201);
    }
    server
}

#[track_caller]
fn assert_whole(server: &Server, what: &str) {
    for path in ["a.txt", "box/b.txt"] {
        assert_eq!(server.stored(&path.into()), PRECIOUS, "{what}");
    }
    assert_eq!(server.journal().len(), 2, "{what}");
}

/// Runs each of `commands`, which must reach the server, with the endpoint at the given path.
fn run_each(program: &str, commands: &[(&str, &str)]) {
    let (server, dir) = (with_two_files(), scratch());
    fs::write(dir.path().join("large"), noise(1, 9 * MIB)).unwrap();
    for (base, words) in commands {
        let requests = || server.output().matches(" /files").count();
        let before = requests();
        let mut command = tool(program, &server.url(base), dir.path());
        let output = command.args(words.split(' ')).output().unwrap();
        eventually(&format!("the log showed {words}: {output:?}"), || {
            requests() > before
        });
        assert_whole(&server, words);
    }
}

#[test]
fn no_operation_of_s3_changes_a_file() {
    let server = with_two_files();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/system/clients/s3_commands.py");
    for (base, bucket, key) in [("/files", "box", "b.txt"), ("/files", "a.txt", "c")] {
        let (endpoint, dir) = (server.url(base), scratch());
        let statuses = output_of(
            tool("python3", &endpoint, dir.path()).args([script, &endpoint, bucket, key]),
        );
        let statuses: Map<String, Value> = serde_json::from_str(&statuses).unwrap();
        assert!(statuses.len() > 40, "{statuses:?}");
        assert!(
            statuses.values().all(|status| *status == 400),
            "{statuses:?}"
        );
        assert_whole(&server, bucket);
    }
}

#[test]
fn nor_does_the_aws_cli() {
    run_each(
        "aws",
        &[
            ("", "s3 mv s3://files/a.txt s3://files/box/b.txt"),
            ("", "s3 cp large s3://files/a.txt"),
            (
                "",
                "s3api put-object-acl --bucket files --key a.txt --acl private",
            ),
            ("/files", "s3 mb s3://a.txt --no-sign-request"),
        ],
    );
}

#[test]
fn nor_does_rclone() {
    run_each(
        "rclone",
        &[
            ("", "touch s3:files/a.txt"),
            ("", "settier GLACIER s3:files/a.txt"),
            (
                "/files",
                "moveto s3:box/b.txt s3:box/c.txt --s3-no-check-bucket",
            ),
            (
                "/files",
                "copyto large s3:box/b.txt --s3-upload-cutoff 5M --s3-no-check-bucket",
            ),
            ("/files", "mkdir s3:a.txt"),
            ("/files", "rmdir s3:a.txt"),
            ("/files", "purge s3:box"),
        ],
    );
}

#[test]
fn under_tls_the_aws_clis_framing_is_not_stored() {
    let dir = scratch();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let [certificate, key] =
        ["cert.pem", "key.pem"].map(|name| dir.path().join(name).display().to_string());
    fs::write(&certificate, made.cert.pem()).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let server = Server::start(&["--tls-cert", &certificate, "--tls-key", &key]);
    let mut aws = tool("aws", &format!("https://{}", server.address), dir.path());
    aws.args([
        "s3",
        "cp",
        "cert.pem",
        "s3://files/a",
        "--ca-bundle",
        &certificate,
    ]);
    assert!(!aws.output().unwrap().status.success());
    eventually("the log named the flag", || {
        server.output().contains("--s3-listen")
    });
    server.assert_untouched();
}
