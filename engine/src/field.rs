//! A form's text field, as hooks, receipts and problems show it, and which fields are secrets.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize, Serializer};

/// What the names of secret fields contain, unless [`Builder::secret_fields`](crate::Builder::secret_fields)
/// says otherwise: passwords, keys, and the CSRF tokens of the common web frameworks.
pub const SECRET_FIELDS: &str = "password,passwd,passphrase,pwd,secret,token,apikey,api_key,api-key,private_key,csrf,xsrf,_wpnonce,form_key";

/// A text field of a form, or an item of a resumable upload's metadata.
#[derive(Clone, PartialEq, Eq, Deserialize)]
pub struct Field {
    pub(crate) name: String,
    pub(crate) value: String,
    encoding: Option<Encoding>,
    #[serde(default)]
    withheld: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    Base64,
}

/// A field as it leaves the process.
#[derive(Debug, Serialize)]
struct Shown<'a> {
    name: &'a str,
    value: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<Encoding>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    withheld: bool,
}

impl Field {
    pub(crate) fn new(name: String, value: String) -> Self {
        Self {
            name,
            value,
            encoding: None,
            withheld: false,
        }
    }

    /// Keeps `bytes` that are no text in base64.
    pub(crate) fn of_bytes(name: String, bytes: Vec<u8>) -> Self {
        let is_binary = |c: char| c.is_ascii_control() && !c.is_ascii_whitespace();
        match str::from_utf8(&bytes) {
            Ok(text) if !text.contains(is_binary) => Self::new(name, text.to_owned()),
            _ => Self {
                encoding: Some(Encoding::Base64),
                ..Self::new(name, BASE64_STANDARD.encode(bytes))
            },
        }
    }

    /// The field's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The field's text, decoded from its charset. A secret's is empty once it is read from the journal.
    pub fn value(&self) -> &str {
        &self.value
    }

    /// Whether it was no text, so that [`value`](Self::value) has it in base64.
    pub fn is_base64(&self) -> bool {
        self.encoding.is_some()
    }

    /// Whether it is a [secret](crate::Builder::secret_fields), whose value is left out of its JSON.
    pub fn is_withheld(&self) -> bool {
        self.withheld
    }

    /// The same field, with its value in its JSON even if it is a secret.
    pub fn revealed(&self) -> Self {
        Self {
            withheld: false,
            ..self.clone()
        }
    }

    fn shown(&self) -> Shown<'_> {
        Shown {
            name: &self.name,
            value: if self.withheld { "" } else { &self.value },
            encoding: self.encoding,
            withheld: self.withheld,
        }
    }
}

impl Serialize for Field {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.shown().serialize(serializer)
    }
}

impl std::fmt::Debug for Field {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.shown().fmt(f)
    }
}

/// The words that make a field a secret, in lower case.
#[derive(Clone, Debug)]
pub(crate) struct SecretFields(Vec<String>);

impl SecretFields {
    pub(crate) fn new(words: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let words = words
            .into_iter()
            .map(|word| word.as_ref().trim().to_lowercase());
        Self(words.filter(|word| !word.is_empty()).collect())
    }

    pub(crate) fn mark(&self, field: &mut Field) {
        let name = field.name.to_lowercase();
        field.withheld = self.0.iter().any(|word| name.contains(word));
    }
}
