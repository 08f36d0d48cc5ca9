//! The earlier run that `--compare` names.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::figures::Figures;

/// What is optional here is missing from results that earlier releases wrote.
#[derive(Clone, Serialize, Deserialize)]
#[serde(expecting = "an object with the results of a run")]
pub(crate) struct Baseline {
    pub(crate) url: String,
    pub(crate) load: String,
    pub(crate) load_details: Option<String>,
    pub(crate) load_settings: Option<Map<String, Value>>,
    pub(crate) started_at: Option<String>,
    pub(crate) interrupted: bool,
    #[serde(flatten)]
    pub(crate) figures: Figures,
}

impl Baseline {
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let read = || match serde_json::from_reader(BufReader::new(File::open(path)?)) {
            Err(error) if !error.is_io() => {
                Err(error).context("it is not the output of forebay-load --json")
            }
            other => Ok(other?),
        };
        read().with_context(|| format!("can't read --compare {}", path.display()))
    }

    /// Whether its load is the one with these `settings`. A result that has none recorded its load
    /// only in words, so there it is judged by the `words` and `details` for people.
    pub(crate) fn has_load(&self, settings: &impl Serialize, words: &str, details: &str) -> bool {
        match &self.load_settings {
            Some(recorded) => agree(settings, recorded),
            None => {
                self.load == words && self.load_details.as_ref().is_none_or(|own| own == details)
            }
        }
    }
}

/// Whether each setting that an earlier result has recorded is the same in `settings`.
fn agree(settings: &impl Serialize, recorded: &Map<String, Value>) -> bool {
    // Through text, as `recorded` came, since reading a fraction may change its last bit.
    let own = serde_json::to_string(settings).and_then(|text| text.parse::<Value>());
    own.is_ok_and(|own| recorded.iter().all(|(key, value)| own[key] == *value))
}
