"""curl as a row's client, for faults that depend on how a sender writes.

It makes raw uploads one after another, each on a new connection, and reports as forebay-load does.
"""

import filecmp
import os
import resource
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from . import Failed

UPLOAD_SECONDS = 120


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _put(curl: list[str], source: str, url: str) -> float:
    """The seconds from connecting to the reply."""
    command = [*curl, "--silent", "--show-error", "--fail", "--noproxy", "*", "--output", os.devnull]
    command += ["--max-time", str(UPLOAD_SECONDS), "--write-out", "%{time_total}", "--upload-file", source, url]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise Failed(done.stderr.strip())
    return float(done.stdout)


def upload(curl: list[str], url: str, size: int, count: int, verify_in: Path | None) -> dict[str, Any]:
    """Puts `count` files below `url`, and compares them with those in the folder `verify_in`."""
    names = [f"{time.monotonic_ns()}-{number}" for number in range(count)]
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as source:
        source.write(os.urandom(size))
        source.flush()
        cpu_before = _children_cpu_seconds()
        times = [_put(curl, source.name, url + name) for name in names]
        cpu_seconds = _children_cpu_seconds() - cpu_before
        if verify_in and not all(filecmp.cmp(source.name, verify_in / name, shallow=False) for name in names):
            raise Failed("a stored file differs from what was sent")
    seconds, slowest_ms = sum(times), max(times) * 1000
    return {
        "bytes": size * count,
        "seconds": seconds,
        "gib_per_second": size * count / seconds / 2**30,
        "uploads_per_second": count / seconds,
        "latency_ms": {"p50": statistics.median(times) * 1000, "p99": slowest_ms, "max": slowest_ms},
        "client_cpu_seconds": cpu_seconds,
    }
