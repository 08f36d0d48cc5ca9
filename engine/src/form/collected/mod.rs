//! The collected form: every part kept, in memory or in a temporary file, and structs filled from them.

mod deserialize;
pub(super) mod entry;
pub(super) mod form;
mod part_buffer;
mod spilled;
