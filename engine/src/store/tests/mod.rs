//! The store under injected faults.
//!
//! A crash is a seam that fails every step from some point on: what is then on disk is what a
//! process killed at that point would have left.

mod audit;
mod commit;
mod doubt;
mod follow;
mod lifecycle;
mod order;
mod recovery;
mod resumable;
mod rig;
mod tearing;
