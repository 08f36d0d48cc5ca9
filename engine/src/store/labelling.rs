//! The last that is done to a staged file, once its path is settled: its time and its labels.

use std::io::{self, ErrorKind};
use std::time::SystemTime;

use rustix::fs::Stat;

use super::durability::{Durability, is_full};
use super::fingerprint::modified;
use super::{CommitError, Labels, StoredFile};
use crate::http::is_part_of_stream;
use crate::io::Dir;

/// Labels the staged file `name`, which is to be `file`, and gives it a later time than that of the version
/// which it replaces. `None` if it has been removed, which its rename will report.
pub(super) fn label(
    staging: &Dir,
    name: &str,
    file: &StoredFile,
    replaced: Option<SystemTime>,
    durability: Durability,
) -> Result<Option<Stat>, CommitError> {
    let Some(mut stat) = staging.stat(name)? else {
        return Ok(None);
    };
    // The file system's clock is coarse, and no two versions may have the same time.
    let is_too_old = replaced >= Some(modified(&stat));
    let labels = Labels::of(file);
    let has_labels = labels != Labels::default();
    if !is_too_old && !has_labels {
        return Ok(Some(stat));
    }
    let staged = staging.open_to_write(name)?;
    if is_too_old {
        staged.as_std().set_modified(SystemTime::now())?;
        stat = staged.stat()?;
    }
    // Without its encoding a file would be misread. The other labels are a convenience.
    let is_encoded = labels.content_encoding.is_some();
    match has_labels.then(|| labels.write(&staged, &stat)) {
        Some(Err(error)) if is_encoded && error.kind() == ErrorKind::Unsupported => {
            // An encoder's gzip is known by its first bytes.
            if is_part_of_stream(file.path.split().1) && file.content_encoding() == Some("gzip") {
                return Ok(Some(stat));
            }
            return Err(CommitError::CannotLabel);
        }
        Some(Err(error)) if is_encoded || !is_lack_of_room(&error) => return Err(error.into()),
        Some(Ok(())) if is_encoded => durability.secure_attributes(&staged)?,
        _ => {}
    }
    Ok(Some(stat))
}

/// Whether the file system has no attributes, or no room for this one.
fn is_lack_of_room(error: &io::Error) -> bool {
    is_full(error)
        || matches!(
            error.kind(),
            ErrorKind::Unsupported | ErrorKind::ArgumentListTooLong
        )
}
