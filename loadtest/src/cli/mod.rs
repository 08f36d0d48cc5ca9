//! The command line: its flags, and what is read from them and shown of them.

pub(crate) mod args;
pub(crate) mod command_line;
pub(crate) mod credentials;
pub(crate) mod fields;
pub(crate) mod redact;
