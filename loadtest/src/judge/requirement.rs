//! `--require`: a bound on one metric, or on its change since an earlier run.

use std::str::FromStr;

use serde::Serialize;

use super::Metric;
use super::metric::change;
use crate::figures::{Distribution, Figures};
use crate::units::{parse_positive_size, parse_rate, parse_share, parse_time};

const FORMS: &str = "\
Valid forms, quoted for the shell, and also with <= and >=:
  p99<250ms            latency: any percentile (p50, p99.9), mean or max
  throughput>100MiB/s  bytes a second
  uploads>200/s        uploads a second
  failures<5           a count
  failures<1%          a share
  p99<+10%             with --compare, a signed change in any of these,
  throughput>-5%       where the percentiles are p50, p90, p99 and p99.9";

/// Values this close are equal: 7 in 1000 is 0.7%, however each was rounded.
const ROUNDING: f64 = 1e-12;

#[derive(Debug, Clone)]
pub(crate) struct Requirement {
    text: String,
    pub(crate) metric: Metric,
    limit: Limit,
    /// Whether the limit itself will do.
    is_inclusive: bool,
}

#[derive(Debug, Clone, Copy)]
enum Limit {
    Value(f64),
    /// A share of the earlier run's value.
    Change(f64),
}

/// A requirement, held against a run.
#[derive(Clone, Serialize)]
pub(crate) struct Finding {
    pub(crate) requirement: String,
    pub(crate) metric: Metric,
    pub(crate) met: bool,
    pub(crate) measured: Option<f64>,
    /// Only for a relative requirement.
    pub(crate) change: Option<f64>,
    /// Why it could not be judged, and so is missed.
    pub(crate) unmeasured: Option<&'static str>,
}

/// A requirement on failures replaces the rule that there be none.
pub(crate) fn has_unallowed_failures(run: &Figures, findings: &[Finding]) -> bool {
    let is_allowance = |finding: &Finding| finding.metric.is_of_failures();
    run.failed > 0 && !findings.iter().any(is_allowance)
}

impl Requirement {
    pub(crate) fn is_relative(&self) -> bool {
        matches!(self.limit, Limit::Change(_))
    }

    pub(crate) fn check(&self, run: &Figures, before: Option<&Figures>) -> Finding {
        // A run without a success shows nothing, so it meets not even an allowance of failures.
        let of = |figures: &Figures| self.metric.of(figures).filter(|_| figures.succeeded > 0);
        let measured = of(run);
        let (value, limit) = match self.limit {
            Limit::Value(limit) => (measured, limit),
            Limit::Change(limit) => {
                let both = before.and_then(of).zip(measured);
                (both.map(|(before, after)| change(before, after)), limit)
            }
        };
        Finding {
            requirement: self.text.clone(),
            metric: self.metric,
            met: value.is_some_and(|value| self.is_within(value, limit)),
            measured,
            change: value.filter(|_| self.is_relative()),
            unmeasured: match (measured, value) {
                (None, _) => Some("no upload succeeded"),
                (_, None) => Some("no earlier upload succeeded"),
                _ => None,
            },
        }
    }

    fn is_within(&self, value: f64, limit: f64) -> bool {
        if (value - limit).abs() <= ROUNDING * limit.abs() {
            return self.is_inclusive;
        }
        (value < limit) == self.metric.is_worse_when_higher()
    }

    fn parse(text: &str) -> Result<Self, String> {
        let text: String = text.split_whitespace().collect();
        let (name, rest) = text.split_once(['<', '>']).ok_or("it has no < or >")?;
        let bound = rest.strip_prefix('=').unwrap_or(rest);
        let metric = parse_metric(name, bound).ok_or(format!("{name:?} is not measured"))?;
        let sign = if metric.is_worse_when_higher() {
            '<'
        } else {
            '>'
        };
        if !text[name.len()..].starts_with(sign) {
            return Err(format!("{name} takes {sign}"));
        }
        let limit =
            parse_limit(metric, bound).ok_or(format!("{bound:?} is not a limit for {name}"))?;
        let is_inclusive = rest.starts_with('=');
        match (metric, limit) {
            (Metric::Percentile(percent), Limit::Change(_))
                if !Distribution::PERCENTILES.contains(&percent) =>
            {
                Err(format!("an earlier run's JSON has no {name}"))
            }
            (_, Limit::Value(0.0)) if metric.is_of_failures() && !is_inclusive => {
                Err("no run could meet it; for no failures, write failures<=0".into())
            }
            _ => Ok(Self {
                text,
                metric,
                limit,
                is_inclusive,
            }),
        }
    }
}

impl FromStr for Requirement {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text).map_err(|why| format!("{why}\n\n{FORMS}"))
    }
}

fn parse_metric(name: &str, bound: &str) -> Option<Metric> {
    Some(match name {
        "throughput" => Metric::Throughput,
        "uploads" => Metric::UploadRate,
        "mean" => Metric::Mean,
        "max" => Metric::Max,
        "failures" if bound.ends_with('%') => Metric::FailureShare,
        "failures" => Metric::FailureCount,
        // Its key in the JSON.
        "p999" => Metric::Percentile(99.9),
        _ => {
            let percent = name.strip_prefix('p')?.parse().ok();
            Metric::Percentile(percent.filter(|percent| 0.0 < *percent && *percent <= 100.0)?)
        }
    })
}

/// Units are needed, since `p99<250` could mean seconds and `throughput>200` uploads.
fn parse_limit(metric: Metric, bound: &str) -> Option<Limit> {
    if bound.starts_with(['+', '-']) {
        let percent: f64 = bound.strip_suffix('%')?.parse().ok()?;
        return (percent.is_finite() && percent >= -100.0)
            .then_some(Limit::Change(percent / 100.0));
    }
    let has_unit = |text: &&str| text.ends_with(char::is_alphabetic);
    Some(Limit::Value(match metric {
        Metric::Throughput => {
            // The size parser would take Mb, which is megabits to most people, for megabytes.
            let size = Some(bound.trim_end_matches("/s")).filter(|size| size.ends_with('B'))?;
            parse_positive_size(size).ok()? as f64
        }
        Metric::UploadRate => parse_rate(bound.strip_suffix("/s")?).ok()?,
        Metric::Mean | Metric::Percentile(_) | Metric::Max => {
            parse_time(Some(bound).filter(has_unit)?)
                .ok()?
                .as_secs_f64()
                * 1000.0
        }
        Metric::FailureCount => bound.parse::<u64>().ok()? as f64,
        Metric::FailureShare => parse_share(bound).ok()?,
    }))
}
