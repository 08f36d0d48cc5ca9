//! What the shipper does beside the journal's events: replays, and cleaning up in the bucket.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use forebay_engine::TimeConstant;
use futures_util::{StreamExt, stream};

use super::ship::{Letter, Replayed, Shipper};
use super::spool::Spool;

static INTERVAL: TimeConstant = TimeConstant::new("upkeep_interval", Duration::from_secs(1));
const ORPHAN_INTERVAL: Duration = Duration::from_secs(30);
const REPLAYS_AT_ONCE: usize = 8;
/// The pauses before a replay that has failed is tried again, since each reads its files.
static FIRST_PAUSE: TimeConstant = TimeConstant::new("replay_pause", Duration::from_secs(2));
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub(super) struct Upkeep {
    pub(super) shipper: Arc<Shipper>,
    pub(super) spool: Option<Arc<Spool>>,
}

/// For each letter that has failed, when it is due again and the pause before that.
type Schedule = HashMap<String, (Instant, Duration)>;

impl Upkeep {
    pub(super) async fn run(self) {
        let tidy = async {
            loop {
                self.shipper.tidy().await;
                tokio::time::sleep(INTERVAL.get()).await;
            }
        };
        tokio::join!(tidy, self.replay_for_ever());
    }

    async fn replay_for_ever(&self) {
        let subscription = self.shipper.subscription();
        let (mut schedule, mut orphans_due) = (Schedule::new(), Instant::now());
        loop {
            if Instant::now() >= orphans_due {
                if let Err(error) = self.shipper.abort_orphans().await {
                    subscription
                        .note_failure(format_args!("cannot abort a multipart upload: {error}"));
                }
                orphans_due = Instant::now() + ORPHAN_INTERVAL;
            }
            if let Err(error) = self.replay_due(&mut schedule).await {
                subscription.note_failure(format_args!("cannot replay: {error}"));
            }
            tokio::time::sleep(INTERVAL.get()).await;
        }
    }

    async fn replay_due(&self, schedule: &mut Schedule) -> io::Result<()> {
        let mut names = self.shipper.dead_letters.replays().await?;
        schedule.retain(|name, _| names.binary_search(name).is_ok());
        names.retain(|name| {
            schedule
                .get(name)
                .is_none_or(|(due, _)| *due <= Instant::now())
        });
        let replay = |name: String| async move { (self.replay(name.clone()).await, name) };
        let mut replays = stream::iter(names)
            .map(replay)
            .buffer_unordered(REPLAYS_AT_ONCE);
        while let Some((result, name)) = replays.next().await {
            if let Err(error) = &result {
                let subscription = self.shipper.subscription();
                subscription.note_failure(format_args!("cannot replay {name:?}: {error}"));
            }
            if !matches!(result, Ok(true)) {
                let last = schedule.get(&name).map(|(_, pause)| *pause * 2);
                let pause = last.unwrap_or(FIRST_PAUSE.get()).min(LONGEST_PAUSE);
                schedule.insert(name, (Instant::now() + pause, pause));
            }
        }
        Ok(())
    }

    /// False if it should be tried again later.
    async fn replay(&self, name: String) -> io::Result<bool> {
        let (letters, subscription) = (&self.shipper.dead_letters, self.shipper.subscription());
        let json = letters.read_replay(name.clone()).await?;
        let refusal = match serde_json::from_slice::<Letter>(&json) {
            Err(_) => Some("it cannot be read as an event"),
            // The shipper is not done with it, or will come to it again.
            Ok(letter) if !subscription.has_job_ended(letter.event.seq()) => {
                return Ok(false);
            }
            Ok(letter) => match self.shipper.replay(&letter).await {
                Replayed::Failed => return Ok(false),
                Replayed::Refused => Some("the bucket still refuses it"),
                Replayed::Shipped => {
                    if let Some(spool) = &self.spool {
                        spool.free_replayed(&letter).await;
                    }
                    None
                }
            },
        };
        if let Some(cause) = refusal {
            tracing::error!("ship: {name:?} goes back to state/ship-refused/: {cause}");
        }
        letters.end_replay(name, refusal.is_none()).await?;
        Ok(true)
    }
}
