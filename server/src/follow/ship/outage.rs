//! Tells an outage of the bucket from one shipment's failures, and slows all retries during one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use forebay_engine::programs::TimeConstant;
use tokio::sync::{Mutex, Notify};

use crate::follow::retry::Streak;

/// This many failures with no success between them are taken for an outage.
const OUTAGE_FAILURES: u64 = 16;
/// In an outage all retries together come this seldom, since each reads its file again.
static OUTAGE_PAUSE: TimeConstant = TimeConstant::new("outage_pause", Duration::from_millis(250));

#[derive(Default)]
pub(super) struct OutageWatch {
    failures_in_a_row: AtomicU64,
    /// How many writes the bucket has taken.
    writes: AtomicU64,
    turn: Mutex<()>,
    recovered: Notify,
}

impl OutageWatch {
    pub(super) fn note_failure(&self) {
        self.failures_in_a_row.fetch_add(1, Relaxed);
    }

    pub(super) fn note_write(&self) {
        self.writes.fetch_add(1, Relaxed);
        if self.failures_in_a_row.swap(0, Relaxed) >= OUTAGE_FAILURES {
            self.recovered.notify_waiters();
        }
    }

    pub(super) fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    /// The pause after a failure, which the end of an outage cuts short.
    pub(super) async fn pause(&self, streak: &mut Streak) {
        tokio::select! {
            () = streak.pause() => {}
            () = self.recovered.notified() => {}
        }
    }

    /// Waits for a retry's turn, in an outage.
    pub(super) async fn take_turn(&self) {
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
