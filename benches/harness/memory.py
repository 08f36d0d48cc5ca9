"""Keeps some free memory warm for the page cache.

A virtual machine may hand free 2 MiB blocks back to its host within seconds. A contender that
fills the page cache then pays for the host's page faults, or not, by the luck of the timing,
which can double its CPU time. So memory is touched once and freed, all but one page of each block:
what is left is too small to hand back, and the kernel uses small free blocks first. The pages
that stay are pinned, or compaction would move them away and make the blocks whole again.
"""

import ctypes
import fcntl
import mmap
import os
import time
from contextlib import ExitStack, contextmanager, suppress

BLOCK_BYTES = 2 << 20
# Linux's MADV_COLD, which splits a huge page when applied to a part of it.
SPLIT = 20
PIPE_PAGES = 256
MOST_BYTES = 1 << 30
# Warm memory is used up within minutes.
FRESH_SECONDS = 30


def _pin(memory: mmap.mmap, stack: ExitStack) -> None:
    """The first page of each block. A pipe holds on to the pages that are spliced into it."""
    start, vmsplice = ctypes.addressof(ctypes.c_char.from_buffer(memory)), ctypes.CDLL(None, use_errno=True).vmsplice
    for number, block in enumerate(range(0, len(memory), BLOCK_BYTES)):
        if number % PIPE_PAGES == 0:
            reader, writer = os.pipe()
            stack.callback(os.close, reader)
            stack.callback(os.close, writer)
            fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, PIPE_PAGES * mmap.PAGESIZE)
        if vmsplice(writer, (ctypes.c_size_t * 2)(start + block, 1), ctypes.c_size_t(1), 0) != 1:
            raise OSError(ctypes.get_errno(), "cannot pin memory")


@contextmanager
def _kept_warm(size):
    size -= size % -BLOCK_BYTES
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory, ExitStack() as pins:
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = b"\1" * (size // mmap.PAGESIZE)
        with suppress(OSError):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
            for block in range(0, size, BLOCK_BYTES):
                memory.madvise(SPLIT, block, mmap.PAGESIZE)
        for block in range(0, size, BLOCK_BYTES):
            memory.madvise(mmap.MADV_DONTNEED, block + mmap.PAGESIZE, BLOCK_BYTES - mmap.PAGESIZE)
        _pin(memory, pins)
        yield


class WarmMemory:
    def __init__(self, is_wanted: bool) -> None:
        self.is_wanted, self.stack, self.size, self.since = is_wanted, ExitStack(), 0, 0.0

    def renew(self, size: int) -> None:
        """Before a contender puts `size` bytes into the page cache."""
        size = min(size, MOST_BYTES)
        if self.is_wanted and (size > self.size or time.monotonic() - self.since > FRESH_SECONDS):
            self.stack.close()
            # Only half of it is in blocks as large as the page cache likes.
            self.stack.enter_context(_kept_warm(3 * size))
            self.size, self.since = size, time.monotonic()

    def close(self) -> None:
        self.stack.close()
