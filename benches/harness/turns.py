"""For rows in which each contender is started anew for each of its turns."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import Failed, Skipped
from .contenders import Contender
from .measure import summarise
from .rows import Row
from .server import Server

Sample = dict[str, float]


@contextmanager
def running(command: list[Any], port: int, core: int, log: Path) -> Iterator[Server]:
    server = Server(command, port, [core], log)
    try:
        server.wait_until_listening()
        yield server
    finally:
        server.stop()


def take_turns(row: Row, rounds: int, run: Callable[[Contender, int], Sample], warm_ups: int = 1) -> dict[str, Any]:
    """As `measure.measure_row`. `run` is given a contender and the round's number, warm-ups included."""
    samples: dict[str, list[Sample]] = {one.name: [] for one in row.contenders}
    failures: dict[str, dict[str, str]] = {}
    for turn in range(warm_ups + rounds):
        first = turn % len(row.contenders)
        for one in row.contenders[first:] + row.contenders[:first]:
            try:
                if one.name not in failures:
                    samples[one.name].append(run(one, turn))
            except (Skipped, Failed, OSError, subprocess.TimeoutExpired) as error:
                outcome = "skipped" if isinstance(error, Skipped) else "failed"
                failures[one.name] = {outcome: " ".join(str(error).split())}
    return {name: failures.get(name) or summarise(taken[warm_ups:]) for name, taken in samples.items()}
