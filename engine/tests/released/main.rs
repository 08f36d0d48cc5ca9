//! A program written against the release, 0.1.0, which uses all that it exports. It must compile
//! and pass with every later version. **Never edit it to follow the library**: if it breaks, so do
//! users' programs, and it is the library that must change. Newer items are tested elsewhere.

#![allow(clippy::unwrap_used)]

/// Each left side has exactly the type and the value of its right side.
macro_rules! same {
    ($($actual:expr => $expected:expr;)*) => { $(crate::same($actual, $expected, stringify!($actual));)* };
}

/// Each expression has this type, whatever its value.
macro_rules! typed {
    ($($value:expr => $type:ty;)*) => { $(let _typed: $type = $value;)* };
}

mod engine;
mod following;
mod forms;
mod handler;
mod multipart;
mod traits;

fn same<T: PartialEq + std::fmt::Debug>(actual: T, expected: T, what: &str) {
    assert_eq!(actual, expected, "{what}");
}

fn send<T: Send>(value: T) -> T {
    value
}
