//! Sends what is stored or still arriving: downloads, listings and live viewers.

mod download;
mod health;
mod listing;
mod viewer;

pub(crate) use download::download;
