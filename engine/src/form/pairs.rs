//! Fields that come in a header and not in a body, under the same limits and charsets.

use super::{Error, Limits, PartHead, charset::Charsets};

pub(crate) fn decode_fields(
    pairs: Vec<(String, Vec<u8>)>,
    limits: &Limits,
) -> Result<Vec<(String, String)>, Error> {
    limits.check_parts(pairs.len())?;
    limits.check_fields_size(
        "names",
        pairs.iter().map(|(name, _)| name.len() as u64).sum(),
    )?;
    limits.check_fields_size(
        "values",
        pairs.iter().map(|(_, value)| value.len() as u64).sum(),
    )?;
    let charsets = Charsets::new(limits.default_charset);
    let decode = |(name, value): (String, Vec<u8>)| {
        let head = PartHead::for_field(name, charsets);
        limits.check_name(&head)?;
        limits.check_part_size(&head, value.len() as u64)?;
        Ok((head.name().to_owned(), charsets.owned_text(value)))
    };
    pairs.into_iter().map(decode).collect()
}
