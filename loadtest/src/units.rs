//! Sizes, times, rates and shares, as people write and read them.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use forebay_engine::programs;

/// Bounds that keep sums of sizes and of times far from overflow.
const MAX_SIZE: u64 = 1 << 50;
const MAX_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

fn parse_size(text: &str) -> Result<u64, String> {
    let size = programs::parse_size(text).filter(|&size| size <= MAX_SIZE);
    size.ok_or_else(|| format!("{text:?} is not a size up to 1PiB, such as 4096, 500KB or 2GiB"))
}

pub(crate) fn parse_positive_size(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        0 => Err("it must be at least one byte".into()),
        size => Ok(size),
    }
}

pub(crate) fn parse_time(text: &str) -> Result<Duration, String> {
    let time = programs::parse_time(text);
    time.filter(|time| !time.is_zero() && *time <= MAX_TIME)
        .ok_or("expected a time above zero and up to a year, such as 500ms, 30s or 5m".into())
}

pub(crate) fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text.trim_end_matches("/s").parse().ok();
    rate.filter(|rate| (1e-4..=1e9).contains(rate))
        .ok_or("expected uploads a second, such as 200 or 0.5".into())
}

/// Connections, or uploads a second.
pub(crate) fn parse_level(text: &str) -> Result<f64, String> {
    parse_rate(text).map_err(|_| "expected connections or, with --rate, uploads a second".into())
}

pub(crate) fn parse_share(text: &str) -> Result<f64, String> {
    let share = match text.strip_suffix('%') {
        Some(percent) => percent.parse().map(|percent: f64| percent / 100.0),
        None => text.parse(),
    };
    let share = share.ok().filter(|share| (0.0..=1.0).contains(share));
    share.ok_or("expected a share from 0% to 100%, or from 0 to 1".into())
}

/// Weighted ranges of sizes.
#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct SizeMix(Vec<(RangeInclusive<u64>, u64)>);

impl SizeMix {
    pub(crate) fn pick(&self, random: &mut fastrand::Rng) -> u64 {
        let mut ticket = random.u64(..self.0.iter().map(|(_, weight)| weight).sum::<u64>());
        for (sizes, weight) in &self.0 {
            if ticket < *weight {
                return random.u64(sizes.clone());
            }
            ticket -= weight;
        }
        unreachable!("the ticket is below the sum of the weights")
    }
}

impl FromStr for SizeMix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let entry = |entry: &str| {
            let (sizes, weight) = entry.split_once(':').unwrap_or((entry, "1"));
            let Ok(weight @ 1..) = weight.trim().parse::<u32>() else {
                return Err(format!(
                    "the weight {weight:?} is not a whole number above zero"
                ));
            };
            let (low, high) = sizes.split_once('-').unwrap_or((sizes, sizes));
            let range = parse_size(low)?..=parse_size(high)?;
            if range.is_empty() {
                return Err(format!("the range {sizes:?} ends below its start"));
            }
            Ok((range, weight.into()))
        };
        text.split(',')
            .map(entry)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl std::fmt::Display for SizeMix {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for (index, (sizes, weight)) in self.0.iter().enumerate() {
            let separator = if index == 0 { "" } else { " or " };
            write!(f, "{separator}{}", show_bytes(*sizes.start() as f64))?;
            if sizes.start() != sizes.end() {
                write!(f, " to {}", show_bytes(*sizes.end() as f64))?;
            }
            if *weight > 1 {
                write!(f, " (×{weight})")?;
            }
        }
        Ok(())
    }
}

/// Three significant digits or the whole number, without zeros after the point.
pub(crate) fn show_number(number: f64) -> String {
    let decimals = match number {
        100.0.. => return format!("{number:.0}"),
        10.0.. => 1,
        1.0.. => 2,
        _ => 3,
    };
    let text = format!("{number:.decimals$}");
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// The largest binary unit that `bytes` fills, and its size.
pub(crate) fn byte_unit(bytes: f64) -> (&'static str, f64) {
    let units = ["B", "KiB", "MiB", "GiB", "TiB"];
    let power = ((bytes.max(1.0).log2() / 10.0) as usize).min(units.len() - 1);
    (units[power], 1024f64.powi(power as i32))
}

pub(crate) fn show_bytes(bytes: f64) -> String {
    let (unit, size) = byte_unit(bytes);
    format!("{} {unit}", show_number(bytes / size))
}

pub(crate) fn show_ms(ms: f64) -> String {
    match ms {
        1000.0.. => format!("{} s", show_number(ms / 1000.0)),
        1.0.. => format!("{} ms", show_number(ms)),
        _ => format!("{:.0} µs", ms * 1000.0),
    }
}

/// A share above zero is never shown as none.
pub(crate) fn show_share(share: f64) -> String {
    match share > 0.0 && share < 1e-5 {
        true => "<0.001%".into(),
        false => show_number(share * 100.0) + "%",
    }
}

/// `change` is a share of the earlier value.
pub(crate) fn show_change(change: f64) -> String {
    match change.is_finite() {
        true => format!("{:+.1}%", change * 100.0),
        false => "from 0".into(),
    }
}

/// `1 file`, `2 files`.
pub(crate) fn show_count(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mix_follows_its_weights_and_ranges() {
        let mix: SizeMix = "1KiB:9, 1MB-2MB".parse().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let sizes = (0..10_000).map(|_| mix.pick(&mut random));
        let large: Vec<u64> = sizes.filter(|size| *size != 1024).collect();
        assert!((850..1150).contains(&large.len()));
        assert!(
            large
                .iter()
                .all(|size| (1_000_000..=2_000_000).contains(size))
        );
    }

    #[test]
    fn senseless_values_are_refused() {
        for mix in ["", "big", "2MB-1MB", "1MB:0", "1MB,", "-1", "9EiB", "2iB"] {
            assert!(mix.parse::<SizeMix>().is_err(), "{mix}");
        }
        assert!(parse_size("184467440737095516155").is_err());
        for text in ["NaN", "inf", "-1", "1e30", "soon"] {
            assert!(parse_time(text).is_err(), "{text}");
            assert!(parse_rate(text).is_err(), "{text}");
            assert!(parse_share(text).is_err(), "{text}");
        }
    }

    #[test]
    fn figures_keep_their_whole_digits() {
        assert_eq!(
            [0.0, 10.0, 99.99, 1200.0].map(show_number),
            ["0", "10", "100", "1200"]
        );
        assert_eq!(show_bytes(1536.0), "1.5 KiB");
        assert_eq!([0.25, 2500.0].map(show_ms), ["250 µs", "2.5 s"]);
    }
}
