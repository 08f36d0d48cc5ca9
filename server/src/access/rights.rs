//! The things that a client may be allowed to do.

use std::fmt;

use clap::ValueEnum;
use clap::builder::EnumValueParser;
use serde::{Deserialize, Serialize};

use crate::settings::lists::Trimmed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Right {
    Create,
    Read,
    Replace,
    Delete,
    List,
    Monitor,
}

impl Right {
    pub(crate) fn parser() -> Trimmed<EnumValueParser<Self>> {
        Trimmed(EnumValueParser::new())
    }

    pub(super) fn writes(self) -> bool {
        matches!(self, Self::Create | Self::Replace | Self::Delete)
    }
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Create => "create",
            Self::Read => "read",
            Self::Replace => "replace",
            Self::Delete => "delete",
            Self::List => "list",
            Self::Monitor => "monitor",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rights(u8);

impl Rights {
    pub(crate) const ALL: Self = Self(0b11_1111);

    pub(crate) fn of(rights: &[Right]) -> Self {
        Self(rights.iter().fold(0, |set, &right| set | 1 << right as u8))
    }

    pub(crate) fn has(self, right: Right) -> bool {
        self.0 & 1 << right as u8 != 0
    }

    pub(crate) fn each(self) -> impl Iterator<Item = Right> {
        let all = Right::value_variants().iter().copied();
        all.filter(move |&right| self.has(right))
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self
            .each()
            .map(|right| right.to_string())
            .collect::<Vec<_>>()
            .join(", ")
            .as_str()
        {
            "" => f.write_str("no rights"),
            list => f.write_str(list),
        }
    }
}
