//! The forebay upload server. It is written on the engine's public API alone.

mod flags;
mod log;
mod metrics;
mod routes;
mod serve;
mod units;
mod verify;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "forebay", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Take uploads over HTTP and store them
    Serve(Box<flags::Flags>),
    /// Check a store against its journal
    Verify(verify::Flags),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Serve(flags) => serve::run(*flags).map(|()| ExitCode::SUCCESS),
        Command::Verify(flags) => verify::run(&flags),
    };
    result.unwrap_or_else(|error| {
        let _ = writeln!(std::io::stderr(), "forebay: {error:#}");
        ExitCode::FAILURE
    })
}
