"""Measures a page of a folder's listing, and what the worker's other requests feel of it."""

import json
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from . import Failed, scratch
from .contenders import Contender
from .measure import Setup
from .rows import Row
from .server import free_port
from .turns import Sample, running, take_turns

PAGES = 5


def _get(connection: HTTPConnection, path: str) -> tuple[float, bytes]:
    began = time.monotonic()
    connection.request("GET", path)
    reply = connection.getresponse()
    body = reply.read()
    if reply.status != 200:
        raise Failed(f"{path}: {reply.status}")
    return (time.monotonic() - began) * 1e3, body


def _pages(port: int) -> list[float]:
    times, after = [], ""
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        for page in range(PAGES):
            took, body = _get(connection, f"/files/many/?after={after}")
            times.append(took)
            after = json.loads(body)["next"]
            if after != f"{page * 1000 + 999:07}.jpg":
                raise Failed(f"page {page} ends with {after}")
    return times


def _run(setup: Setup, contender: Contender, folder: Path) -> Sample:
    port = free_port()
    others: list[float] = []
    command = contender.command(setup.tools, contender, folder, port)
    with (
        running(command, port, setup.server_core, folder / "log") as server,
        closing(HTTPConnection("127.0.0.1", port, timeout=60)) as other,
        ThreadPoolExecutor(1) as pool,
    ):
        _get(other, "/files/many/0000000.jpg")
        before, listing = server.peak_mib(), pool.submit(_pages, port)
        while not listing.done() or not others:
            others.append(_get(other, "/files/many/0000000.jpg")[0])
            time.sleep(0.005)
        others.sort()
        return {
            "page_ms": statistics.median(listing.result()),
            "p99_ms": others[int(0.99 * (len(others) - 1))],
            "added_mib": server.peak_mib() - before,
        }


def measure_listing(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`. The files are links to a few empty ones, which is quicker to make."""
    with scratch.row_folder(setup.tools, parent, row) as folder:
        many = folder / "files/many"
        many.mkdir(parents=True)
        for number in range(row.load.requests):
            name, first = (f"{many}/{own:07}.jpg" for own in (number, number - number % 50_000))
            if name == first:
                Path(name).touch()
            else:
                os.link(first, name)
        return take_turns(row, setup.rounds, lambda one, _: _run(setup, one, folder))
