//! The seam through which tests fail the store's file operations. Outside tests it is empty.

use std::io;
use std::os::fd::AsFd;

use super::file_system::Log;

/// An operation that changes the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileOp {
    Create,
    Write,
    WriteOut,
    Sync,
    Truncate,
    Label,
    MakeDir,
    SyncDir,
    Rename,
    Link,
    Remove,
}

#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The operation has no effect and fails with this errno.
    Fail(i32),
    /// A write takes only half of its bytes.
    Short,
}

/// Sees each step, with the name of the store's top folder that it happens in.
#[cfg(test)]
type FaultPlan = std::sync::Arc<dyn Fn(FileOp, &'static str) -> Option<Fault> + Send + Sync>;

#[derive(Clone, Default)]
pub(crate) struct Seam {
    #[cfg(test)]
    plan: Option<FaultPlan>,
    #[cfg(test)]
    area: &'static str,
    #[cfg(test)]
    pub(crate) log: Option<Log>,
}

#[cfg_attr(not(test), expect(unused_variables, clippy::needless_update))]
impl Seam {
    #[cfg(test)]
    pub(crate) fn new(
        plan: impl Fn(FileOp, &'static str) -> Option<Fault> + Send + Sync + 'static,
    ) -> Self {
        Self {
            plan: Some(std::sync::Arc::new(plan)),
            area: "",
            // Faults are counted in steps, which must not depend on the disk under the test.
            log: Some(Log::Atomic),
        }
    }

    pub(crate) fn log_of(&self, dir: impl AsFd) -> Log {
        #[cfg(test)]
        if let Some(log) = self.log {
            return log;
        }
        Log::of(dir)
    }

    pub(super) fn within(&self, area: &'static str) -> Self {
        Self {
            #[cfg(test)]
            area,
            ..self.clone()
        }
    }

    pub(in crate::io) fn check(&self, step: FileOp) -> io::Result<()> {
        self.allow(step, 0).map(drop)
    }

    /// How many of `len` bytes the step may handle.
    pub(in crate::io) fn allow(&self, step: FileOp, len: usize) -> io::Result<usize> {
        #[cfg(test)]
        match self.plan.as_ref().and_then(|plan| plan(step, self.area)) {
            Some(Fault::Fail(errno)) => return Err(io::Error::from_raw_os_error(errno)),
            Some(Fault::Short) => return Ok(len.div_ceil(2)),
            None => {}
        }
        Ok(len)
    }
}
