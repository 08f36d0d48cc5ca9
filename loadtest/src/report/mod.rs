//! Results for people and programs. Text, JSON and the page are all drawn from one `Summary`.

mod causes;
mod client_limit;
mod describe;
mod interval;
mod load_settings;
mod page;
mod progress;
mod ramp;
mod summary;
mod table;
mod tables;
mod terminal;
mod text;

pub(crate) use causes::Verification;
pub(crate) use page::html;
pub(crate) use progress::Progress;
pub(crate) use ramp::{Level, ramp_summary};
pub(crate) use summary::Summary;
pub(crate) use terminal::wrapped;
pub(crate) use text::text;
