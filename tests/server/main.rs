//! The server's behaviour, seen through its socket and its folder.

#![allow(clippy::unwrap_used)]

mod access;
mod application;
mod browsers;
mod checksums;
mod clients;
mod console;
mod data_paths;
mod drafts;
mod encoders;
mod following;
mod forms;
mod gathering;
mod http2;
mod keeping;
mod lengths;
mod limits;
mod listing;
mod live;
mod manual;
mod mistakes;
mod naming;
mod observing;
mod one_file;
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
mod trees;
mod tus;
mod verifying;
mod webhooks;
mod workers;
