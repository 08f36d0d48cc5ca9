//! The things that a client may be allowed to do.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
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
    /// In the order of the variants.
    pub(crate) const NAMED: &[(&str, Self)] = &[
        ("create", Self::Create),
        ("read", Self::Read),
        ("replace", Self::Replace),
        ("delete", Self::Delete),
        ("list", Self::List),
        ("monitor", Self::Monitor),
    ];

    pub(super) fn writes(self) -> bool {
        matches!(self, Self::Create | Self::Replace | Self::Delete)
    }
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMED[*self as usize].0)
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
        let all = Right::NAMED.iter().map(|&(_, right)| right);
        all.filter(move |&right| self.has(right))
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.each().map(|right| right.to_string()).collect();
        match names.join(", ").as_str() {
            "" => f.write_str("no rights"),
            list => f.write_str(list),
        }
    }
}
