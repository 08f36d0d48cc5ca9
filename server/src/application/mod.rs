//! The calls to the application that a client waits for: may it do this, and what is it to be told?

mod approver;
mod caller;
mod replier;

use std::time::Duration;

use anyhow::Context;
use clap::Args;

pub(crate) use approver::{Approver, Question, Verdict};
pub(crate) use caller::Answer;
pub(crate) use replier::Replier;

use crate::outbound::Signer;
use crate::settings::{Secret, units};
use caller::Caller;

#[derive(Args)]
pub(crate) struct ApplicationFlags {
    /// Ask this URL about each request for files that has no valid token or ticket
    #[arg(long, value_name = "URL")]
    approve: Option<Secret>,
    /// POST the receipt of each form or raw upload to this URL, and give the client its answer
    #[arg(long, value_name = "URL")]
    reply_from: Option<Secret>,
    /// How long the application may take to answer either
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = units::positive_time)]
    application_timeout: Duration,
}

impl ApplicationFlags {
    pub(crate) fn has_calls(&self) -> bool {
        self.approve.is_some() || self.reply_from.is_some()
    }

    pub(crate) fn callers(
        &self,
        signer: &Signer,
        workers: usize,
    ) -> anyhow::Result<(Option<Approver>, Option<Replier>)> {
        let new = |url| Caller::new(url, signer.clone(), self.application_timeout, workers);
        let approver = self.approve.as_ref().map(new).transpose();
        let replier = self.reply_from.as_ref().map(new).transpose();
        Ok((
            approver.context("--approve cannot be used")?.map(Approver),
            replier.context("--reply-from cannot be used")?.map(Replier),
        ))
    }

    /// The banner's line. It leaves out the URLs, which may hold passwords.
    pub(crate) fn describe(&self) -> Option<(&'static str, String)> {
        let jobs = [
            (&self.approve, "approves requests"),
            (&self.reply_from, "answers uploads"),
        ];
        let jobs: Vec<_> = jobs
            .iter()
            .filter_map(|(url, job)| url.as_ref().and(Some(*job)))
            .collect();
        let time = humantime::format_duration(self.application_timeout);
        (!jobs.is_empty()).then(|| ("app", format!("{}, within {time}", jobs.join(" and "))))
    }
}
