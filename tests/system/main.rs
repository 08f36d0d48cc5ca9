//! Tests that need root or outside programs. tests/system.sh installs those and runs this.
//! Those that are marked as ignored take long or need more, and tests/release.sh runs them.

#![allow(clippy::unwrap_used)]

mod conformance;
mod crashes;
mod deployment;
mod downloads;
mod drafts;
mod drive;
mod foreign_clients;
mod full_disk;
mod hosts;
mod http2;
mod installing;
mod key_shares;
mod limits;
mod live_video;
mod load_report;
mod mounts;
mod operators;
mod page;
mod programs;
mod proxy;
mod shipping;
mod tus_clients;
mod tus_retries;
mod uploaders;
mod volume;

mod clients;
mod huge;
mod web_application;
