"""Measures the rows of live channels, whose encoders and viewers are benches/live."""

import json
import subprocess
import time
from pathlib import Path
from typing import Any

from . import Failed, scratch
from .clients import LOAD_SECONDS
from .contenders import Contender
from .load import GIB
from .measure import Setup
from .rows import Row
from .server import core_times, free_port, pinned
from .turns import Sample, running, take_turns


def _push(setup: Setup, row: Row, contender: Contender, folder: Path) -> Sample:
    port, load, both = free_port(), row.load, [setup.server_core, setup.client_core]
    folder.mkdir()
    command = contender.command(setup.tools, contender, folder, port)
    viewers = "none" if row.live == "pushed" else "follow" if "--live" in contender.flags else "fetch"
    segments = load.requests // load.connections
    client = [setup.tools.channels(), port, folder / "files", load.connections, segments, viewers]
    with running(command, port, setup.server_core, folder.with_suffix(".log")) as server:
        server.find_children()
        server.wait_until_idle(2)
        server.find_children()
        began, cpu, stolen = time.monotonic(), server.cpu_seconds(), core_times(both)[1]
        done = subprocess.run(
            pinned([setup.client_core], client), capture_output=True, text=True, timeout=LOAD_SECONDS, check=False
        )
        if done.returncode:
            raise Failed(done.stderr.strip())
        sample: Sample = json.loads(done.stdout)
        sample["cpu_s_per_gib"] = (server.cpu_seconds() - cpu) / (load.bytes / GIB)
        sample["steal_share"] = (core_times(both)[1] - stolen) / (time.monotonic() - began) / len(both)
        sample["peak_mib"] = server.peak_mib()
    scratch.empty([path for path, _ in scratch.filled_files(folder / "files")])
    scratch.sync(folder)
    return sample


def measure_live(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`. A round is long enough to need no warm-up."""
    with scratch.row_folder(setup.tools, parent, row) as folder:
        return take_turns(row, setup.rounds, lambda one, turn: _push(setup, row, one, folder / f"{one.name}-{turn}"), 0)
