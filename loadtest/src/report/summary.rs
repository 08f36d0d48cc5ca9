//! A run's figures. Their names are the keys of `--json`, which programs rely on.

use serde::Serialize;

use super::causes::{Cause, Verification, causes};
use super::client_limit::ClientLimit;
use super::describe;
use super::interval::{Interval, intervals};
use super::load_settings::LoadSettings;
use super::ramp::Ramp;
use crate::figures::{Distribution, Figures};
use crate::judge::{Comparison, Finding, Requirement, has_unallowed_failures};
use crate::plan::Plan;
use crate::run::tally::Finished;

#[derive(Serialize)]
pub(crate) struct Summary {
    pub(super) url: String,
    pub(super) load: String,
    pub(super) load_details: String,
    load_settings: LoadSettings,
    pub(super) command: String,
    pub(super) started_at: String,
    pub(crate) interrupted: bool,
    /// Whether the exit status is 0.
    pub(crate) passed: bool,
    #[serde(flatten)]
    pub(super) figures: Figures,
    pub(super) reply_wait_ms: Option<Distribution>,
    pub(super) failures: Vec<Cause>,
    pub(super) verify: Option<Verification>,
    pub(super) requirements: Vec<Finding>,
    pub(super) comparison: Option<Comparison>,
    pub(super) client_cpu_seconds: f64,
    client_threads: usize,
    pub(super) client_limit: Option<ClientLimit>,
    pub(super) ramp: Option<Ramp>,
    pub(super) timeline: Vec<Interval>,
}

impl Summary {
    pub(crate) fn new(plan: &Plan, finished: &Finished, verify: Option<Verification>) -> Self {
        let tally = &finished.tally;
        let figures = finished.figures();
        let (load, load_details) = (
            describe::load(plan, &finished.load),
            describe::load_details(plan),
        );
        let load_settings = LoadSettings::new(plan, &finished.load);
        let baseline = plan.baseline.as_ref();
        let check = |requirement: &Requirement| {
            requirement.check(&figures, baseline.map(|before| &before.figures))
        };
        let requirements: Vec<Finding> = plan.args.require.iter().map(check).collect();
        // Nothing excuses a file that was accepted and then lost.
        let passed = !finished.interrupted
            && requirements.iter().all(|finding| finding.met)
            && !has_unallowed_failures(&figures, &requirements)
            && verify.as_ref().is_none_or(Verification::is_clean);
        Self {
            comparison: baseline.map(|before| {
                let same_load = before.has_load(&load_settings, &load, &load_details);
                Comparison::new(before, &figures, same_load)
            }),
            url: plan.target.shown(),
            load,
            load_details,
            load_settings,
            command: plan.command.clone(),
            started_at: humantime::format_rfc3339_seconds(finished.started_at).to_string(),
            interrupted: finished.interrupted,
            passed,
            figures,
            reply_wait_ms: Distribution::of(&tally.reply_wait_us),
            failures: causes(plan, &tally.failures),
            verify,
            requirements,
            client_cpu_seconds: finished.cpu.as_secs_f64(),
            client_threads: finished.load.threads,
            client_limit: ClientLimit::of(finished),
            ramp: None,
            timeline: intervals(&finished.timeline, tally.latency_us.max()),
        }
    }

    /// Those of uploads, then those of the check.
    pub(super) fn causes(&self) -> impl Iterator<Item = &Cause> {
        self.failures
            .iter()
            .chain(self.verify.iter().flat_map(|verify| &verify.failures))
    }

    pub(super) fn distributions(&self) -> impl Iterator<Item = (&'static str, &Distribution)> {
        let named = [
            ("Whole upload", &self.figures.latency_ms),
            ("Last byte to reply", &self.reply_wait_ms),
        ];
        named
            .into_iter()
            .filter_map(|(name, times)| Some((name, times.as_ref()?)))
    }

    /// What a reader should know before trusting the figures.
    pub(super) fn caveats(&self) -> impl Iterator<Item = &'static str> {
        let caveats = [
            self.interrupted
                .then_some("Interrupted: uploads in flight are not counted."),
            self.client_limit.map(ClientLimit::explanation),
        ];
        caveats.into_iter().flatten()
    }
}
