//! What object stores make of names that a disk keeps apart.

use std::collections::HashSet;

use data_encoding::HEXLOWER;
use forebay_engine::{StorePath, StoredFile};
use unicode_normalization::UnicodeNormalization;

/// The same text for any two paths that a store is known to take for one: R2 makes keys NFC, a
/// gateway to some disks ignores case, and SeaweedFS reads a backslash as a slash.
pub(crate) fn folded(path: &str) -> String {
    let slashed = |letter| if letter == '\\' { '/' } else { letter };
    path.to_lowercase().nfc().map(slashed).collect()
}

pub(crate) fn any_fold_together(files: &[StoredFile]) -> bool {
    let mut seen = HashSet::new();
    files.len() > 1
        && !files
            .iter()
            .all(|file| seen.insert(folded(file.path().as_str())))
}

/// Whether a store could take the key of `path` for one in another folder, or for a folder. SeaweedFS
/// resolves `a\..\b`, and MinIO names its folders with `__XLDIR__`.
pub(crate) fn may_be_misread(path: &StorePath) -> bool {
    path.as_str().contains('\\') || path.as_str().contains("__XLDIR__")
}

/// Whether `path` has a step such as `..` where backslashes count as slashes.
pub(crate) fn may_be_resolved(path: &StorePath) -> bool {
    path.as_str()
        .split(['/', '\\'])
        .any(|step| matches!(step, "" | "." | ".."))
}

/// The SHA-256 of `text` in hex, which no store folds.
pub(crate) fn digest(text: &str) -> String {
    let sum = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    HEXLOWER.encode(sum.as_ref())
}

/// The folders above `path`, outermost first.
pub(crate) fn folders_above(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(at, _)| &path[..at])
}

/// The path under which the file of the request `id` is kept when a rival's has taken `path`. It is
/// named as a posted file would be, as far as there is room.
pub(crate) fn kept_path(path: &StorePath, id: &str) -> Option<StorePath> {
    let name_at = path.as_str().rfind('/').map_or(0, |slash| slash + 1);
    let (folder, name) = path.as_str().split_at(name_at);
    [
        format!("{folder}{id}-{name}"),
        format!("{folder}{id}"),
        id.to_owned(),
    ]
    .iter()
    .find_map(|path| StorePath::new(path).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kept_path_gives_up_its_name_and_then_its_folder_for_room() {
        let kept = |path: &str| {
            kept_path(&StorePath::new(path).unwrap(), "ID")
                .unwrap()
                .to_string()
        };
        assert_eq!(kept("a/b.mp4"), "a/ID-b.mp4");
        assert_eq!(kept(&format!("a/{}", "n".repeat(255))), "a/ID");
        assert_eq!(kept(&format!("{}bb/c", "a/".repeat(448))), "ID");
    }
}
