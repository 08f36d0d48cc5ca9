//! One line that is redrawn during a run and wiped after it. Silent unless stderr is a terminal.

use std::collections::VecDeque;
use std::io::{IsTerminal, Write, stderr};

use super::interval::Interval;
use super::terminal::COLUMNS;
use crate::run::timeline::Sample;
use crate::units::{show_bytes, show_number};

const BAR_CELLS: usize = 16;
/// Rates are over this many samples, so that they can be read.
const WINDOW_SAMPLES: usize = 10;

pub(crate) struct Progress {
    /// Names the step of a ramp.
    prefix: String,
    recent: VecDeque<Sample>,
}

impl Progress {
    pub(crate) fn new(step: Option<String>) -> Self {
        Self {
            prefix: step.map(|step| step + "  ").unwrap_or_default(),
            recent: [Sample::default()].into(),
        }
    }

    /// Shows `message` until the result is dropped.
    pub(crate) fn announce(message: &str) -> Self {
        draw(message);
        Self::new(None)
    }

    pub(crate) fn show(&mut self, now: Sample, share_done: f64) {
        let rates = Interval::between(&self.recent[0], &now);
        self.recent.push_back(now);
        if self.recent.len() > WINDOW_SAMPLES {
            self.recent.pop_front();
        }
        let filled = "█".repeat((share_done * BAR_CELLS as f64) as usize);
        draw(&format!(
            "{}{filled:░<BAR_CELLS$} {:.0} s  {}/s  {} uploads/s  {} done  {} failed",
            self.prefix,
            rates.seconds,
            show_bytes(rates.sent_bytes_per_second),
            show_number(rates.uploads_per_second),
            now.succeeded,
            now.failed
        ));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        draw("");
    }
}

fn draw(line: &str) {
    if !stderr().is_terminal() {
        return;
    }
    // A line that wraps can't be redrawn.
    let width = match rustix::termios::tcgetwinsize(stderr()).map(|size| size.ws_col) {
        Ok(columns @ 1..) => usize::from(columns) - 1,
        _ => COLUMNS - 1,
    };
    let line: String = line.chars().take(width).collect();
    // A terminal that has gone is no reason to lose the run.
    let _ = stderr().write_all(format!("\r{line}\x1b[K").as_bytes());
}
