//! The server's behaviour, seen through its socket and its folder.

#![allow(clippy::unwrap_used)]

mod data_paths;
mod forms;
mod limits;
mod naming;
mod protocol;
mod routes;
mod workers;
