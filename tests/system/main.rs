//! Tests that need root or outside programs. tests/system.sh installs those and runs this.

#![allow(clippy::unwrap_used)]

mod crashes;
mod full_disk;
mod hosts;
mod volume;

mod clients;
mod huge;
