//! Takes HTTP uploads apart and puts them on disk.

pub mod form;
pub mod multipart;
