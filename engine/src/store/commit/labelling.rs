//! The last that is done to a staged file, once its path is settled: its time and its labels.

use std::io::ErrorKind;
use std::time::SystemTime;

use rustix::fs::Stat;

use crate::http::is_part_of_stream;
use crate::io::Dir;
use crate::store::durability::Durability;
use crate::store::durability::names::Names;
use crate::store::fingerprint::modified;
use crate::store::{CommitError, Labels, StoredFile};

/// Labels the staged file `name`, which is to be `file`, and gives it a later time than that of the version
/// which it replaces. `None` if it has been removed, which its rename will report.
pub(super) fn label(
    staging: &Dir,
    name: &str,
    file: &StoredFile,
    replaced: Option<SystemTime>,
    (durability, names): (Durability, &Names),
) -> Result<Option<Stat>, CommitError> {
    let Some(mut stat) = staging.stat(name)? else {
        return Ok(None);
    };
    // The file system's clock is coarse, and no two versions may have the same time.
    let is_too_old = replaced >= Some(modified(&stat));
    let labels = Labels::of(file);
    // A resumable upload's data is anchored.
    let was_data = names.are_guarded() && stat.st_nlink > 1;
    let has_labels = labels != Labels::default();
    if !is_too_old && !has_labels && !was_data {
        return Ok(Some(stat));
    }
    let staged = staging.open_to_write(name)?;
    if was_data {
        staged.truncate(stat.st_size as u64)?;
        staged.sync_all()?;
    }
    if is_too_old {
        staged.as_std().set_modified(SystemTime::now())?;
    }
    if was_data || is_too_old {
        stat = staged.stat()?;
    }
    if !has_labels {
        return Ok(Some(stat));
    }
    // Without its encoding a file would be misread. The other labels are a convenience.
    let needs_label = labels.content_encoding.as_deref().is_some_and(|coding| {
        // An encoder's gzip is known by its first bytes.
        coding != "gzip" || !is_part_of_stream(file.path.split().1)
    });
    match labels.write(&staged, &stat) {
        Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error.into()),
        Err(_) if needs_label => return Err(CommitError::CannotLabel),
        Ok(()) if needs_label => durability.secure_attributes(&staged)?,
        _ => {}
    }
    Ok(Some(stat))
}
