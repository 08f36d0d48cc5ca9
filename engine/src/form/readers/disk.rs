//! Where a reader's work on files is done: on the caller's thread, or off an async runtime's.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use crate::multipart::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Disk {
    Inline,
    /// On tokio's blocking threads, wherever there is a runtime.
    #[cfg(feature = "axum")]
    Tokio,
}

/// Work that has begun, and goes on whether or not it is awaited.
pub(crate) enum DiskWork<T> {
    Done(Option<Result<T, Error>>),
    #[cfg(feature = "axum")]
    Running(tokio::task::JoinHandle<Result<T, Error>>),
}

impl Disk {
    pub(crate) fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> DiskWork<T> {
        #[cfg(feature = "axum")]
        if self == Self::Tokio
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            return DiskWork::Running(runtime.spawn_blocking(work));
        }
        DiskWork::Done(Some(work()))
    }

    /// Drops something whose drop removes files.
    pub(crate) fn discard(self, files: impl Send + 'static) {
        self.run(move || {
            drop(files);
            Ok(())
        });
    }
}

impl<T> Unpin for DiskWork<T> {}

impl<T> Future for DiskWork<T> {
    type Output = Result<T, Error>;

    #[cfg_attr(not(feature = "axum"), allow(unused_variables))]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.get_mut() {
            Self::Done(result) => result.take().map_or(Poll::Pending, Poll::Ready),
            #[cfg(feature = "axum")]
            Self::Running(task) => Pin::new(task).poll(cx).map(|joined| {
                let kind = crate::multipart::ErrorKind::StorageFailed;
                joined.map_err(|cause| kind.caused("the work on a file did not end", cause))?
            }),
        }
    }
}
