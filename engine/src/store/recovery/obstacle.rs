//! Which failures recovery goes on after.

use std::io::{self, ErrorKind};

use crate::store::path::tree::is_unreachable;

/// Whether something is in the way that another start would find there too. Any other error
/// stops this start, since reverting an acknowledged upload is worse than being down.
pub(super) fn is_permanent(error: &io::Error) -> bool {
    use ErrorKind::{
        CrossesDevices, DirectoryNotEmpty, InvalidData, InvalidFilename, InvalidInput,
        IsADirectory, PermissionDenied, TooManyLinks,
    };
    is_unreachable(error)
        || matches!(
            error.kind(),
            CrossesDevices
                | DirectoryNotEmpty
                | InvalidData
                | InvalidFilename
                | InvalidInput
                | IsADirectory
                | PermissionDenied
                | TooManyLinks
        )
}
