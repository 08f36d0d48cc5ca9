//! Lets threads that want the same thing synced share one sync.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::io::errors::duplicate;

#[derive(Default)]
pub(super) struct SharedSync {
    /// How many calls have begun. Each takes the next number.
    calls: AtomicU64,
    /// Locked during a sync.
    served: Mutex<Served>,
}

/// The numbers of the last calls that had begun when a sync did, by its result.
#[derive(Default)]
struct Served {
    well: u64,
    badly: Option<(u64, io::Error)>,
}

impl SharedSync {
    /// Runs `sync`, unless one that began after this call did has ended meanwhile. A failure goes to
    /// all who waited for it, since a second sync could succeed without doing the first one's work.
    pub(super) fn run(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let call = self.calls.fetch_add(1, SeqCst) + 1;
        let mut served = self.served.lock();
        match &served.badly {
            Some((last, error)) if call <= *last => return Err(duplicate(error)),
            _ if call <= served.well => return Ok(()),
            _ => {}
        }
        let before = self.calls.load(SeqCst);
        let result = sync();
        match &result {
            Ok(()) => served.well = before,
            // Its failure may concern what was changed while it ran, too.
            Err(error) => served.badly = Some((self.calls.load(SeqCst), duplicate(error))),
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    /// Eight calls begin during a sync that ends as `first`. Returns their results and their syncs.
    fn calls_during(first: io::Result<()>) -> (Vec<bool>, u64) {
        let (shared, syncs) = (SharedSync::default(), AtomicU64::new(0));
        let count = || {
            syncs.fetch_add(1, SeqCst);
            Ok(())
        };
        let results = thread::scope(|scope| {
            let mut callers = Vec::new();
            let _ = shared.run(|| {
                callers.extend((0..8).map(|_| scope.spawn(|| shared.run(count).is_ok())));
                while shared.calls.load(SeqCst) < 9 {
                    thread::yield_now();
                }
                first
            });
            callers.into_iter().map(|one| one.join().unwrap()).collect()
        });
        assert!(shared.run(|| Ok(())).is_ok());
        (results, syncs.load(SeqCst))
    }

    #[test]
    fn calls_that_begin_during_a_sync_share_the_next_one() {
        assert_eq!(calls_during(Ok(())), (vec![true; 8], 1));
    }

    #[test]
    fn a_failure_reaches_all_who_were_waiting() {
        let failure = Err(io::ErrorKind::StorageFull.into());
        assert_eq!(calls_during(failure), (vec![false; 8], 0));
    }
}
