"""Measures the rows in which forebay calls an application, which is nginx on the client's core."""

from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Any

from .measure import Setup, measure_row
from .rows import APPLICATION, Row
from .server import free_port
from .tools import PEER_SOURCES
from .turns import running


def measure_with_application(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`."""
    port, folder = free_port(), parent / f"{row.name}-application"
    folder.mkdir()
    config = folder / "nginx.conf"
    config.write_text(Template((PEER_SOURCES / "application.conf").read_text()).substitute(dir=folder, port=port))
    url = f"http://127.0.0.1:{port}/"
    contenders = [
        one.but(flags=tuple(url if flag == APPLICATION else flag for flag in one.flags)) for one in row.contenders
    ]
    with running([setup.tools.nginx(), "-e", "stderr", "-c", config], port, setup.client_core, folder / "log"):
        results: dict[str, Any] = measure_row(setup, replace(row, contenders=contenders), parent)
    return results
