//! Results for people and programs. Text, JSON and the page are all drawn from one `Summary`.

mod causes;
mod charts;
mod client_limit;
mod describe;
mod html;
mod interval;
mod load_settings;
mod plot;
mod progress;
mod ramp;
mod ramp_summary;
mod ramp_table;
mod summary;
mod table;
mod tables;
mod terminal;
mod text;

pub(crate) use causes::Verification;
pub(crate) use html::html;
pub(crate) use progress::Progress;
pub(crate) use ramp::Level;
pub(crate) use ramp_summary::ramp_summary;
pub(crate) use summary::Summary;
pub(crate) use terminal::wrapped;
pub(crate) use text::text;
