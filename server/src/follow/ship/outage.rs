//! When to try again, and when a failure has lasted long enough to be suspected of being its own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use forebay_engine::TimeConstant;
use tokio::sync::{Mutex, Notify};

use crate::follow::retry::Backoff;

/// This many failures with no success between them are taken for an outage.
const OUTAGE_FAILURES: u64 = 16;
/// In an outage all retries together come this seldom, since each reads its file again.
static OUTAGE_PAUSE: TimeConstant = TimeConstant::new("outage_pause", Duration::from_millis(250));
/// A streak is long with either so many failures over so much time.
static LONG_STREAKS: [(u32, TimeConstant); 2] = [
    (7, TimeConstant::new("streak_time", Duration::from_secs(15))),
    (
        3,
        TimeConstant::new("slow_streak_time", Duration::from_secs(40)),
    ),
];

#[derive(Default)]
pub(crate) struct Pacing {
    failures_in_a_row: AtomicU64,
    /// How many writes the bucket has taken.
    writes: AtomicU64,
    turn: Mutex<()>,
    recovered: Notify,
}

impl Pacing {
    pub(crate) fn note_failure(&self) {
        self.failures_in_a_row.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_write(&self) {
        self.writes.fetch_add(1, Relaxed);
        if self.failures_in_a_row.swap(0, Relaxed) >= OUTAGE_FAILURES {
            self.recovered.notify_waiters();
        }
    }

    pub(crate) fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    /// The pause after a failure, which the end of an outage cuts short.
    pub(crate) async fn pause(&self, streak: &mut Streak) {
        tokio::select! {
            () = streak.pause() => {}
            () = self.recovered.notified() => {}
        }
    }

    /// Waits for a retry's turn, in an outage.
    pub(crate) async fn take_turn(&self) {
        let recovered = self.recovered.notified();
        if self.failures_in_a_row.load(Relaxed) >= OUTAGE_FAILURES {
            let turn = async {
                let _turn = self.turn.lock().await;
                tokio::time::sleep(OUTAGE_PAUSE.get()).await;
            };
            tokio::select! {
                () = turn => {}
                () = recovered => {}
            }
        }
    }
}

/// The failures of one piece of work, since it last got any further.
#[derive(Default)]
pub(crate) struct Streak {
    failures: u32,
    since: Option<Instant>,
    backoff: Backoff,
}

impl Streak {
    /// Counts a failure, and says whether the streak is long now.
    pub(crate) fn add_failure(&mut self) -> bool {
        self.failures += 1;
        let lasted = self.since.get_or_insert_with(Instant::now).elapsed();
        let is_reached = |(failures, time): &(u32, TimeConstant)| {
            self.failures >= *failures && lasted >= time.get()
        };
        LONG_STREAKS.iter().any(is_reached)
    }

    pub(crate) async fn pause(&mut self) {
        self.backoff.pause().await;
    }
}
