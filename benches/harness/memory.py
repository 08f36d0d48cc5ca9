"""Keeps some free memory warm for the page cache.

A virtual machine may hand free 2 MiB blocks back to its host within seconds. A contender that
fills the page cache then pays for the host's page faults, or not, by the luck of the timing,
which can double its CPU time. So memory is touched once and freed, all but one page of each block:
what is left is too small to hand back, and the kernel uses small free blocks first.
"""

import mmap
from contextlib import contextmanager, suppress

BLOCK_BYTES = 2 << 20
# Linux's MADV_COLD, which splits a huge page when applied to a part of it.
SPLIT = 20


@contextmanager
def kept_warm(size):
    size -= size % -BLOCK_BYTES
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        memory[:: mmap.PAGESIZE] = b"\1" * (size // mmap.PAGESIZE)
        with suppress(OSError):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
            for block in range(0, size, BLOCK_BYTES):
                memory.madvise(SPLIT, block, mmap.PAGESIZE)
        for block in range(0, size, BLOCK_BYTES):
            memory.madvise(mmap.MADV_DONTNEED, block + mmap.PAGESIZE, BLOCK_BYTES - mmap.PAGESIZE)
        yield
