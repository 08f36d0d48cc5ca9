//! Sizes and times as flags take them: with a unit, or as plain bytes and seconds.

use std::time::Duration;

pub(crate) fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(
        text.find(|c: char| c.is_ascii_alphabetic())
            .unwrap_or(text.len()),
    );
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (base, prefix): (u128, _) = unit
        .strip_suffix('i')
        .filter(|prefix| !prefix.is_empty())
        .map_or((1000, unit), |prefix| (1024, prefix));
    let power = ["", "k", "m", "g", "t", "p"]
        .iter()
        .position(|known| *known == prefix);
    let (whole, fraction) = number.trim().split_once('.').unwrap_or((number.trim(), ""));
    let bytes = power
        .zip(format!("{whole}{fraction}").parse::<u128>().ok())
        .and_then(|(power, digits)| {
            let scaled = digits.checked_mul(base.pow(power as u32))?;
            u64::try_from(scaled / 10_u128.checked_pow(fraction.len() as u32)?).ok()
        });
    bytes.ok_or_else(|| "not a size; write it like 1048576, 500MB or 2GiB".into())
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
    let time = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.ok_or_else(|| "not a time; write it like 30, 500ms, 30s or 2h".into())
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
    fn sizes_take_decimal_and_binary_units() {
        for (text, bytes) in [
            ("0", 0),
            ("17", 17),
            ("17B", 17),
            ("500MB", 500_000_000),
            ("2GiB", 2 << 30),
            ("1.5 kib", 1536),
            ("1TiB", 1 << 40),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in [
            "",
            "-1",
            "MB",
            "1XB",
            "1,5MB",
            "1.2.3",
            "1iB",
            "99999999PiB",
        ] {
            assert!(size(text).is_err(), "{text}");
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
