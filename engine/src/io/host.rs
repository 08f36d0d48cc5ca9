//! What the host allows this process: cores, descriptors and locked memory.

use std::path::Path;

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, sched_getaffinity, sched_setaffinity};

use super::pool::HUGE_PAGE;

/// The cores that the calling thread may run on, starting with the one it is on, so that servers
/// with fewer workers than the host has cores do not all crowd onto the first.
pub(crate) fn usable_cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    let mut cores: Vec<usize> = (0..CpuSet::MAX_CPU)
        .filter(|&core| allowed.is_set(core))
        .collect();
    let current = rustix::thread::sched_getcpu();
    let first = cores.iter().position(|&core| core == current).unwrap_or(0);
    cores.rotate_left(first);
    cores
}

/// Keeps the calling thread on `core`. A refusal only costs speed.
pub(crate) fn pin_thread(core: usize) {
    let mut set = CpuSet::new();
    set.set(core);
    let _ = sched_setaffinity(None, &set);
}

pub(crate) fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Whether `dir` is known to be on an ext4 without a journal, where a rename is not atomic.
pub(crate) fn lacks_journal(dir: &Path) -> bool {
    let task = || {
        let device = rustix::fs::stat(dir).ok()?.st_dev;
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let block = std::fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?;
        let folder = Path::new("/sys/fs/ext4").join(block.file_name()?);
        std::fs::read_to_string(folder.join("journal_task")).ok()
    };
    task().is_some_and(|task| task.trim() == "<none>")
}

/// How many bytes of buffers each of `workers` workers may register.
pub(crate) fn registration_shares(workers: usize) -> Vec<usize> {
    let exempt =
        capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    match getrlimit(Resource::Memlock).current {
        Some(limit) if !exempt => share_out(usize::try_from(limit).unwrap_or(usize::MAX), workers),
        _ => vec![usize::MAX; workers],
    }
}

/// The limit is one for all of the user's processes, and rings count against it, so some is left.
fn share_out(limit: usize, workers: usize) -> Vec<usize> {
    let pages = limit.saturating_sub(2 * HUGE_PAGE) / HUGE_PAGE;
    (0..workers)
        .map(|worker| (pages / workers + usize::from(worker < pages % workers)) * HUGE_PAGE)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locked_memory_is_shared_in_huge_pages_with_headroom() {
        assert_eq!(share_out(8 << 20, 1), [4 << 20]);
        assert_eq!(share_out(8 << 20, 3), [2 << 20, 2 << 20, 0]);
        assert_eq!(share_out(64 << 10, 2), [0, 0]);
    }
}
