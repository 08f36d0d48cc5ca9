//! Ends clients that stall or trickle.
//!
//! A client starts with the idle timeout as its credit. Time spent waiting for it uses the credit
//! up, and each byte earns some back, at the minimum rate, never above the starting credit. Time
//! that the server spends on its disk or its hooks is not held against the client.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::api::{Context, ProblemKind};
use crate::io::{Backlog, is_peers_fault};
use crate::{Problem, TimeConstant};

/// How long the rest of a body is read and thrown away after its reply, for a client that reads only
/// once it has sent all.
pub(super) static DRAIN_TIME: TimeConstant =
    TimeConstant::new("drain_time", Duration::from_secs(5));
/// How often a send that has to wait looks whether the client is reading.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Even without credit a wait lasts this long. Any more is the server's own delay.
const TIMER_STEP: Duration = Duration::from_millis(2);
/// Ends a client that is too slow, but sends something within each such wait.
const MAX_DEBT: Duration = Duration::from_millis(50);

pub(super) struct Pace {
    idle_timeout: Duration,
    min_rate: u64,
    credit: Duration,
    /// The time waited without credit, that no bytes have made up for yet.
    debt: Duration,
    /// The time waited since the last byte may have come.
    silence: Duration,
    /// The waits since the last wake-up or read. Bytes may have lain unread for all of them.
    unread: Duration,
    /// Bytes that were credited as they left the kernel, and must not be again as it is refilled.
    advanced: usize,
}

pub(super) enum Stall {
    Expired,
    Broken(io::Error),
}

impl Stall {
    /// A reply's body is not what its head has said, or cannot be had.
    pub(super) fn cut_short() -> Self {
        Self::Broken(io::ErrorKind::UnexpectedEof.into())
    }
}

impl Pace {
    pub(super) fn new(context: &Context) -> Self {
        Self::with_timeout(context, context.settings().idle_timeout)
    }

    pub(super) fn with_timeout(context: &Context, idle_timeout: Duration) -> Self {
        Self {
            idle_timeout,
            min_rate: context.settings().min_rate,
            credit: idle_timeout,
            debt: Duration::ZERO,
            silence: Duration::ZERO,
            unread: Duration::ZERO,
            advanced: 0,
        }
    }

    pub(super) fn idle_timeout(&self) -> Duration {
        self.idle_timeout
    }

    /// Waits for `step`. With limited `patience`, running out of time gives `None`: bytes may
    /// have come that `step` was not woken for. With `Duration::MAX`, it ends the client.
    pub(super) async fn wait<T>(
        &mut self,
        patience: Duration,
        step: Pin<&mut impl Future<Output = io::Result<T>>>,
    ) -> Result<Option<T>, Stall> {
        if self.debt > MAX_DEBT {
            return Err(Stall::Expired);
        }
        let start = Instant::now();
        let result = timeout(patience.min(self.credit), step).await;
        let waited = start.elapsed();
        self.debt += waited.saturating_sub(self.credit).min(TIMER_STEP);
        self.credit = self.credit.saturating_sub(waited);
        self.silence += waited;
        self.unread = match result {
            Ok(_) => Duration::ZERO,
            Err(_) => self.unread + waited,
        };
        match result {
            Ok(result) => result.map(Some).map_err(Stall::Broken),
            Err(_) if patience == Duration::MAX => Err(Stall::Expired),
            Err(_) => Ok(None),
        }
    }

    /// Waits for a `step` that returns the number of bytes sent, and credits the client with what
    /// it takes meanwhile.
    pub(super) async fn send(
        &mut self,
        backlog: &Backlog,
        mut step: Pin<&mut impl Future<Output = io::Result<usize>>>,
    ) -> Result<usize, Stall> {
        let mut held = None;
        loop {
            let patience = LOOK_INTERVAL.min(self.idle_timeout / 8);
            if let Some(len) = self.wait(patience, step.as_mut()).await? {
                let credited = self.advanced.min(len);
                self.advanced -= credited;
                self.earn(len - credited);
                return Ok(len);
            }
            if self.credit.is_zero() {
                return Err(Stall::Expired);
            }
            let now = backlog.bytes();
            let taken = held.replace(now).unwrap_or(now).saturating_sub(now);
            self.advanced += taken;
            self.earn(taken);
        }
    }

    pub(super) fn earn(&mut self, bytes: usize) {
        if bytes > 0 {
            let earned = Duration::try_from_secs_f64(bytes as f64 / self.min_rate as f64)
                .unwrap_or(Duration::MAX);
            let repaid = earned.min(self.debt);
            self.debt -= repaid;
            self.credit = self
                .credit
                .saturating_add(earned - repaid)
                .min(self.idle_timeout);
            self.silence = std::mem::take(&mut self.unread);
        }
    }

    pub(super) fn explain(&self, stall: Stall, context: &Context) -> Problem {
        if let Stall::Broken(error) = stall {
            body_broken(error)
        } else if self.silence >= self.idle_timeout.mul_f32(0.9) {
            let limit = humantime::format_duration(self.idle_timeout);
            let setting = context.setting("idle_timeout");
            let detail = format!("nothing arrived for {limit}, the limit set by {setting}");
            Problem::of(ProblemKind::IdleTimeout, detail)
        } else {
            let (limit, setting) = (self.min_rate, context.setting("min_rate"));
            let detail =
                format!("the body arrived slower than the {limit} bytes a second set by {setting}");
            Problem::of(ProblemKind::TooSlow, detail)
        }
    }
}

/// How long a head may take on a connection that may be silent for `idle`.
pub(super) fn head_limit(context: &Context, idle: Duration) -> Duration {
    context.settings().head_timeout.min(idle)
}

pub(super) fn head_timed_out(context: &Context, idle: Duration) -> Problem {
    let limit = head_limit(context, idle);
    let setting = context.setting(match limit == idle {
        true => "idle_timeout",
        false => "head_timeout",
    });
    let limit = humantime::format_duration(limit);
    let detail = format!("the request head took longer than the {limit} set by {setting}");
    Problem::of(ProblemKind::HeadTimeout, detail)
}

pub(super) fn body_broken(error: io::Error) -> Problem {
    let when = "before the request's body did";
    broken(error, ProblemKind::IncompleteBody, when)
}

/// The problem for a read that has failed. It is of the client's `kind` only if it is the client's fault.
pub(super) fn broken(error: io::Error, kind: ProblemKind, when: &str) -> Problem {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Problem::of(kind, format!("the connection ended {when}")),
        _ if is_peers_fault(&error) => {
            Problem::of(kind, format!("the connection ended {when}: {error}"))
        }
        _ => error.into(),
    }
}
