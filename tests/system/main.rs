//! Tests that need root or outside programs. tests/system.sh installs those and runs this.

#![allow(clippy::unwrap_used)]
