//! What is said outside the log. Unlike with `eprintln!`, it goes out in one write, and a closed
//! stderr is no panic.

use std::fmt::Display;
use std::io::{self, Write};

/// Writes a line to stderr, after the program's name.
pub(crate) fn say(text: impl Display) {
    let _ = io::stderr().write_all(format!("forebay: {text}\n").as_bytes());
}
