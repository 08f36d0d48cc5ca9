//! Finds a free path for a file that must neither replace another nor be kept out by one.
//!
//! The last marks that are tried are the request's own, which no other client can foresee. So the
//! search takes constant time, however many files share a name.

use std::collections::HashSet;
use std::io;

use crate::store::path::template::marked;
use crate::store::path::tree::{Found, Tree};
use crate::store::{CommitError, StorePath};

/// Paths that are spoken for, but not yet to be seen on disk.
#[derive(Default)]
pub(super) struct ReservedPaths {
    files: HashSet<String>,
    folders: HashSet<String>,
}

impl ReservedPaths {
    pub(super) fn add(&mut self, path: &StorePath) {
        self.files.insert(path.as_str().to_owned());
        if !self.folders.contains(path.split().0) {
            self.folders.extend(path.ancestors().map(str::to_owned));
        }
    }

    pub(super) fn has_file(&self, path: &StorePath) -> bool {
        self.files.contains(path.as_str())
    }

    pub(super) fn holds(&self, path: &StorePath) -> bool {
        self.has_file(path) || self.folders.contains(path.as_str())
    }

    pub(super) fn blocks(&self, path: &StorePath) -> bool {
        path.ancestors().any(|folder| self.files.contains(folder))
    }
}

pub(super) struct PathSearch<'a, 't> {
    pub(super) tree: &'a mut Tree<'t>,
    pub(super) reserved: [&'a ReservedPaths; 2],
    /// The request's id.
    pub(super) id: &'a str,
    /// The file's place in the request, from 1.
    pub(super) number: usize,
}

impl PathSearch<'_, '_> {
    /// `wanted`, with a mark on its name if that is taken, and on a folder in whose place there is
    /// something else. Its first `fixed` bytes are a folder that must stay as it is.
    pub(super) fn free_path(
        &mut self,
        wanted: &StorePath,
        fixed: usize,
    ) -> Result<StorePath, CommitError> {
        if let Some(path) = self.free_name(wanted)? {
            return Ok(path);
        }
        let folder = match self.blocked_folder(wanted)? {
            Some(folder) if folder.as_str().len() > fixed => folder,
            Some(folder) => return Err(CommitError::NotAFolder(folder)),
            None => return Err(CommitError::Exists(wanted.clone())),
        };
        let (id, number) = (self.id, self.number);
        let below = &wanted.as_str()[folder.as_str().len()..];
        for mark in ["-2".into(), format!("-{id}"), format!("-{id}-{number}")] {
            let moved = marked(&folder, &mark)
                .and_then(|folder| StorePath::checked(format!("{folder}{below}")));
            if let Ok(moved) = moved
                && let Some(path) = self.free_name(&moved)?
            {
                return Ok(path);
            }
        }
        Err(CommitError::NotAFolder(folder))
    }

    /// A path in `wanted`'s own folder.
    fn free_name(&mut self, wanted: &StorePath) -> io::Result<Option<StorePath>> {
        if self.reserved.iter().any(|paths| paths.blocks(wanted)) {
            return Ok(None);
        }
        let (id, number) = (self.id, self.number);
        for attempt in 0..3 {
            let path = match attempt {
                0 => Ok(wanted.clone()),
                1 => marked(wanted, &format!("-{}", number.max(2))),
                _ => marked(wanted, &format!("-{id}-{number}")),
            };
            let Ok(path) = path else { break };
            let is_reserved = self.reserved.iter().any(|paths| paths.holds(&path));
            // No other request can have made a name that holds this one's random id.
            let is_unused = path.split().1.contains(id);
            match self.tree.inspect_unless(&path, is_unused)? {
                Found::Blocked => break,
                Found::Absent if !is_reserved => return Ok(Some(path)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// The outermost folder above `path` that cannot be one.
    fn blocked_folder(&mut self, path: &StorePath) -> io::Result<Option<StorePath>> {
        for folder in path.ancestors() {
            let Ok(folder) = StorePath::checked(folder.to_owned()) else {
                continue;
            };
            let is_reserved = self.reserved.iter().any(|paths| paths.has_file(&folder));
            if is_reserved || !self.tree.can_be_folder(&folder)? {
                return Ok(Some(folder));
            }
        }
        Ok(None)
    }
}
