//! From a buffer or a socket to a staged file: direct writes, splices and preallocation.

mod extent;
mod output;
pub(super) mod pipes;
mod splice;
pub(super) mod writer;

#[cfg(test)]
mod tests;
