//! A load tester for upload servers.

fn main() {}
