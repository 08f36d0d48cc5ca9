//! An event that the shipper has set aside, as `state/ship-refused/` keeps it.

use std::time::SystemTime;

use forebay_engine::Receipt;
use serde::{Deserialize, Serialize};

use super::ledger::Unshipped;

/// The receipt as the bucket has it, and the time.
#[derive(Serialize, Deserialize)]
pub(in crate::follow) struct Letter {
    #[serde(flatten)]
    pub(in crate::follow) event: Receipt,
    pub(in crate::follow) unshipped: Vec<Unshipped>,
    set_aside_at: String,
}

impl Letter {
    pub(super) fn new(event: Receipt, unshipped: Vec<Unshipped>) -> Self {
        Self {
            event,
            unshipped,
            set_aside_at: humantime::format_rfc3339_nanos(SystemTime::now()).to_string(),
        }
    }

    pub(in crate::follow) fn time(&self) -> SystemTime {
        humantime::parse_rfc3339(&self.set_aside_at).unwrap_or(SystemTime::UNIX_EPOCH)
    }
}
