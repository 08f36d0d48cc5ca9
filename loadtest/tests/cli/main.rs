//! Drives the built binary against small servers on loopback.

// Helpers here fail their test by panicking, as the tests themselves do.
#![allow(clippy::unwrap_used)]

mod bodies;
mod comparing;
mod credentials;
mod failures;
mod fields;
mod http2;
mod http2_server;
mod pacing;
mod ramp;
mod requirements;
mod results;
mod server;
mod terminal;
mod tls;
mod tus;
mod verifying;

use std::process::Command;

use serde_json::Value;

struct Run {
    code: Option<i32>,
    stdout: String,
    stderr: String,
    json: Value,
}

/// `flags` are split at spaces; `more` are passed as they are.
fn command(url: &str, flags: &str, more: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_forebay-load"));
    command.arg(url).args(flags.split_whitespace()).args(more);
    command
}

impl From<std::process::Output> for Run {
    fn from(output: std::process::Output) -> Self {
        Self {
            code: output.status.code(),
            json: serde_json::from_slice(&output.stdout).unwrap_or_default(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

fn load_with(url: &str, flags: &str, more: &[&str]) -> Run {
    command(url, flags, more)
        .arg("--json")
        .output()
        .unwrap()
        .into()
}

fn load(url: &str, flags: &str) -> Run {
    load_with(url, flags, &[])
}

/// A run that prints text, which must fit a terminal.
#[track_caller]
fn load_as_text(url: &str, flags: &str, more: &[&str]) -> Run {
    let run = Run::from(command(url, flags, more).output().unwrap());
    assert_fits_a_terminal(&run.stdout);
    assert_fits_a_terminal(&run.stderr);
    run
}

/// A run that prints JSON, and the page that it wrote.
fn load_with_page(url: &str, flags: &str, more: &[&str]) -> (Run, String) {
    let page = tempfile::NamedTempFile::new().unwrap();
    let report = ["--report", page.path().to_str().unwrap()];
    let run = load_with(url, flags, &[more, &report].concat());
    (run, std::fs::read_to_string(page).unwrap())
}

#[track_caller]
fn assert_fits_a_terminal(text: &str) {
    assert!(
        text.lines().all(|line| line.chars().count() <= 80),
        "{text}"
    );
}

/// Wherever its lines are broken, and however its columns are padded.
#[track_caller]
fn assert_says(text: &str, words: &str) {
    let unbroken = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(unbroken.contains(words), "no {words:?} in:\n{text}");
}

impl Run {
    #[track_caller]
    fn assert_succeeded(&self, uploads: u64) {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        assert_eq!(self.json["succeeded"], uploads);
    }

    #[track_caller]
    fn assert_failed(&self, count: u64, cause: &str) {
        assert_eq!(self.code, Some(1), "{}{}", self.stdout, self.stderr);
        let failure = self.first_failure();
        assert_eq!(
            (&failure["cause"], &failure["count"]),
            (&cause.into(), &count.into())
        );
    }

    #[track_caller]
    fn assert_did_not_start(&self, message: &str) {
        assert_eq!(self.code, Some(2), "{}{}", self.stdout, self.stderr);
        assert_says(&self.stderr, message);
        assert_fits_a_terminal(&self.stderr);
    }

    fn first_failure(&self) -> &Value {
        self.json["failures"]
            .get(0)
            .unwrap_or(&self.json["verify"]["failures"][0])
    }
}
