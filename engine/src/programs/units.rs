//! Sizes and times as flags take them: with a unit, or as plain bytes and seconds.

use std::time::Duration;

/// The bytes in `text`, such as `4096`, `500MB` or `1.5 GiB`, or `None` if it is not a size.
pub fn parse_size(text: &str) -> Option<u64> {
    // parse-size would read `2iB`, where a letter has been dropped, as 2 bytes.
    let lacks_prefix = text
        .split_once(['i', 'I'])
        .is_some_and(|(before, _)| !before.ends_with(|c: char| c.is_ascii_alphabetic()));
    // parse-size overflows when it rounds these digits up.
    let digits = text.replace(['.', '_', ' '], "");
    let overflows = digits
        .split_once(&u64::MAX.to_string())
        .is_some_and(|(_, rest)| rest.starts_with(['5', '6', '7', '8', '9']));
    if overflows || lacks_prefix {
        return None;
    }
    parse_size::parse_size(text.trim()).ok()
}

/// The time in `text`, such as `30`, `0.5` or `250ms`, or `None` if it is not a time.
pub fn parse_time(text: &str) -> Option<Duration> {
    match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        for (text, bytes) in [
            ("0", 0),
            (" 17 ", 17),
            ("17B", 17),
            ("500MB", 500_000_000),
            ("2GiB", 2 << 30),
            ("1.5 kib", 1536),
            ("1TiB", 1 << 40),
            ("2g", 2_000_000_000),
            ("4Mi", 4 << 20),
            ("0.5MB", 500_000),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_size(text), Some(bytes), "{text}");
        }
    }

    #[test]
    fn slips_and_overflows_are_refused() {
        for text in [
            "",
            "-1",
            "+5",
            ".5MB",
            "MB",
            "1XB",
            "2iB",
            "2 i",
            "2e3iB",
            "1,5MB",
            "1.2.3",
            ".",
            "99999999PiB",
            "184467440737095516155",
            "18_446_744_073_709_551_615.9",
        ] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }
}
