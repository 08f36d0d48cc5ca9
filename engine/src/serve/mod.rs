//! Sends what is stored or still arriving: downloads, listings and live viewers.

mod download;
mod listing;
mod live;

pub(crate) use download::download;
pub(crate) use live::{Broadcast, Live, Publication};
