"""CPU against file size as one SVG, on logarithmic scales: a panel for each kind of upload, with its peer."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .load import show_size

WIDTH, HEIGHT = 940, 440
LEFT, TOP, PANEL_WIDTH, PANEL_HEIGHT, GAP = 52, 84, 264, 264, 36
FIGURE = "cpu_s_per_gib"
# Each has its title, and the contenders that are forebay and the peer.
PANELS = [
    ("PUT", "forebay", "nginx"),
    ("PUT over TLS", "forebay-tls", "nginx-tls"),
    ("Form", "forebay-form", "axum"),
]
STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1b2430 } .title { font-weight: 600 } .faint { fill: #5d6978 }
.page { fill: #fff } .grid { stroke: #e1e5ea } polyline { fill: none; stroke-width: 2 }
polyline.ours { stroke: #1769c2 } circle.ours, text.ours { fill: #1769c2 }
polyline.peer { stroke: #b4560f; stroke-dasharray: 5 3 } circle.peer, text.peer { fill: #b4560f }
"""

# The rows of results.json, by their files' size.
Rows = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class Axis:
    least: float
    most: float
    start: float
    length: float

    def at(self, value: float) -> float:
        return round(self.start + self.length * math.log(value / self.least) / math.log(self.most / self.least), 1)


def _costs(rows: Rows, contender: str) -> dict[int, float]:
    return {size: row["contenders"][contender]["median"][FIGURE] for size, row in sorted(rows.items())}


def _text(x: float, y: float, words: str, kind: str = "faint", anchor: str = "middle") -> str:
    return f'<text class="{kind}" x="{x:g}" y="{y:g}" text-anchor="{anchor}">{words}</text>'


def _ticks(least: float, most: float) -> list[float]:
    """The steps of 1, 3, 10 and so on that enclose both."""
    steps = [factor * 10.0**power for power in range(-3, 6) for factor in (1, 3)]
    first, last = max(step for step in steps if step <= least), min(step for step in steps if step > most)
    return [step for step in steps if first <= step <= last]


def _panel(rows: Rows, left: int, ticks: list[float], title: str, ours: str, peer: str) -> Iterator[str]:
    bottom, right = TOP + PANEL_HEIGHT, left + PANEL_WIDTH
    x, y = Axis(min(rows), max(rows), left + 12, PANEL_WIDTH - 24), Axis(ticks[0], ticks[-1], bottom, -PANEL_HEIGHT)
    yield _text(left, TOP - 14, title, "title", "start")
    for tick in ticks:
        yield f'<path class="grid" d="M{left} {y.at(tick)}H{right}"/>'
        if left == LEFT:
            yield _text(left - 8, y.at(tick) + 4, f"{tick:g}", anchor="end")
    for place, (kind, contender) in enumerate([("peer", peer), ("ours", ours)]):
        points = [(x.at(size), y.at(cost)) for size, cost in _costs(rows, contender).items()]
        yield f'<polyline class="{kind}" points="{" ".join(f"{a},{b}" for a, b in points)}"/>'
        yield from (f'<circle class="{kind}" cx="{a}" cy="{b}" r="3"/>' for a, b in points)
        yield _text(right - 56 * place, TOP - 14, contender.partition("-")[0], f"title {kind}", "end")
    for size in sorted(rows):
        digits, unit = show_size(size).split()
        yield _text(x.at(size), bottom + 18, digits)
        yield _text(x.at(size), bottom + 33, unit)
        yield _text(x.at(size), bottom + 56, f"{_costs(rows, ours)[size] / _costs(rows, peer)[size]:.2f}", "ours")


def chart(rows: Rows) -> str:
    costs = [cost for _, *pair in PANELS for contender in pair for cost in _costs(rows, contender).values()]
    title = "Server CPU against file size, in seconds for each GiB. Less is better."
    marks = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" role="img">',
        f"<title>{title}</title><style>{STYLE}</style>",
        '<rect class="page" width="100%" height="100%"/>',
        _text(LEFT, 22, title, "title", "start"),
        _text(LEFT, 41, "forebay syncs before it replies, and the peers do not. Both scales are logarithmic.",
              anchor="start"),
        _text(LEFT, HEIGHT - 12, "Under each size is forebay's CPU as a share of the peer's.", "ours", "start"),
    ]
    for place, panel in enumerate(PANELS):
        marks += _panel(rows, LEFT + place * (PANEL_WIDTH + GAP), _ticks(min(costs), max(costs)), *panel)
    return "\n".join([*marks, "</svg>\n"])
