//! Waits and intervals that a test may set.
//!
//! A test that depends on one sets it far longer than the test can take, or so short that it is soon
//! over, and then waits for a condition. `TEST_FOREBAY_TIMES=order_wait=1h,drain_time=10ms` sets two.

use std::sync::OnceLock;
use std::time::Duration;

const VARIABLE: &str = "TEST_FOREBAY_TIMES";

/// A duration that is fixed for the life of the process.
pub struct TimeConstant {
    name: &'static str,
    default: Duration,
    value: OnceLock<Duration>,
}

impl TimeConstant {
    /// It belongs in a `static`, so that the environment is read once.
    pub const fn new(name: &'static str, default: Duration) -> Self {
        Self {
            name,
            default,
            value: OnceLock::new(),
        }
    }

    /// The default, unless a test has set another.
    pub fn get(&self) -> Duration {
        *self.value.get_or_init(|| {
            let settings = std::env::var(VARIABLE).unwrap_or_default();
            find(self.name, &settings).unwrap_or(self.default)
        })
    }
}

fn find(name: &str, settings: &str) -> Option<Duration> {
    let mut pairs = settings.split(',').filter_map(|pair| pair.split_once('='));
    let (_, time) = pairs.find(|(own, _)| *own == name)?;
    humantime::parse_duration(time).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_constant_is_set_only_by_its_whole_name() {
        let settings = "order_wait=1h,wait=10ms";
        assert_eq!(find("wait", settings), Some(Duration::from_millis(10)));
        assert_eq!(find("order", settings), None);
    }
}
