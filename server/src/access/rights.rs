//! The things that a client may be allowed to do.

use serde::{Deserialize, Serialize};

pub(crate) type Rights = enumflags2::BitFlags<Right>;

#[enumflags2::bitflags]
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Right {
    Create,
    Read,
    Replace,
    Delete,
    List,
    Monitor,
}

impl Right {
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

pub(super) fn in_words(rights: Rights) -> String {
    if rights.is_empty() {
        return "no rights".into();
    }
    Vec::from_iter(rights.iter().map(|right| right.to_string())).join(", ")
}
