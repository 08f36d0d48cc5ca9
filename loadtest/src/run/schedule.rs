//! Runs a plan: threads of connections that draw numbered uploads from one schedule.
//!
//! With a fixed rate, an upload that finds no connection free when it is due has its latency
//! counted from then, and one that is never sent is a failure. A slow server can't thin out its
//! own samples.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::watch;
use tokio::task::{JoinSet, LocalSet};
use tokio::time::{MissedTickBehavior, sleep_until};

use super::interruption::Interruption;
use super::tally::{Finished, Tally};
use super::timeline::{Sample, Stretch, Timeline};
use super::upload::upload;
use crate::failure::Failure;
use crate::load::Load;
use crate::plan::Plan;
use crate::report::{Level, Progress};
use crate::wire::Client;

const SAMPLE_EVERY: Duration = Duration::from_millis(100);

struct Run {
    plan: &'static Plan,
    load: Load,
    /// The steps of a ramp number on from each other, so that none replaces another's files.
    first_number: u64,
    sent_bytes_before: u64,
    began: Instant,
    /// How many uploads there are to be, where that is known beforehand.
    total: Option<u64>,
    drawn: AtomicU64,
    tally: Mutex<Tally<'static>>,
}

impl Run {
    fn new(plan: &'static Plan, load: Load, first_number: u64) -> Self {
        let timed = load.rate.zip(plan.args.duration);
        // Scaled a hair down, so that a rounding error does not add an upload.
        let due = timed
            .map(|(rate, duration)| (rate * duration.as_secs_f64() * (1.0 - 1e-12)).ceil() as u64);
        Self {
            plan,
            load,
            first_number,
            sent_bytes_before: plan.endpoint.sent_bytes.load(Ordering::Relaxed),
            began: Instant::now(),
            total: [plan.args.uploads, due].into_iter().flatten().min(),
            drawn: AtomicU64::new(0),
            tally: Mutex::new(Tally::new()),
        }
    }

    /// Waits for the next upload, and gives its number and the time that its latency counts from.
    async fn draw(&self) -> Option<(u64, Instant)> {
        let args = &self.plan.args;
        let now = Instant::now();
        if self.load.rate.is_none() && args.duration.is_some_and(|limit| now - self.began >= limit)
        {
            return None;
        }
        let next = |n| (n < self.total.unwrap_or(u64::MAX)).then(|| n + 1);
        let n = self
            .drawn
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, next)
            .ok()?;
        let due = self.load.rate.map_or(now, |rate| {
            self.began + Duration::from_secs_f64(n as f64 / rate)
        });
        if due <= now {
            return Some((n, due));
        }
        // The timer's own lateness is not the server's.
        sleep_until(due.into()).await;
        Some((n, Instant::now()))
    }

    async fn upload_in_turn(self: Arc<Self>, mut client: Client) {
        while let Some((n, since)) = self.draw().await {
            let queued = since.elapsed();
            let outcome = upload(self.plan, &mut client, self.first_number + n).await;
            let latency = since.elapsed();
            self.tally.lock().record(outcome, latency, queued);
        }
    }

    fn thread(self: Arc<Self>, index: usize, mut stop: watch::Receiver<()>) -> io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let connections = LocalSet::new();
        let (plan, load) = (self.plan, self.load);
        let mut clients = Vec::new();
        for _ in (index..load.connections).step_by(load.threads) {
            let sharing =
                Client::of_one_connection(&plan.endpoint, plan.args.bandwidth, load.streams);
            clients.extend(sharing.into_iter().enumerate());
        }
        // Every connection draws an upload before any draws its second.
        clients.sort_by_key(|(stream, _)| *stream);
        for (_, client) in clients {
            connections.spawn_local(self.clone().upload_in_turn(client));
        }
        runtime.block_on(async {
            tokio::select! {
                () = connections => {}
                _ = stop.changed() => {}
            }
        });
        Ok(())
    }

    /// What has happened since this was last called.
    fn take_stretch(&self) -> Stretch {
        let mut tally = self.tally.lock();
        let end = Sample {
            at: self.began.elapsed(),
            sent_bytes: self.plan.endpoint.sent_bytes.load(Ordering::Relaxed)
                - self.sent_bytes_before,
            succeeded: tally.succeeded(),
            failed: tally.failures.total(),
        };
        let latencies = std::mem::take(&mut tally.recent);
        Stretch { end, latencies }
    }

    fn share_done(&self) -> f64 {
        let by_count = self
            .total
            .map(|total| self.tally.lock().ended() as f64 / total as f64);
        let by_time = self
            .plan
            .args
            .duration
            .map(|all| self.began.elapsed().div_duration_f64(all));
        by_count.unwrap_or(0.0).max(by_time.unwrap_or(0.0)).min(1.0)
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime)
        .try_into()
        .unwrap_or_default()
}

pub(crate) async fn run(
    plan: &'static Plan,
    load: Load,
    first_number: u64,
    interruption: &mut Interruption,
) -> anyhow::Result<Finished> {
    let started_at = SystemTime::now();
    let cpu_before = cpu_time();
    let run = Arc::new(Run::new(plan, load, first_number));
    let (stop, stopped) = watch::channel(());
    let mut threads = JoinSet::new();
    for index in 0..load.threads {
        let (run, stopped) = (run.clone(), stopped.clone());
        threads.spawn_blocking(move || run.thread(index, stopped));
    }

    let cutoff = plan
        .args
        .duration
        .map(|duration| duration + plan.args.grace);
    let mut ticks = tokio::time::interval_at((run.began + SAMPLE_EVERY).into(), SAMPLE_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut timeline = Timeline::default();
    let mut progress = Progress::new(plan.args.ramp.map(|_| Level::of(&load).to_string()));
    let mut interrupted = false;
    loop {
        tokio::select! {
            ended = threads.join_next() => match ended {
                Some(result) => result??,
                None => break,
            },
            () = interruption.wait(), if !interrupted => interrupted = true,
            _ = ticks.tick() => {
                let stretch = run.take_stretch();
                progress.show(stretch.end, run.share_done());
                timeline.offer(stretch);
            }
        }
        if interrupted || cutoff.is_some_and(|cutoff| run.began.elapsed() >= cutoff) {
            stop.send_replace(());
        }
    }

    let last = run.take_stretch();
    let mut tally = std::mem::replace(&mut *run.tally.lock(), Tally::new());
    if !interrupted {
        let scheduled = run.total.filter(|_| load.rate.is_some());
        let owed = scheduled.unwrap_or(run.drawn.load(Ordering::Relaxed));
        let unfinished = owed - tally.ended();
        tally.failures.add(
            Failure::new("unfinished when --grace ran out", ""),
            unfinished,
        );
    }
    Ok(Finished {
        tally,
        load,
        started_at,
        elapsed: last.end.at,
        timeline: timeline.finish(last),
        cpu: cpu_time() - cpu_before,
        interrupted,
    })
}
