//! `forebay verify`: says where a store differs from its journal, and what is no longer there.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use crate::observe::lines::Printable;

#[derive(Args)]
#[command(
    after_help = "It exits with 1 if anything differs. Files that have been moved away or added are listed, and are no fault."
)]
pub(crate) struct VerifyFlags {
    /// The store's folder
    #[arg(long, default_value = "./forebay-data")]
    dir: PathBuf,
}

pub(crate) fn run(flags: &VerifyFlags) -> anyhow::Result<ExitCode> {
    let found = forebay_engine::verify(&flags.dir)?;
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    for difference in &found.differences {
        writeln!(
            out,
            "differs: {}: {}",
            Printable(&difference.path),
            difference.detail
        )?;
    }
    for path in &found.absent {
        writeln!(out, "no longer there: files/{path}")?;
    }
    for path in &found.unlisted {
        writeln!(out, "not in the journal: files/{}", Printable(path))?;
    }
    let (differ, absent, unlisted) = (
        found.differences.len(),
        found.absent.len(),
        found.unlisted.len(),
    );
    writeln!(
        out,
        "{} events; {} files intact ({} by checksum), {differ} differences, {absent} no longer there, {unlisted} not in the journal",
        found.events, found.intact, found.checksummed
    )?;
    out.flush()?;
    Ok(if differ == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
