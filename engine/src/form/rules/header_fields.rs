//! Fields that come in a header and not in a body, under the same limits and charsets.

use super::charset::Charsets;
use crate::form::{Limits, PartHead};
use crate::multipart::Error;

pub(crate) fn check_fields(pairs: &[(&str, Vec<u8>)], limits: &Limits) -> Result<(), Error> {
    limits.check_parts(pairs.len())?;
    limits.check_fields_size(
        "names",
        pairs.iter().map(|(name, _)| name.len() as u64).sum(),
    )?;
    limits.check_fields_size(
        "values",
        pairs.iter().map(|(_, value)| value.len() as u64).sum(),
    )?;
    pairs.iter().try_for_each(|&(name, ref value)| {
        let head = PartHead::for_field(name.to_owned(), Charsets::new(limits.default_charset));
        limits.check_name(&head)?;
        limits.check_part_size(&head, value.len() as u64)
    })
}

/// For a value that is known to be text, in whatever charset.
pub(crate) fn decode_text(value: Vec<u8>, limits: &Limits) -> String {
    Charsets::new(limits.default_charset).owned_text(value)
}
