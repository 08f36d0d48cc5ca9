//! From a buffer or a socket to a staged file: direct writes, splices and preallocation.

mod extent;
pub(super) mod group;
mod output;
pub(super) mod pipes;
mod splice;
mod whole;
pub(super) mod writer;

#[cfg(test)]
mod tests;
