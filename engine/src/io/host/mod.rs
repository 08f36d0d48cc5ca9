//! What the host allows this process, and the memory and disk threads that it takes of that.

pub(super) mod limits;
pub(super) mod memory;
pub(super) mod threads;
