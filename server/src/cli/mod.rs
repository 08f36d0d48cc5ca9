//! The command line: the subcommands, and `config` for where settings come from.

mod config;
mod health;
mod manual;
mod serve;
mod ticket;
mod verify;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use clap_complete::Shell;

const COMPLETIONS_HELP: &str = "\
Examples:
  source <(forebay completions bash)
  forebay completions fish > ~/.config/fish/completions/forebay.fish";

#[derive(Parser)]
#[command(name = "forebay", version, about)]
struct Cli {
    /// A TOML file whose keys are the flags of `forebay serve`
    #[arg(long, global = true, value_name = "FILE", display_order = 99)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Take uploads over HTTP and store them
    Serve(Box<serve::ServeFlags>),
    /// Make a ticket, with which a browser can upload for a while
    Ticket(Box<ticket::TicketFlags>),
    /// Check a store against its journal
    Verify(verify::VerifyFlags),
    /// Ask a running server whether it is healthy
    Health(health::HealthFlags),
    /// Print the manual page, as roff
    #[command(after_help = "Example:\n  forebay manual | man -l -")]
    Manual,
    /// Print a shell's completion script
    #[command(after_help = COMPLETIONS_HELP)]
    Completions {
        /// The shell that the script is for
        shell: Shell,
    },
}

fn cli() -> clap::Command {
    Cli::command().mut_subcommands(|command| match command.get_name() {
        "serve" => serve::help::arrange(command),
        _ => command,
    })
}

pub(crate) fn run() -> anyhow::Result<ExitCode> {
    let mut notices = Vec::new();
    let (matches, sources) = config::matches(cli(), &mut notices)?;
    let given = matches.subcommand().map_or(&matches, |(_, given)| given);
    let ended = match Cli::from_arg_matches(&matches)?.command {
        Command::Serve(flags) => serve::run(&flags, given, notices).map(|()| ExitCode::SUCCESS),
        Command::Ticket(flags) => ticket::run(&flags, notices).map(|()| ExitCode::SUCCESS),
        Command::Verify(flags) => verify::run(&flags),
        Command::Health(flags) => health::run(&flags).map(|()| ExitCode::SUCCESS),
        Command::Manual => manual::run(cli()).map(|()| ExitCode::SUCCESS),
        Command::Completions { shell } => print_completions(shell).map(|()| ExitCode::SUCCESS),
    };
    ended.map_err(|error| sources.explain(error))
}

fn print_completions(shell: Shell) -> anyhow::Result<()> {
    // The generator panics when a write fails, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli(), "forebay", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
