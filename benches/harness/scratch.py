"""Where contenders store, and how one's leavings are kept out of the next one's measurement.

After each measurement its files are emptied, which frees their pages and blocks, and the file
system is synced. They are deleted only at the very end, because ext4 without a journal steps
over recently deleted inodes one by one, which makes creating files slow for a minute or more.
"""

import ctypes
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from . import Skipped
from .tools import Tools, output

IMAGE_BYTES = 4 << 30
# Left lazy, the inode tables would be written during the measurements.
EXT4 = ("mkfs.ext4", "e2fsprogs", "-q", "-N", "262144", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0")
MAKERS = {
    "xfs": ("mkfs.xfs", "xfsprogs", "-q", "-K"),
    "ext4": EXT4,
    "ext4-no-journal": (*EXT4, "-O", "^has_journal"),
}
# How long ext4 may avoid a deleted inode.
RECENT_SECONDS = 360


def sync(folder):
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
            raise OSError(ctypes.get_errno(), f"can't sync {folder}")
    finally:
        os.close(descriptor)


def filled_files(folder):
    """Path and size of each file that has not been emptied yet."""
    for entry in os.scandir(folder):
        if entry.is_dir():
            yield from filled_files(entry.path)
        elif size := entry.stat().st_size:
            yield entry.path, size


def empty(paths):
    def empty_each(share):
        for path in share:
            os.truncate(path, 0)

    # On a disk mounted with `discard` each one waits for the device.
    threads = 8
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(empty_each, [paths[start::threads] for start in range(threads)]))


def evict(paths):
    """Drops synced files from the page cache."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)


def describe(folder):
    return output("findmnt", "-n", "-o", "FSTYPE,OPTIONS", "--target", folder)


@contextmanager
def run_folder(root):
    """A new folder in `root`, on ext4 away from the inodes that recent runs deleted.

    ext4 puts the children of a folder marked +T in the block groups with the fewest folders. Each
    run leaves its emptied folder for some minutes, which steers the next runs elsewhere.
    """
    root = root / "forebay-bench"
    root.mkdir(parents=True, exist_ok=True)
    if shutil.which("chattr"):
        subprocess.run(["chattr", "+T", root], capture_output=True)
    for old in root.iterdir():
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > RECENT_SECONDS:
                old.rmdir()
    folder = Path(tempfile.mkdtemp(prefix="run-", dir=root))
    try:
        sync(folder)
        yield folder
    finally:
        for child in folder.iterdir():
            shutil.rmtree(child)
        sync(folder)


def _must(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise Skipped(f"{command[0]}: {done.stderr.strip()}")
    return done.stdout.strip()


@contextmanager
def mounted(tools: Tools, folder: Path, file_system: str | None, flush_ms: int | None = None) -> Iterator[Path]:
    """Makes `folder`, and gives it or, with `file_system`, a folder on a new one."""
    folder.mkdir()
    with ExitStack() as stack:
        if file_system == "tmpfs":
            yield Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        elif file_system:
            yield _mount_image(tools, stack, folder, flush_ms, *MAKERS[file_system])
        else:
            yield folder


@contextmanager
def row_folder(tools, parent, row):
    """A folder on the file system that `row` asks for."""
    with mounted(tools, parent / row.name, row.file_system, row.flush_ms) as folder:
        if shutil.disk_usage(folder).free < 1.5 * row.load.stored_bytes:
            raise Skipped(f"it needs {1.5 * row.load.stored_bytes / 2**30:.1f} GiB free")
        yield folder


def _start_drive(tools: Tools, stack: ExitStack, image: Path, flush_ms: int) -> None:
    """Makes `image` a drive whose flushes are slow."""
    image.touch()
    command = [str(word) for word in (tools.drive(), image, IMAGE_BYTES >> 20, flush_ms * 1000)]
    drive = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
    if not drive.stdout or drive.stdout.readline() != b"ready\n":
        raise Skipped("the drive needs /dev/fuse")
    stack.callback(_must, "umount", "--lazy", image)


def _mount_image(tools, stack, folder, flush_ms, maker, package, *options):
    if os.geteuid() != 0:
        raise Skipped("mounting needs root; see --no-loop")
    image, mount = folder / "image", folder / "mount"
    mount.mkdir()
    stack.callback(sync, folder)
    stack.callback(image.unlink, missing_ok=True)
    if flush_ms is None:
        _must("fallocate", "--length", IMAGE_BYTES, image)
    else:
        _start_drive(tools, stack, image, flush_ms)
    # Without direct I/O the image's page cache would stand in for the disk. The drive has none.
    device = _must("losetup", "--find", "--show", f"--direct-io={'on' if flush_ms is None else 'off'}", image)
    stack.callback(_must, "losetup", "--detach", device)
    _must(tools.system(maker, package), *options, device)
    _must("mount", device, mount)
    # Lazily, since a killed server's ring lets go of its files a moment after the process ends.
    stack.callback(_must, "umount", "--lazy", mount)
    return mount
