//! Sends what is stored or still arriving: downloads, listings and live viewers.

mod download;
mod lookup;
mod viewer;

pub(crate) use download::download;
