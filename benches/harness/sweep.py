"""Looks for weak spots: every kind of request over every transport, at sizes from 1 KB to 1 GB.

Each cell gets a warm-up that compares the bytes, and one round, on a journalled ext4. The cells
are ranked by forebay's CPU as a multiple of the cheapest peer's, and the worst are measured again
in more rounds, since one round's noise can put a cell on top.
"""

import math
import shutil
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from . import scratch
from .cells import Cell
from .load import MIB, show_size
from .measure import Setup, measure_row
from .memory import WarmMemory
from .rows import Row
from .tables import markdown_table, number

WARM_BYTES = 512 * MIB
MEASURED_AGAIN = 10
SHARE_FOR_MEASURING_AGAIN = 0.12
HEADS = ["ratio", "kind", "transport", "size", "forebay µs", "peer µs", "peer", "with the kernel's work",
         "forebay /s", "peer /s", "other ratios", "rounds", "--size"]
LEGEND = """\
The ratio is forebay's CPU for a request, synced, over that of the cheapest peer, unsynced. nginx's PUT of the
same bytes stands in where nginx lacks the protocol. axum and @tus/server take part over plain HTTP/1.1 only, and
no peer speaks the drafts. To look closer at a line, give its --kind, --transport and --size."""


@dataclass(frozen=True)
class Outcome:
    cell: Cell
    row: Row
    # As `measure_row` gives them, with forebay first.
    contenders: dict[str, Any]

    @property
    def faults(self) -> list[str]:
        return [f"{name} {outcome}: {result[outcome]}" for name, result in self.contenders.items()
                for outcome in ("failed", "skipped") if outcome in result]

    def figure(self, name: str, figure: str = "cpu_us_per_file") -> float:
        return float(self.contenders[name]["median"][figure])

    @property
    def ours(self) -> str:
        return next(iter(self.contenders))

    @property
    def peers(self) -> list[str]:
        """The cheapest first."""
        return sorted(list(self.contenders)[1:], key=self.figure)

    @property
    def ratio(self) -> float:
        """A cell that could not be measured is worse than any other."""
        return math.inf if self.faults else self.figure(self.ours) / self.figure(self.peers[0])

    def line(self) -> list[object]:
        cell, files = self.cell, self.row.load.files
        size = f"{files:,} files" if self.row.load.mode == "list" else show_size(int(float(f"{cell.size:.3g}")))
        if self.faults:
            return ["failed", cell.kind, cell.transport, size, *[""] * (len(HEADS) - 5), cell.size]
        ours, (peer, *others) = self.ours, self.peers
        return [
            f"{self.ratio:.2f}", cell.kind, cell.transport, size,
            *(number(files * self.figure(name)) for name in (ours, peer)), peer,
            f"{self.figure(ours, 'whole_us_per_file') / self.figure(peer, 'whole_us_per_file'):.2f}",
            *(number(self.figure(name, "uploads_per_second")) for name in (ours, peer)),
            ", ".join(f"{name} {self.figure(ours) / self.figure(name):.2f}" for name in others),
            len(self.contenders[ours]["rounds"]), cell.size,
        ]


def worst_first(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda outcome: -outcome.ratio)


def report(outcomes: Sequence[Outcome], seed: int, drawn: int) -> str:
    ranked = worst_first(outcomes)
    faults = "\n".join(f"- {outcome.row.name}: {fault}" for outcome in ranked for fault in outcome.faults)
    table = markdown_table(HEADS, [outcome.line() for outcome in ranked])
    return "\n\n".join(filter(None, [f"### Sweep: {len(ranked)} of {drawn} cells, seed {seed}", table, faults, LEGEND]))


def sweep(setup: Setup, rows: dict[Cell, Row], folder: Path, seconds: float, warm: WarmMemory) -> list[Outcome]:
    """Begins no cell after `seconds`. An interruption gives what has been measured."""
    outcomes: dict[Cell, Outcome] = {}
    began = time.monotonic()

    def measure(cell: Cell, rounds: int) -> None:
        row = rows[cell]
        warm.renew(max(WARM_BYTES, row.load.stored_bytes))
        outcomes[cell] = outcome = Outcome(cell, row, measure_row(replace(setup, rounds=rounds), row, folder))
        # Only an ext4 without a journal is slowed by deleted inodes.
        shutil.rmtree(folder / row.name)
        scratch.sync(folder)
        print(f"{time.monotonic() - began:4.0f} s  {outcome.ratio:5.2f}  {row.name}", file=sys.stderr, flush=True)

    with suppress(KeyboardInterrupt):
        for cell in rows:
            if time.monotonic() - began > seconds * (1 - SHARE_FOR_MEASURING_AGAIN):
                break
            measure(cell, 1)
        for _ in range(MEASURED_AGAIN if setup.rounds > 1 else 0):
            unsure = [one for one in worst_first(outcomes.values())[:MEASURED_AGAIN]
                      if not one.faults and len(one.contenders[one.ours]["rounds"]) == 1]
            if not unsure or time.monotonic() - began > seconds:
                break
            measure(unsure[0].cell, setup.rounds)
    return list(outcomes.values())
