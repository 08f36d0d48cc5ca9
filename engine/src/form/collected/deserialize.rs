//! Fills a user's type from a form through serde: the form is a map from names to lists of parts.
//!
//! Serde can carry only plain data, so an [`Entry`] crosses from the deserializer to its visitor
//! in a thread-local slot, which is full for the length of that one call. No input can forge one.

use std::{cell::Cell, collections::HashMap, fmt, iter, ptr, str::FromStr};

use bytes::{Buf, Bytes};
use serde::de::{
    self, Deserialize, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor,
    value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer},
};

use super::entry::Entry;
use crate::multipart::{ContentType, Error, ErrorKind, quoted};

const ENTRY_MARKER: &str = "$forebay::Entry";

thread_local! {
    static HANDED_OVER: Cell<Option<Entry>> = const { Cell::new(None) };
}

pub(super) fn from_entries<T: DeserializeOwned>(entries: &[Entry]) -> Result<T, Error> {
    let mut places = HashMap::new();
    let mut groups: Vec<Vec<&Entry>> = Vec::new();
    for entry in entries {
        let location = *places.entry(entry.name()).or_insert(groups.len());
        groups.resize_with(groups.len().max(location + 1), Vec::new);
        groups[location].push(entry);
    }
    let (loads, current) = (LoadedFiles::default(), Cell::new(None));
    // An error belongs to the name that was last asked for, unless the names have run out.
    let mut groups = groups.iter();
    let fields = iter::from_fn(|| {
        let group = groups.next();
        current.set(group.map(|group| group[0].name()));
        Some((current.get()?, Entries::new(group?, &loads)))
    });
    let filled = T::deserialize(MapAccessDeserializer::new(MapDeserializer::new(fields)));
    filled.map_err(|fault| match (fault, current.get().map(quoted)) {
        (FillError::Unreadable(error), _) => error,
        (fault, Some(name)) => {
            ErrorKind::InvalidForm.error(format!("the field {name} is not valid: {fault}"))
        }
        (fault, None) => ErrorKind::InvalidForm.error(fault.to_string()),
    })
}

/// Takes a part of a [`Form`](crate::form::Form) as it is. Any other deserializer fails.
impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct(ENTRY_MARKER, EntryVisitor)
    }
}

struct EntryVisitor;

impl Visitor<'_> for EntryVisitor {
    type Value = Entry;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a part of a form")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Entry, E> {
        HANDED_OVER
            .take()
            .ok_or_else(|| E::invalid_type(de::Unexpected::Unit, &self))
    }
}

#[derive(Debug, thiserror::Error)]
enum FillError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Unreadable(Error),
    /// A file has no first byte. `FileItems` turns this into the end of its sequence.
    #[error("it is empty")]
    NoBytes,
}

impl de::Error for FillError {
    /// Serde's messages quote the client's text whole and raw.
    fn custom<T: fmt::Display>(message: T) -> Self {
        const SHOWN_CHARS: usize = 300;
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        Self::Invalid(
            message
                .to_string()
                .chars()
                .take(SHOWN_CHARS)
                .map(printable)
                .collect(),
        )
    }

    fn missing_field(name: &'static str) -> Self {
        Self::Invalid(format!("the form has no field {}", quoted(name)))
    }
}

fn invalid(message: impl fmt::Display) -> FillError {
    de::Error::custom(message)
}

/// The bytes of the files that have been loaded, and the last of them, which may be read again.
#[derive(Default)]
struct LoadedFiles<'a> {
    total: Cell<u64>,
    last: Cell<Option<&'a Entry>>,
}

#[derive(Clone, Copy)]
struct Entries<'a, 's> {
    /// The parts that share one name; never none.
    all: &'a [&'a Entry],
    loads: &'a LoadedFiles<'a>,
    /// If it is the first item of a file's sequence: where the rest goes, should that be of bytes.
    rest: Option<&'s Cell<Option<Bytes>>>,
}

impl<'a> Entries<'a, '_> {
    fn new(all: &'a [&'a Entry], loads: &'a LoadedFiles<'a>) -> Self {
        Self {
            all,
            loads,
            rest: None,
        }
    }

    fn only(self) -> Result<&'a Entry, FillError> {
        match self.all {
            [entry] => Ok(entry),
            all => Err(invalid(format_args!("it was sent {} times", all.len()))),
        }
    }

    /// The only one, counted as loaded.
    fn to_load(self) -> Result<&'a Entry, FillError> {
        let (entry, LoadedFiles { total, last }) = (self.only()?, self.loads);
        if entry.is_file()
            && !last
                .replace(Some(entry))
                .is_some_and(|last| ptr::eq(last, entry))
        {
            total.set(total.get().saturating_add(entry.size()));
        }
        entry
            .load_limit
            .check(entry, total.get())
            .map_err(FillError::Unreadable)?;
        Ok(entry)
    }

    fn text(self) -> Result<std::borrow::Cow<'a, str>, FillError> {
        self.to_load()?.text().map_err(FillError::Unreadable)
    }

    fn bytes(self) -> Result<Bytes, FillError> {
        self.to_load()?.bytes().map_err(FillError::Unreadable)
    }

    fn parse<T: FromStr<Err: fmt::Display>>(self) -> Result<T, FillError> {
        self.text()?.trim().parse().map_err(invalid)
    }

    fn json(self) -> Result<serde_json::Value, FillError> {
        serde_json::from_str(&self.text()?)
            .map_err(|cause| invalid(format_args!("bad JSON: {cause}")))
    }

    fn is_labelled_json(self) -> bool {
        let json = |label: &str| ContentType::new(label.as_bytes()).ends_with("json");
        matches!(self.all, [entry] if entry.content_type().is_some_and(json))
    }

    /// Whether this is a list in JSON, rather than a list of one part that happens to be JSON.
    fn is_json_array(self) -> Result<bool, FillError> {
        // A browser can label a part only by making it a Blob, which it then names "blob".
        let is_value = matches!(self.all[0].filename(), None | Some("blob"));
        Ok(is_value && self.is_labelled_json() && self.text()?.trim_start().starts_with('['))
    }
}

impl IntoDeserializer<'_, FillError> for Entries<'_, '_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Files as a sequence. Only its first item shows whether that is one of parts, or of bytes.
struct FileItems<'a, 's> {
    entries: Entries<'a, 's>,
    next: usize,
    bytes: Bytes,
}

impl<'de> de::SeqAccess<'de> for FileItems<'_, '_> {
    type Error = FillError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, FillError> {
        if let Ok(byte) = self.bytes.try_get_u8() {
            return seed.deserialize(byte.into_deserializer()).map(Some);
        }
        let Some(all) = self.entries.all.get(self.next..=self.next) else {
            return Ok(None);
        };
        self.next += 1;
        let rest = Cell::new(None);
        let item = seed.deserialize(Entries {
            all,
            loads: self.entries.loads,
            rest: Some(&rest),
        });
        match (item, rest.take()) {
            (Err(FillError::NoBytes), _) => self.entries.only().map(|_| None),
            (item, None) => item.map(Some),
            (item, Some(bytes)) => {
                self.bytes = bytes;
                self.entries.only().and(item.map(Some))
            }
        }
    }
}

macro_rules! parse_numbers {
    ($($method:ident $visit:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
            visitor.$visit(self.parse()?)
        }
    )*};
}

/// Defines methods of `Deserializer` as other ones, dropping the hints that they take.
macro_rules! same_as {
    ($($method:ident($($hint:ty),*) => $target:ident,)*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $hint,)* visitor: V) -> Result<V::Value, FillError> {
            self.$target(visitor)
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for Entries<'_, '_> {
    type Error = FillError;

    parse_numbers! {
        deserialize_i8 visit_i8 deserialize_i16 visit_i16 deserialize_i32 visit_i32
        deserialize_i64 visit_i64 deserialize_i128 visit_i128
        deserialize_u16 visit_u16 deserialize_u32 visit_u32
        deserialize_u64 visit_u64 deserialize_u128 visit_u128
        deserialize_f32 visit_f32 deserialize_f64 visit_f64
    }

    same_as! {
        deserialize_char() => deserialize_string,
        deserialize_str() => deserialize_string,
        deserialize_identifier() => deserialize_string,
        deserialize_bytes() => deserialize_byte_buf,
        deserialize_unit() => deserialize_ignored_any,
        deserialize_unit_struct(&'static str) => deserialize_ignored_any,
        deserialize_tuple(usize) => deserialize_seq,
        deserialize_tuple_struct(&'static str, usize) => deserialize_seq,
        deserialize_struct(&'static str, Names) => deserialize_map,
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        if self.all.len() > 1 {
            self.deserialize_seq(visitor)
        } else if self.is_labelled_json() {
            self.json()?.deserialize_any(visitor).map_err(invalid)
        } else {
            self.deserialize_string(visitor)
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        visitor.visit_unit()
    }

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        let Some(rest) = self.rest else {
            return visitor.visit_u8(self.parse()?);
        };
        let mut bytes = self.bytes()?;
        let first = bytes.try_get_u8().map_err(|_| FillError::NoBytes)?;
        rest.set(Some(bytes));
        visitor.visit_u8(first)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        match self.text()?.trim().to_ascii_lowercase().as_str() {
            "true" | "on" | "yes" | "1" => visitor.visit_bool(true),
            "false" | "off" | "no" | "0" => visitor.visit_bool(false),
            other => Err(invalid(format_args!(
                "{} is neither true nor false",
                quoted(other)
            ))),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        visitor.visit_string(self.text()?.into_owned())
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        visitor.visit_byte_buf(self.bytes()?.into())
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        match self.all {
            [entry] if !entry.is_file() && entry.size() == 0 => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, FillError> {
        if name != ENTRY_MARKER {
            return visitor.visit_newtype_struct(self);
        }
        HANDED_OVER.set(Some(self.only()?.clone()));
        let value = visitor.visit_unit();
        HANDED_OVER.set(None);
        value
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        if self.is_json_array()? {
            return self.json()?.deserialize_seq(visitor).map_err(invalid);
        }
        if !self.all.iter().any(|entry| entry.is_file()) {
            let each = self.all.chunks(1).map(|one| Entries::new(one, self.loads));
            return SeqDeserializer::new(each).deserialize_any(visitor);
        }
        let mut items = FileItems {
            entries: self,
            next: 0,
            bytes: Bytes::new(),
        };
        let value = visitor.visit_seq(&mut items)?;
        match items.next == self.all.len() && items.bytes.is_empty() {
            true => Ok(value),
            false => Err(invalid("it is too long")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FillError> {
        self.json()?.deserialize_map(visitor).map_err(invalid)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, FillError> {
        let text = self.text()?;
        if self.is_labelled_json() || text.starts_with('{') {
            return self
                .json()?
                .deserialize_enum(name, variants, visitor)
                .map_err(invalid);
        }
        visitor.visit_enum(text.into_deserializer())
    }
}
