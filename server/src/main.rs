//! The forebay upload server.

fn main() {}
