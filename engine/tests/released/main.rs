//! A program that follows the manual of release 0.1.0. If a change breaks it, it breaks users'
//! programs too, and needs an upgrade step in the changelog. What no manual shows is not pinned here.

#![allow(clippy::unwrap_used)]

/// Each left side has exactly the type and the value of its right side.
macro_rules! same {
    ($($actual:expr => $expected:expr;)*) => { $(crate::same($actual, $expected, stringify!($actual));)* };
}

mod engine;
mod following;
mod forms;
mod handler;

fn same<T: PartialEq + std::fmt::Debug>(actual: T, expected: T, what: &str) {
    assert_eq!(actual, expected, "{what}");
}

fn send<T: Send>(value: T) -> T {
    value
}
