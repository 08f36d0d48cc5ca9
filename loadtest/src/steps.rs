//! Runs and checks each load of a plan, until one does not hold. Without `--ramp` there is one.

use anyhow::bail;

use crate::plan::Plan;
use crate::report::{Progress, Summary, Verification, ramp_summary};
use crate::run::interruption::Interruption;
use crate::run::schedule::run;
use crate::run::tally::Finished;
use crate::units::show_count;
use crate::verify;

pub(crate) async fn run_steps(plan: &'static Plan) -> anyhow::Result<Summary> {
    let mut interruption = Interruption::listen()?;
    let mut held = Vec::new();
    let mut next_number = 0;
    for load in &plan.loads {
        let mut finished = run(plan, *load, next_number, &mut interruption).await?;
        next_number += finished.tally.ended();
        let verification = verified(plan, &mut finished, &mut interruption).await;
        let summary = Summary::new(plan, &finished, verification);
        if plan.args.ramp.is_none() {
            return Ok(summary);
        }
        if !summary.passed || held.len() + 1 == plan.loads.len() {
            return Ok(ramp_summary(&plan.loads, held, summary));
        }
        held.push(summary);
    }
    bail!("there is no load to run")
}

async fn verified(
    plan: &'static Plan,
    finished: &mut Finished,
    interruption: &mut Interruption,
) -> Option<Verification> {
    if finished.interrupted || !(plan.args.verify || plan.args.verify_dir.is_some()) {
        return None;
    }
    let files = std::mem::take(&mut finished.tally.to_verify);
    let count = files.len() as u64;
    let _status = Progress::announce(&format!("Verifying {}", show_count(count, "file")));
    tokio::select! {
        failures = verify::check(plan, files) => Some(Verification::new(plan, count, failures)),
        () = interruption.wait() => {
            finished.interrupted = true;
            None
        }
    }
}
