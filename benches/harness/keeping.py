"""Measures what --keep costs while a store's files are kept, at a restart, and when they all go."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import Failed, scratch
from .contenders import Contender
from .following import fill
from .measure import Setup
from .probes import metrics_text
from .rows import Row
from .server import Server, free_port
from .turns import Sample, running, take_turns

IDLE_SECONDS = 10
MOST_SECONDS = 900
THREAD = "forebay-keep"


@contextmanager
def _keeping(setup: Setup, contender: Contender, folder: Path, age: str) -> Iterator[Server]:
    port, own = free_port(), contender.but(flags=(*contender.flags, "--keep", age))
    command = own.command(setup.tools, own, folder, port)
    with running(command, port, setup.server_core, folder.with_suffix(".log")) as server:
        metrics_text(port)
        yield server


def _expired(server: Server) -> int:
    found = re.search(r"^forebay_expired_files_total (\d+)", metrics_text(server.port), re.MULTILINE)
    return int(found[1]) if found else 0


def _run(setup: Setup, row: Row, contender: Contender, folder: Path) -> Sample:
    sample: Sample = {}
    with _keeping(setup, contender, folder, "1h") as server:
        fill(setup, row.load, server)
        # Until the checkpoint has moved, a start would have recovery to do.
        time.sleep(3)
    with _keeping(setup, contender, folder, "1h") as server:
        time.sleep(IDLE_SECONDS)
        sample["keeping_cpu_ms"] = server.thread_seconds(THREAD) * 1e3
        sample["keeping_mib"] = server.peak_mib()
    with _keeping(setup, contender, folder, "1s") as server:
        began, before = time.monotonic(), server.cpu_seconds()
        while _expired(server) < row.load.requests:
            if time.monotonic() - began > MOST_SECONDS:
                raise Failed(f"only {_expired(server)} files expired")
            time.sleep(0.1)
        sample["cpu_us_per_file"] = (server.cpu_seconds() - before) * 1e6 / row.load.requests
        sample["peak_mib"] = server.peak_mib()
    if any((folder / "files").iterdir()):
        raise Failed("something is left in files/")
    return sample


def measure_keeping(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`."""
    with scratch.row_folder(setup.tools, parent, row) as folder:
        return take_turns(row, setup.rounds, lambda one, turn: _run(setup, row, one, folder / f"{one.name}-{turn}"), 0)
