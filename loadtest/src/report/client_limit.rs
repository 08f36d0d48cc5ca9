//! Signs that a run measured forebay-load, not the server.

use serde::Serialize;

use crate::run::tally::Finished;

/// Past this share of its threads' time, the sender may be what limits the rate.
const SATURATED: f64 = 0.9;
/// A shorter run is mostly its own start.
const SHORTEST_SECONDS: f64 = 0.2;
/// A mean wait below this may be the scheduler's doing.
const SHORTEST_QUEUE_SECONDS: f64 = 0.005;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ClientLimit {
    Cpu,
    /// With `--rate`, too few for the uploads that were due.
    Connections,
}

impl ClientLimit {
    pub(super) fn of(finished: &Finished) -> Option<Self> {
        let (tally, load) = (&finished.tally, &finished.load);
        let seconds = finished.elapsed.as_secs_f64();
        if seconds > SHORTEST_SECONDS
            && finished.cpu.as_secs_f64() > SATURATED * seconds * load.threads as f64
        {
            return Some(Self::Cpu);
        }
        let mean_queued = tally.queued.as_secs_f64() / tally.succeeded().max(1) as f64;
        let half_latency = tally.latency_us.mean() / 1e6 / 2.0;
        (load.rate.is_some() && mean_queued > half_latency.max(SHORTEST_QUEUE_SECONDS))
            .then_some(Self::Connections)
    }

    pub(super) fn explanation(self) -> &'static str {
        match self {
            Self::Cpu => {
                "forebay-load was busy all the time, so the server may be faster than this."
            }
            Self::Connections => {
                "Uploads spent most of their latency waiting for a free connection. \
                 Raise -c; if no more then get through, the server is the limit."
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;
    use crate::load::Load;
    use crate::run::tally::Tally;

    #[test]
    fn the_cpu_is_the_limit_when_every_thread_was_busy() {
        for (threads, limit) in [(1, Some(ClientLimit::Cpu)), (2, None)] {
            let finished = Finished {
                tally: Tally::new(),
                timeline: Vec::new(),
                load: Load {
                    connections: 2,
                    streams: 1,
                    threads,
                    rate: None,
                },
                started_at: SystemTime::UNIX_EPOCH,
                elapsed: Duration::from_secs(10),
                cpu: Duration::from_millis(9500),
                interrupted: false,
            };
            assert_eq!(ClientLimit::of(&finished), limit);
        }
    }
}
