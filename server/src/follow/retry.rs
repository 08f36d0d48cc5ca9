//! When to try again, and when failures have lasted long enough to be the work's own fault.

use std::time::{Duration, Instant};

use forebay_engine::programs::TimeConstant;

static FIRST: TimeConstant = TimeConstant::new("retry_pause", Duration::from_millis(250));
static LONGEST: TimeConstant = TimeConstant::new("longest_retry_pause", Duration::from_secs(30));
/// A streak is long after 7 failures in this time, or after 3 in the next, since a timeout is slow.
static LONG: TimeConstant = TimeConstant::new("streak_time", Duration::from_secs(15));
static SLOW_LONG: TimeConstant = TimeConstant::new("slow_streak_time", Duration::from_secs(40));

/// The failures of one piece of work, since it last got any further.
#[derive(Default)]
pub(super) struct Streak {
    failures: u32,
    since: Option<Instant>,
    pause: Duration,
}

impl Streak {
    /// Counts a failure, and says whether the streak is long now.
    pub(super) fn add_failure(&mut self) -> bool {
        self.failures += 1;
        let lasted = self.since.get_or_insert_with(Instant::now).elapsed();
        (self.failures >= 7 && lasted >= LONG.get())
            || (self.failures >= 3 && lasted >= SLOW_LONG.get())
    }

    /// Each pause is twice as long as the last, up to a cap.
    pub(super) async fn pause(&mut self) {
        tokio::time::sleep(self.next()).await;
    }

    fn next(&mut self) -> Duration {
        self.pause = (self.pause * 2).max(FIRST.get()).min(LONGEST.get());
        self.pause
    }
}

/// When a piece of background work is due again, for work that no task waits on.
#[derive(Clone, Copy)]
pub(super) struct NextTry {
    since: Instant,
    pause: Duration,
}

impl NextTry {
    pub(super) fn after(pause: Duration) -> Self {
        let since = Instant::now();
        Self { since, pause }
    }

    pub(super) fn is_due(&self) -> bool {
        self.since.elapsed() >= self.pause
    }

    pub(super) fn put_off(&mut self, longest: Duration) {
        *self = Self::after(longest.min(self.pause * 2));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn pauses_double_and_stop_at_the_cap() {
        let mut streak = super::Streak::default();
        let millis = [(); 9].map(|()| streak.next().as_millis());
        assert_eq!(
            millis,
            [250, 500, 1000, 2000, 4000, 8000, 16000, 30000, 30000]
        );
    }
}
