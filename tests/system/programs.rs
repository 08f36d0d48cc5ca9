//! Runs the outside programs that an operator would put around the server.

use std::net::{SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

use forebay_tests::binary;
use rustix::process::{Pid, Signal, kill_process_group};

/// The output of a program that must succeed.
#[track_caller]
pub(crate) fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}\n{stdout}\n{stderr}");
    stdout.into_owned()
}

/// Killed when it is dropped.
pub(crate) struct Background(pub(crate) Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The first `sh` block below the `heading` of docs/guides/managing-files.md.
pub(crate) fn storage_recipe(heading: &str) -> &'static str {
    let manual = include_str!("../../docs/guides/managing-files.md");
    let (_, section) = manual.split_once(&format!("# {heading}\n")).unwrap();
    let mut blocks = section.split("```");
    blocks.find_map(|block| block.strip_prefix("sh\n")).unwrap()
}

pub(crate) fn free_address() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap()
}

/// The blocks of a page of the manual that are marked as `language`.
pub(crate) fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = page.split("```").skip(1).step_by(2);
    blocks
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

/// Is killed with all that it has started.
pub(crate) struct Shell(pub(crate) Child);

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

/// A command of the manual, with the built programs in reach.
pub(crate) fn shell(script: &str, dir: &Path) -> Command {
    let programs = binary("forebay").parent().unwrap().display().to_string();
    let mut shell = Command::new("bash");
    shell
        .args(["-ec", script])
        .current_dir(dir)
        .process_group(0);
    shell.env(
        "PATH",
        format!("{programs}:{}", std::env::var("PATH").unwrap()),
    );
    shell
}
