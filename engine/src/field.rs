//! A form's text field, as hooks, receipts and problems show it.

use serde::{Deserialize, Serialize};

/// A text field of a form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    pub(crate) name: String,
    pub(crate) value: String,
}

impl Field {
    /// The field's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The field's text, decoded from its charset.
    pub fn value(&self) -> &str {
        &self.value
    }
}
