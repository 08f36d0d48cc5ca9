//! `forebay completions`: a shell's completion script.

use std::io::Write;

use clap::{Args, Command};
use clap_complete::Shell;

const AFTER_HELP: &str = "\
Examples:
  source <(forebay completions bash)
  forebay completions fish > ~/.config/fish/completions/forebay.fish";

#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct CompletionsFlags {
    /// The shell that the script is for
    shell: Shell,
}

pub(crate) fn run(flags: &CompletionsFlags, mut cli: Command) -> anyhow::Result<()> {
    // The generator panics when a write fails, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(flags.shell, &mut cli, "forebay", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
