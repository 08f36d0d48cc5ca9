//! Percent-encoding in paths and queries.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const ENCODED_IN_VALUE: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const ENCODED_IN_PATH: &AsciiSet = &ENCODED_IN_VALUE.remove(b'/');

/// `None` if the decoded bytes are not UTF-8.
pub(crate) fn decode_segment(segment: &str) -> Option<Cow<'_, str>> {
    percent_decode_str(segment).decode_utf8().ok()
}

pub(crate) fn encode_path(path: &str) -> impl Iterator<Item = &str> {
    utf8_percent_encode(path, ENCODED_IN_PATH)
}

pub(crate) fn encode_value(value: &str) -> impl Iterator<Item = &str> {
    utf8_percent_encode(value, ENCODED_IN_VALUE)
}
