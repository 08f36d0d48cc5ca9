//! The drive of tests/drive, whose write cache is lost at a power cut.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::Mutex;

/// Long enough for other requests to get somewhere during a flush.
const FLUSH_MICROS: &str = "300";

pub(crate) struct Drive {
    file: PathBuf,
    process: Mutex<(Child, BufReader<ChildStdout>)>,
}

impl Drive {
    /// Makes `file` the drive.
    pub(crate) fn start(file: &Path, mebibytes: u64) -> Self {
        std::fs::write(file, "").unwrap();
        let mut child = Command::new(forebay_tests::built("volatile-drive"))
            .arg(file)
            .args([&mebibytes.to_string(), FLUSH_MICROS])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut answers, mut first) =
            (BufReader::new(child.stdout.take().unwrap()), String::new());
        answers.read_line(&mut first).unwrap();
        assert_eq!(first, "ready\n");
        Self {
            file: file.to_owned(),
            process: Mutex::new((child, answers)),
        }
    }

    /// Gives the count of flushes.
    pub(crate) fn command(&self, line: &str) -> u64 {
        let (child, answers) = &mut *self.process.lock().unwrap();
        writeln!(child.stdin.as_ref().unwrap(), "{line}").unwrap();
        let mut answer = String::new();
        answers.read_line(&mut answer).unwrap();
        answer.trim_end().parse().unwrap()
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        let _ = Command::new("umount")
            .arg("--lazy")
            .arg(&self.file)
            .status();
        if let Ok((child, _)) = self.process.get_mut() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
