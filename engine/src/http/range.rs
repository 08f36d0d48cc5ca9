//! The `Range` of a download, and the `Content-Range` of an upload.

use std::ops::Range;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ByteRange {
    /// No usable range, or several: a server may answer those with the whole file.
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

pub(crate) fn select_range(header: &str, size: u64) -> ByteRange {
    let spec = header
        .split_once('=')
        .filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"));
    let Some((first, last)) = spec.and_then(|(_, spec)| spec.trim().split_once('-')) else {
        return ByteRange::Whole;
    };
    let range = match (number(first), number(last)) {
        // It can be satisfied, but no `Content-Range` could say so.
        (None, Some(1..)) if first.is_empty() && size == 0 => return ByteRange::Whole,
        (None, Some(len)) if first.is_empty() => size.saturating_sub(len)..size,
        (Some(first), None) if last.is_empty() => first..size,
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1).min(size),
        _ => return ByteRange::Whole,
    };
    if range.is_empty() {
        ByteRange::Unsatisfiable
    } else {
        ByteRange::Part(range)
    }
}

fn number(text: &str) -> Option<u64> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().unwrap_or(u64::MAX))
}

/// The length of the file, if a `Content-Range` covers all of it.
pub(crate) fn whole_len(range: &str) -> Option<u64> {
    let (last, len) = range.strip_prefix("bytes 0-")?.split_once('/')?;
    let len: u64 = len.parse().ok()?;
    (last.parse().ok() == Some(len.checked_sub(1)?)).then_some(len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_range_selects_its_bytes() {
        for (header, range) in [
            ("bytes=0-0", 0..1),
            ("Bytes=2-", 2..10),
            ("bytes=-3", 7..10),
            ("bytes=-30", 0..10),
            ("bytes=5-99999999999999999999", 5..10),
        ] {
            assert_eq!(select_range(header, 10), ByteRange::Part(range), "{header}");
        }
        for header in ["bytes=10-", "bytes=-0", "bytes=11-12"] {
            assert_eq!(
                select_range(header, 10),
                ByteRange::Unsatisfiable,
                "{header}"
            );
        }
        for header in [
            "bytes=3-2",
            "bytes=-",
            "bytes=0-1,3-4",
            "lines=0-1",
            "bytes=a-b",
        ] {
            assert_eq!(select_range(header, 10), ByteRange::Whole, "{header}");
        }
    }
}
