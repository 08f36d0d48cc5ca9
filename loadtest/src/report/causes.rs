//! The failures of uploads and of the check of their files, counted by cause.

use serde::Serialize;

use crate::failure::Failure;
use crate::plan::Plan;
use crate::run::tally::Failures;

#[derive(Clone, Serialize)]
pub(super) struct Cause {
    pub(super) cause: String,
    pub(super) count: u64,
    pub(super) example: String,
}

/// The commonest first.
pub(super) fn causes(plan: &Plan, failures: &Failures) -> Vec<Cause> {
    let cause = |(cause, (count, example)): (&String, &(u64, String))| Cause {
        cause: cause.clone(),
        count: *count,
        example: match &plan.credentials {
            Some(credentials) => credentials.redact(example),
            None => example.clone(),
        },
    };
    let mut causes: Vec<Cause> = failures.0.iter().map(cause).collect();
    causes.sort_by_key(|cause| std::cmp::Reverse(cause.count));
    causes
}

#[derive(Clone, Serialize)]
pub(crate) struct Verification {
    pub(super) files: u64,
    pub(super) intact: u64,
    pub(super) failures: Vec<Cause>,
}

impl Verification {
    pub(super) fn is_clean(&self) -> bool {
        self.intact == self.files
    }

    pub(crate) fn new(plan: &Plan, files: u64, faults: Vec<Failure>) -> Self {
        let mut failures = Failures::default();
        for fault in faults {
            failures.add(fault, 1);
        }
        Self {
            files,
            intact: files - failures.total(),
            failures: causes(plan, &failures),
        }
    }
}
