//! A load tester for HTTP upload servers.
//!
//! `plan` checks what `cli` has read, `steps` takes its loads in turn, `run` makes the uploads of
//! one, `wire` sends their requests, `verify` reads files back, `judge` holds the figures against
//! requirements and an earlier run, and `report` shows them.

mod cli;
mod content;
mod failure;
mod figures;
mod judge;
mod load;
mod plan;
mod report;
mod run;
mod steps;
mod target;
mod units;
mod verify;
mod wire;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;

use crate::cli::command_line::CommandLine;
use crate::plan::Plan;

const FAILED: u8 = 1;
const COULD_NOT_RUN: u8 = 2;
const INTERRUPTED: u8 = 130;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let complaint = match CommandLine::parse() {
        Ok(command_line) => match load_test(command_line).await {
            Ok(status) => return status,
            Err(error) => format!("forebay-load: {error:#}"),
        },
        Err(error) if error.use_stderr() => error.to_string(),
        Err(help) => help.exit(),
    };
    // With nowhere to complain, the exit status still tells.
    let _ = io::stderr().write_all(report::wrapped(&complaint).as_bytes());
    COULD_NOT_RUN.into()
}

async fn load_test(command_line: CommandLine) -> anyhow::Result<ExitCode> {
    // Every thread and every remembered file refers to the plan until the process ends.
    let plan: &'static Plan = Box::leak(Box::new(Plan::new(command_line).await?));
    let args = &plan.args;
    let cannot_write = |path: &Path| format!("can't write --report {}", path.display());
    if let Some(path) = &args.report {
        // Better to learn of a bad path now than after an hour's run.
        File::create(path).with_context(|| cannot_write(path))?;
    }

    let summary = steps::run_steps(plan).await?;
    let output = match args.json {
        true => serde_json::to_string_pretty(&summary)? + "\n",
        false => report::text(&summary),
    };
    let printed = io::stdout().write_all(output.as_bytes());
    if let Some(path) = &args.report {
        std::fs::write(path, report::html(&summary)).with_context(|| cannot_write(path))?;
    }
    printed.context("can't print the results")?;
    Ok(match (summary.interrupted, summary.passed) {
        (true, _) => INTERRUPTED.into(),
        (false, false) => FAILED.into(),
        (false, true) => ExitCode::SUCCESS,
    })
}
