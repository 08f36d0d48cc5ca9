//! Forms read from any reader or stream.
