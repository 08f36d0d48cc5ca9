//! The server's behaviour, seen through its socket and its folder.

#![allow(clippy::unwrap_used)]

mod access;
mod browsers;
mod checksums;
mod console;
mod data_paths;
mod encoders;
mod following;
mod forms;
mod gathering;
mod keeping;
mod lengths;
mod limits;
mod live;
mod mistakes;
mod naming;
mod observing;
mod operators;
mod order;
mod pieces;
mod players;
mod protocol;
mod released_stores;
mod resources;
mod routes;
mod settings;
mod shipping;
mod slow_clients;
mod stopping;
mod subcommands;
mod tickets;
mod tls;
mod tus;
mod verifying;
mod webhooks;
mod workers;
