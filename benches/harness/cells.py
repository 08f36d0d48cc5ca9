"""What the sweep measures: its kinds of request and transports, and how sizes are drawn for them.

A new kind is one entry in `KINDS`. If no client sends it yet, it also needs one in `work.BY_MODE`.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from .contenders import AXUM, FOREBAY, NGINX, TUS_NODE, Contender
from .load import KB, MB, Load
from .rows import Row

LEAST_SIZE, DECADES = KB, 6
MOST_SIZE = LEAST_SIZE * 10**DECADES
MOST_AT_ONCE = 32
MOST_HTTP2_CONNECTIONS = 4
# A handshake costs as much as several small requests.
MOST_NEW_TLS_CONNECTIONS = 400


@dataclass(frozen=True)
class Kind:
    # For a size, a round's load. Its connections are left to the transport.
    load: Callable[[int], Load]
    # The cheapest one that speaks the transport is the yardstick.
    peers: tuple[Contender, ...]
    ours: Contender = FOREBAY


@dataclass(frozen=True)
class Transport:
    tls: bool = False
    http2: bool = False
    new_connections: bool = False


def _files(mode: str, round_bytes: int = 200 * MB, most: int = 1500, **more: Any) -> Callable[[int], Load]:
    return lambda size: Load(mode, size, max(1, min(most, round_bytes // size)), 1, **more)


def _folder(size: int) -> Load:
    """The range of sizes stands for folders of 1 to 1,000 files."""
    files = round((size / LEAST_SIZE) ** 0.5)
    return Load("list", KB, min(4000, 64_000 // files), 1, files=files)


# nginx speaks none of the other upload protocols, so its raw PUT of the same bytes stands in. That is the
# same yardstick for all of them, and a harder one than their own peers.
PUT_STANDS_IN = NGINX.but(name="nginx's PUT", load={"mode": "raw", "draft": None})

KINDS = {
    "form": Kind(_files("multipart"), (PUT_STANDS_IN, AXUM)),
    "raw": Kind(_files("raw"), (NGINX,)),
    "chunked": Kind(_files("raw", chunk_bytes=16 * KB), (NGINX,)),
    "tus": Kind(_files("tus", most=600), (PUT_STANDS_IN, TUS_NODE)),
    "draft": Kind(_files("raw", most=1000, draft=6), (PUT_STANDS_IN,)),
    "download": Kind(_files("download", 400 * MB, 6000), (NGINX,)),
    "delete": Kind(_files("delete", most=1000), (NGINX,)),
    "list": Kind(_folder, (NGINX,)),
}
TRANSPORTS = {
    "plain": Transport(),
    "tls": Transport(tls=True),
    "http2": Transport(http2=True),
    "http2-tls": Transport(tls=True, http2=True),
    "new-plain": Transport(new_connections=True),
    "new-tls": Transport(tls=True, new_connections=True),
}


@dataclass(frozen=True)
class Cell:
    kind: str
    transport: str
    size: int

    def row(self) -> Row:
        kind, transport = KINDS[self.kind], TRANSPORTS[self.transport]
        load = replace(kind.load(self.size), new_connections=transport.new_connections)
        if transport.tls and transport.new_connections:
            load = replace(load, requests=min(load.requests, MOST_NEW_TLS_CONNECTIONS))
        # A connection that is kept has several requests to spread its cost over.
        at_once = min(MOST_AT_ONCE, max(load.requests // 8, min(4, load.requests)))
        connections = min(MOST_HTTP2_CONNECTIONS, at_once) if transport.http2 else at_once
        load = replace(load, connections=connections, streams=at_once // connections if transport.http2 else None)
        peers = [peer for peer in kind.peers if not (peer.plain_only and (transport.tls or transport.http2))]
        row = Row(f"{self.kind}-{self.transport}-{self.size}", load, [kind.ours, *peers], file_system=None,
                  warm_up={"requests": max(at_once, load.requests // 4)})
        return row.over_tls() if transport.tls else row


def draw(seed: int) -> Iterator[Cell]:
    """Every kind over every transport, once in each decade, at a log-uniform size within it.

    They come in passes that each have every pair once, with each kind's transports in different
    decades, so that a sweep which is cut short is still even.
    """
    chance = random.Random(seed)
    first_decades = {kind: chance.sample(range(len(TRANSPORTS)), len(TRANSPORTS)) for kind in KINDS}
    # Each step is far from those before it.
    for step in (0, 3, 1, 4, 2, 5):
        cells = [
            Cell(kind, transport, int(LEAST_SIZE * 10 ** ((first + step) % DECADES + chance.random())))
            for kind in KINDS
            for transport, first in zip(TRANSPORTS, first_decades[kind], strict=True)
        ]
        chance.shuffle(cells)
        yield from cells
