//! The forebay upload server. It is written on the engine's public API alone.
//!
//! Imports point one way: cli → routes → access → application, follow → outbound, observe, and the rest.

mod access;
mod application;
mod blocking;
mod cli;
mod follow;
mod observe;
mod outbound;
mod problem;
mod routes;
mod settings;

use std::process::ExitCode;

fn main() -> ExitCode {
    cli::run().unwrap_or_else(|error| {
        observe::console::say(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}
