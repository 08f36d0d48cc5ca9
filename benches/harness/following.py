"""Makes a backlog of events, and waits for a server's followers to deal with it."""

import re
import time

from . import Failed
from .clients import LOAD_SECONDS, Clients
from .load import Load
from .measure import Setup
from .probes import metrics_text
from .server import Server


def fill(setup: Setup, load: Load, server: Server) -> float:
    """Sends the load, and gives the seconds that it took."""
    clients = Clients(setup.tools, setup.client_core, server.port, load_flags=setup.load_flags)
    return float(clients.upload(load)["seconds"])


def catch_up(server: Server) -> None:
    deadline = time.monotonic() + LOAD_SECONDS
    while re.search(r"^forebay_follower_lag_events\S* [1-9]", metrics := metrics_text(server.port), re.MULTILINE):
        if time.monotonic() > deadline or re.search(r"^forebay_follower_failures\S* [1-9]", metrics, re.MULTILINE):
            raise Failed(f"it did not catch up: {server.log.read_text()[-400:]}")
        time.sleep(0.05)
