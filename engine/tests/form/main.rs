//! The readers and the collected form, through the public API.

#![allow(clippy::unwrap_used)]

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
