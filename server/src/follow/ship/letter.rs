//! An event that the shipper has set aside, as `state/ship-refused/` keeps it.

use std::time::SystemTime;

use forebay_engine::Receipt;
use serde::{Deserialize, Serialize};

use crate::follow::mirror::Unshipped;

/// The receipt as the bucket has it, and the time.
#[derive(Serialize, Deserialize)]
pub(crate) struct Letter {
    #[serde(flatten)]
    pub(crate) event: Receipt,
    pub(crate) unshipped: Vec<Unshipped>,
    set_aside_at: String,
}

impl Letter {
    pub(crate) fn new(event: Receipt, unshipped: Vec<Unshipped>) -> Self {
        Self {
            event,
            unshipped,
            set_aside_at: humantime::format_rfc3339_nanos(SystemTime::now()).to_string(),
        }
    }

    pub(crate) fn time(&self) -> SystemTime {
        humantime::parse_rfc3339(&self.set_aside_at).unwrap_or(SystemTime::UNIX_EPOCH)
    }
}
