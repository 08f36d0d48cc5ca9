"""Measures the rows in which forebay calls an application, which is nginx on the client's core."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Any

from . import scratch
from .contenders import Contender
from .following import catch_up, fill
from .measure import Setup, measure_row
from .probes import metrics_text
from .rows import APPLICATION, Row
from .server import free_port
from .tools import PEER_SOURCES
from .turns import Sample, running, take_turns


@contextmanager
def _with_application(setup: Setup, row: Row, parent: Path) -> Iterator[Row]:
    """Runs it, and gives the row with its URL filled in."""
    port, folder = free_port(), parent / f"{row.name}-application"
    folder.mkdir()
    config = folder / "nginx.conf"
    config.write_text(Template((PEER_SOURCES / "application.conf").read_text()).substitute(dir=folder, port=port))
    url = f"http://127.0.0.1:{port}/"
    contenders = [
        one.but(flags=tuple(url if flag == APPLICATION else flag for flag in one.flags)) for one in row.contenders
    ]
    with running([*setup.tools.nginx(), "-e", "stderr", "-c", config], port, setup.client_core, folder / "log"):
        yield replace(row, contenders=contenders)


def measure_with_application(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`."""
    with _with_application(setup, row, parent) as filled:
        results: dict[str, Any] = measure_row(setup, filled, parent)
    return results


def _deliver(setup: Setup, row: Row, contender: Contender, folder: Path) -> Sample:
    port, log = free_port(), folder.with_suffix(".log")
    unhooked = contender.command(setup.tools, contender.but(flags=()), folder, port)
    with running(unhooked, port, setup.server_core, log) as server:
        fill(setup, row.load, server)
    with running(contender.command(setup.tools, contender, folder, port), port, setup.server_core, log) as server:
        # It listens before it has opened its store, and answers only after.
        metrics_text(port)
        began, before = time.monotonic(), server.cpu_seconds()
        catch_up(server)
        return {
            "uploads_per_second": row.load.requests / (time.monotonic() - began),
            "cpu_us_per_file": (server.cpu_seconds() - before) * 1e6 / row.load.requests,
        }


def measure_webhooks(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`. A store is filled, and then its events are posted."""
    with _with_application(setup, row, parent) as filled, scratch.row_folder(setup.tools, parent, row) as folder:

        def run(one: Contender, turn: int) -> Sample:
            return _deliver(setup, row, one, folder / f"{one.name}-{turn}")

        return take_turns(filled, setup.rounds, run)
