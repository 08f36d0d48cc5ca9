//! Where files are: on this disk, or with `--spool` on this disk and in the bucket.
//!
//! The routes ask here, and so need not know which it is.

use std::sync::Arc;

use forebay_engine::{FileInfo, Problem, ProblemKind, Reply, Request, StorePath};

pub(super) use crate::follow::PinGuard;
use crate::follow::{FileLocation, FollowersCell, Spool};

/// With a spool, a longer folder could crowd the id out of a posted file's path.
const MAX_SPOOL_FOLDER: usize = 400;

pub(crate) struct Storage {
    pub(crate) followers: Option<FollowersCell>,
}

impl Storage {
    async fn spool(&self) -> Option<&Arc<Spool>> {
        self.followers.as_ref()?.wait().await.spool.as_ref()
    }

    pub(super) async fn is_spool(&self) -> bool {
        self.spool().await.is_some()
    }

    /// Refuses a folder in which posted files could not get names of their own.
    pub(super) async fn check_folder(&self, folder: &StorePath) -> Result<(), Problem> {
        if folder.as_str().len() > MAX_SPOOL_FOLDER && self.is_spool().await {
            let detail =
                format!("with --spool, a POST's folder has at most {MAX_SPOOL_FOLDER} bytes");
            return Err(ProblemKind::InvalidPath.because(detail));
        }
        Ok(())
    }

    /// Refuses to change a file that is nowhere, where the commit could not tell.
    pub(super) async fn check_present(
        &self,
        request: &Request,
        path: &StorePath,
    ) -> Result<(), Problem> {
        if self.is_spool().await && !self.exists(request, path).await? {
            return Err(no_file(path));
        }
        Ok(())
    }

    pub(super) async fn exists(
        &self,
        request: &Request,
        path: &StorePath,
    ) -> Result<bool, Problem> {
        Ok(!matches!(
            self.locate(request, path).await?,
            FileLocation::Nowhere
        ))
    }

    /// The file at `path` that a commit would not see, since only the bucket has it.
    pub(super) async fn remote_file(
        &self,
        request: &Request,
        path: &StorePath,
    ) -> Result<Option<FileInfo>, Problem> {
        if !self.is_spool().await {
            return Ok(None);
        }
        Ok(match self.locate(request, path).await? {
            FileLocation::Bucket(object) => Some(object.file_info()),
            FileLocation::Disk | FileLocation::Nowhere => None,
        })
    }

    /// Keeps any file at `path` on this disk while the result lives.
    pub(super) async fn pin(&self, path: &StorePath) -> Option<PinGuard> {
        Some(self.spool().await?.pins.pin(path).await)
    }

    /// Answers a GET or HEAD from wherever the file is.
    pub(super) async fn download(
        &self,
        request: &Request,
        path: &StorePath,
    ) -> Result<Reply, Problem> {
        match self.spool().await {
            // Boxed, as all calls to the bucket are, so that other requests do not hold their memory.
            Some(spool) => Box::pin(Self::download_spooled(spool, request, path)).await,
            None => request.download(path).await,
        }
    }

    async fn download_spooled(
        spool: &Arc<Spool>,
        request: &Request,
        path: &StorePath,
    ) -> Result<Reply, Problem> {
        // A file may be committed just after the disk was tried, and freed before it is tried
        // again. The second round finds it in either place.
        let mut was_arriving = request.is_arriving(path);
        for _ in 0..2 {
            match request.download(path).await {
                Err(problem) if problem.status() == 404 => {}
                answer => return answer,
            }
            match spool.remote.locate_absent(request, path).await? {
                FileLocation::Disk => {}
                FileLocation::Bucket(object) => {
                    return spool.remote.download(request, path, object).await;
                }
                FileLocation::Nowhere => {
                    was_arriving |= request.is_arriving(path);
                    match request.download_arriving(path).await? {
                        Some(reply) => return Ok(reply),
                        None if was_arriving => {}
                        None => break,
                    }
                }
            }
        }
        Err(no_file(path))
    }

    async fn locate(&self, request: &Request, path: &StorePath) -> Result<FileLocation, Problem> {
        if request.has_file(path).await? {
            return Ok(FileLocation::Disk);
        }
        match self.spool().await {
            Some(spool) => Box::pin(spool.remote.locate_absent(request, path)).await,
            None => Ok(FileLocation::Nowhere),
        }
    }
}

fn no_file(path: &StorePath) -> Problem {
    ProblemKind::NotFound.because(format!("there is no file at {path:?}"))
}
