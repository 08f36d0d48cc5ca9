//! How the engine calls a handler's hooks.

pub(super) mod erased;
pub(super) mod exchange;
pub(super) mod guard;
