//! The forebay upload server. It is written on the engine's public API alone.
//!
//! Imports point one way: cli → routes → access, follow → observe, problem, settings.

mod access;
mod cli;
mod follow;
mod observe;
mod problem;
mod routes;
mod settings;

use std::process::ExitCode;

fn main() -> ExitCode {
    cli::run().unwrap_or_else(|error| {
        observe::console::to_stderr(&format!("forebay: {error:#}\n"));
        ExitCode::FAILURE
    })
}
