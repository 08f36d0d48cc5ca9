//! The readers and the collected form, through the public API.

mod bodies;
mod collected;
mod deserialize;
mod filters;
mod limits;
mod loading;
mod names;
mod reader;
mod stream;
mod urlencoded;
