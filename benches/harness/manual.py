"""Writes a run's figures into the manual.

A block is the table right after `<!-- benches/run: NAME -->`. The lines of the rows that ran are
replaced, and the others stay.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from .chart import chart
from .manual_tables import TABLES, Result, Table
from .rows import SIZES, size_row_name

PAGES = ("README.md", "docs/performance.md")
CHART = "docs/performance.svg"
# The block that says what the figures were measured with.
HOST = "host"
BLOCK = re.compile(r"^(<!-- benches/run: (\S+) -->\n)((?:\|.*\n)*)", re.MULTILINE)


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |\n"


def _cells(line: str) -> list[str]:
    return line.strip("| \n").split(" | ")


def merged(old: str, heads: Sequence[str], order: Sequence[str], fresh: dict[str, list[str]]) -> str:
    """The table `old`, with the `fresh` cells after their labels. Old lines stay only under the same heads."""
    if not fresh:
        return old
    first, _, rest = old.partition("\n")
    kept = rest.splitlines(keepends=True) if first + "\n" == _line(heads) else []
    lines = {_cells(line)[0]: line for line in kept}
    lines |= {label: _line([label, *cells]) for label, cells in fresh.items()}
    return _line(heads) + "|---" * len(heads) + "|\n" + "".join(lines.get(label, "") for label in order)


def replace_blocks(page: str, new_body: Callable[[str, str], str]) -> str:
    """`new_body` is given each block's name and body."""
    return BLOCK.sub(lambda block: block[1] + new_body(block[2], block[3]), page)


def objection(result: Result) -> str | None:
    """Why a row's figures may not be published."""
    for name, contender in result["contenders"].items():
        if "median" not in contender:
            return f"{name} {'failed' if 'failed' in contender else 'was skipped'}"
    if len({one.get("key_exchange") for one in result["contenders"].values()} - {None}) > 1:
        return "its servers chose different key exchanges"
    return None


def _filled(table: Table, old: str, rows: dict[str, Result]) -> str:
    fresh = {line.label: [cell(rows[line.row]) for cell in line.cells] for line in table.lines if line.row in rows}
    return merged(old, table.heads, [line.label for line in table.lines], fresh)


def _host(old: str, host: dict[str, Any]) -> str:
    """One line of versions. Those of the peers that took no part stay."""
    lines = old.splitlines()
    facts = dict(zip(_cells(lines[0]), _cells(lines[-1]), strict=True)) if lines else {}
    facts |= {"processor": host["processor"], "Linux": host["kernel"].partition("-")[0], **host["peers"]}
    return _line(facts) + "|---" * len(facts) + "|\n" + _line(facts.values())


def write(root: Path, results: dict[str, Any]) -> list[str]:
    """`results` is what results.json holds. Gives the reasons for whatever was measured and not written."""
    objections = {row["name"]: objection(row) for row in results["rows"]}
    rows = {row["name"]: row for row in results["rows"] if not objections[row["name"]]}
    left_out = [f"{name} is not written: {why}" for name, why in objections.items() if why]
    if not rows:
        return left_out

    def new_body(name: str, old: str) -> str:
        return _host(old, results["host"]) if name == HOST else _filled(TABLES[name], old, rows)

    for page in PAGES:
        (root / page).write_text(replace_blocks((root / page).read_text(), new_body))
    charted = {size: rows[size_row_name(size)] for size in SIZES if size_row_name(size) in rows}
    if len(charted) == len(SIZES):
        (root / CHART).write_text(chart(charted))
    elif charted:
        left_out.append("the chart is not written: it needs the whole group `sizes`")
    return left_out
