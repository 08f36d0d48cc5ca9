//! What a request's own headers say: its kind of form, its file's name, and fields that come in a
//! header, under the same limits and charsets as a body's.

use super::charset::Charsets;
use super::disposition::Disposition;
use super::head::PartHead;
use super::limits::Limits;
use crate::multipart::{ContentType, Error};

pub(crate) fn is_form_data(content_type: &[u8]) -> bool {
    ContentType::new(content_type).is("multipart/form-data")
}

/// The client's whole name for the file in a request's own `Content-Disposition`.
pub(crate) fn disposition_filename(
    header: &[u8],
    limits: &Limits,
) -> Result<Option<String>, Error> {
    let charsets = Charsets::new(limits.default_charset);
    let header = charsets.header(header);
    let mut disposition = Disposition::default();
    disposition.add(&header)?;
    Ok(disposition.filename(&charsets))
}

pub(crate) fn check_fields(pairs: &[(&str, Vec<u8>)], limits: &Limits) -> Result<(), Error> {
    limits.check_parts(pairs.len())?;
    let names = pairs.iter().map(|(name, _)| name.len() as u64);
    limits.check_fields_size("names", names.sum())?;
    let values = pairs.iter().map(|(_, value)| value.len() as u64);
    limits.check_fields_size("values", values.sum())?;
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
