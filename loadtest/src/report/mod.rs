//! Results for people and programs. Text, JSON and the page are all drawn from one `Summary`.

mod charts;
mod client_limit;
mod describe;
mod html;
mod interval;
mod plot;
mod progress;
mod ramp;
mod ramp_table;
mod summary;
mod table;
mod tables;
mod terminal;
mod text;

pub(crate) use html::html;
pub(crate) use progress::Progress;
pub(crate) use ramp::{Level, ramp_summary};
pub(crate) use summary::{Summary, Verification};
pub(crate) use terminal::wrapped;
pub(crate) use text::text;
