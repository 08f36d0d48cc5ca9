"""Makes a backlog of events, and waits for a server's followers to deal with it."""

import json
import re
import subprocess
import time

from . import Failed
from .measure import LOAD_SECONDS, Setup
from .probes import metrics_text
from .rows import Load
from .server import Server, pinned


def fill(setup: Setup, load: Load, server: Server) -> float:
    """Sends the load, and gives the seconds that it took."""
    command = [setup.tools.load(), f"http://127.0.0.1:{server.port}/files/", "--json"]
    command = pinned([setup.client_core], [*command, *load.flags(), *setup.load_flags])
    done = subprocess.run(command, capture_output=True, text=True, timeout=LOAD_SECONDS, check=False)
    if done.returncode:
        raise Failed(done.stderr.strip() or done.stdout.strip())
    return float(json.loads(done.stdout)["seconds"])


def catch_up(server: Server) -> None:
    deadline = time.monotonic() + LOAD_SECONDS
    while re.search(r"^forebay_follower_lag_events\S* [1-9]", metrics := metrics_text(server.port), re.MULTILINE):
        if time.monotonic() > deadline or re.search(r"^forebay_follower_failures\S* [1-9]", metrics, re.MULTILINE):
            raise Failed(f"it did not catch up: {server.log.read_text()[-400:]}")
        time.sleep(0.05)
