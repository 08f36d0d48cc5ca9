//! `forebay verify`: says where a store differs from its journal, and what is no longer there.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use forebay_engine::{Difference, Finding};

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
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    let (mut differ, mut absent, mut unlisted) = (0_u64, 0_u64, 0_u64);
    let mut printed = Ok(());
    let found = forebay_engine::verify_each(&flags.dir, |finding| {
        let line = match finding {
            Finding::Difference(Difference { path, detail, .. }) => {
                differ += 1;
                writeln!(out, "differs: {}: {detail}", Printable(&path))
            }
            Finding::Absent(path) => {
                absent += 1;
                writeln!(out, "no longer there: files/{path}")
            }
            Finding::Unlisted(path) => {
                unlisted += 1;
                writeln!(out, "not in the journal: files/{}", Printable(&path))
            }
        };
        printed = line.and(std::mem::replace(&mut printed, Ok(())));
    })?;
    printed?;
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
