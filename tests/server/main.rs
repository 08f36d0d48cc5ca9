//! The server's behaviour, seen through its socket and its folder.

#![allow(clippy::unwrap_used)]

mod data_paths;
mod forms;
mod limits;
mod naming;
mod protocol;
mod resources;
mod routes;
mod slow_clients;
mod stopping;
mod verifying;
mod workers;
