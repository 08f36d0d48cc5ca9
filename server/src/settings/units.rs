//! The flags' parsers for sizes and times, with the words in which they refuse a value.

use std::time::Duration;

use forebay_engine::programs::{parse_size, parse_time};

pub(crate) fn size(text: &str) -> Result<u64, String> {
    parse_size(text).ok_or_else(|| "not a size; write it like 1048576, 500MB or 2GiB".into())
}

/// Exactly, in whichever unit takes the fewest digits.
pub(crate) fn show_size(bytes: u64) -> String {
    let units = [(1024_u64, "iB"), (1000, "B")]
        .into_iter()
        .flat_map(|(base, suffix)| {
            (1..)
                .zip(['K', 'M', 'G', 'T', 'P'])
                .map(move |(power, prefix)| (base.pow(power), prefix, suffix))
        });
    match units
        .filter(|(unit, ..)| bytes > 0 && bytes.is_multiple_of(*unit))
        .max()
    {
        Some((unit, prefix, suffix)) => format!("{}{prefix}{suffix}", bytes / unit),
        None => bytes.to_string(),
    }
}

/// The most bytes that an upload may have.
pub(crate) fn upload_size(text: &str) -> Result<u64, String> {
    Some(size(text)?).filter(|&size| size > 0).ok_or_else(|| {
        "0 would refuse every upload, and does not mean no limit; give a size, or leave the flag out".into()
    })
}

/// A size a second, with or without `/s`.
pub(crate) fn rate(text: &str) -> Result<u64, String> {
    size(text.trim().trim_end_matches("/s"))
}

pub(crate) fn memory_size(text: &str) -> Result<usize, String> {
    size(text).map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX))
}

pub(crate) fn time(text: &str) -> Result<Duration, String> {
    parse_time(text).ok_or_else(|| "not a time; write it like 30, 500ms, 30s or 2h".into())
}

pub(crate) fn positive_time(text: &str) -> Result<Duration, String> {
    Some(time(text)?)
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "it must be longer than 0".into())
}

/// Whether a time has the unit `M`, which is months, but is mostly meant as minutes.
pub(crate) fn has_capital_m(time: &str) -> bool {
    time.split(|c: char| !c.is_ascii_alphabetic())
        .any(|unit| unit == "M")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_shown_as_it_would_be_written() {
        for text in [
            "0", "1025", "1KB", "1536KiB", "500MB", "2GB", "2GiB", "1TiB", "2000PB",
        ] {
            assert_eq!(size(text).map(show_size).as_deref(), Ok(text));
        }
    }

    #[test]
    fn times_take_units_or_seconds() {
        for (text, millis) in [
            ("30", 30_000),
            ("0.5", 500),
            ("250ms", 250),
            ("2m", 120_000),
        ] {
            assert_eq!(time(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        assert!(time("-1").is_err() && time("soon").is_err() && positive_time("0").is_err());
    }
}
