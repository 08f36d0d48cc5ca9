//! What the host allows this process: cores, descriptors, memory and locked memory.

use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, sched_getaffinity, sched_setaffinity};

use crate::io::buffer::pool::HUGE_PAGE;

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

/// Keeps the calling thread from taking the core the moment it is woken, so that the worker can
/// give it more to do first. A refusal only costs speed.
pub(crate) fn defer_to_worker() {
    let priority = libc::sched_param { sched_priority: 0 };
    // SAFETY: the pointer is to a live `sched_param`, and 0 names this thread.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &raw const priority) };
}

pub(crate) fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// The machine's memory, or the lowest limit of a control group that this process is in.
pub(crate) fn memory_limit() -> usize {
    let host = rustix::system::sysinfo();
    let installed = (host.totalram as usize).saturating_mul(host.mem_unit as usize);
    let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
    let files = limit_files(
        &read("/proc/self/cgroup".as_ref()),
        &read("/proc/self/mountinfo".as_ref()),
    );
    let limits = files
        .iter()
        .filter_map(|file| read(file).trim().parse().ok());
    limits.fold(installed, usize::min)
}

/// The files that may hold a memory limit, for the process's groups and all above them.
fn limit_files(groups: &str, mounts: &str) -> Vec<PathBuf> {
    let has_memory = |list: &str| list.split(',').any(|item| item == "memory");
    let mut files = Vec::new();
    for (mount, kind) in mounts.lines().filter_map(|line| line.split_once(" - ")) {
        let [mount, kind]: [Vec<_>; 2] = [mount, kind].map(|words| words.split(' ').collect());
        let (is_unified, names): (_, &[_]) = match kind[..] {
            ["cgroup2", ..] => (true, &["memory.max", "memory.high"]),
            ["cgroup", .., options] if has_memory(options) => (false, &["memory.limit_in_bytes"]),
            _ => continue,
        };
        let group = groups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            if is_unified {
                controllers.is_empty()
            } else {
                has_memory(controllers)
            }
            .then_some(path)
        });
        if let (Some(group), [_, _, _, root, point, ..]) = (group, &mount[..]) {
            // A container sees only its own part of the tree.
            let below = Path::new(group).strip_prefix(root).unwrap_or("".as_ref());
            let folders = below
                .ancestors()
                .map(|folder| Path::new(point).join(folder));
            files
                .extend(folders.flat_map(|folder| names.iter().map(move |name| folder.join(name))));
        }
    }
    files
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
    let pages = limit.saturating_sub(HUGE_PAGE) / HUGE_PAGE;
    (0..workers)
        .map(|worker| (pages / workers + usize::from(worker < pages % workers)) * HUGE_PAGE)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_sought_in_the_group_and_above_it_in_either_hierarchy() {
        let unified = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n";
        let files = limit_files("0::/a.slice/b.service\n", unified);
        for file in [
            "a.slice/b.service/memory.max",
            "a.slice/memory.high",
            "memory.max",
        ] {
            assert!(
                files.contains(&Path::new("/sys/fs/cgroup").join(file)),
                "{files:?}"
            );
        }
        let in_container = "9 8 0:7 /docker/1 /cg/cpu rw - cgroup cgroup rw,cpu\n\
                            9 8 0:8 /docker/1 /cg/memory rw - cgroup cgroup rw,memory\n";
        let files = limit_files("5:cpu:/other\n4:memory:/docker/1\n", in_container);
        assert_eq!(files, [Path::new("/cg/memory/memory.limit_in_bytes")]);
    }

    #[test]
    fn locked_memory_is_shared_in_huge_pages_with_headroom() {
        assert_eq!(share_out(8 << 20, 1), [6 << 20]);
        assert_eq!(share_out(8 << 20, 4), [2 << 20, 2 << 20, 2 << 20, 0]);
        assert_eq!(share_out(64 << 10, 2), [0, 0]);
    }
}
