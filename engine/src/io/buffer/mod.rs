//! The memory that payload arrives in and is written from.

pub(super) mod block;
pub(super) mod pool;
