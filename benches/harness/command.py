"""Runs forebay side by side with its peers: each server on one core, the client on another.

It needs root, for loop devices and Debian's packages, and micromamba, for a current OpenSSL. Peers
are installed by package name under target/peers. Tables go to standard output as Markdown, and to
target/bench with the figures as JSON. The exit status is 1 if a contender failed, or if
--write-manual left something out; a missed target is only marked.
"""

import argparse
import json
import os
import platform
import random
import resource
import shlex
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import asdict, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from . import Failed, Skipped, cells, manual, scratch, sweep, tables, work
from .application import measure_webhooks, measure_with_application
from .contenders import Contender
from .keeping import measure_keeping
from .listing import measure_listing
from .live import measure_live
from .measure import Setup, measure_row
from .memory import WarmMemory
from .rows import ROWS, Row
from .shipping import measure_shipping
from .tools import ROOT, TARGET, Tools, output

EXAMPLES = """examples:
  benches/run --write-manual         everything, and renew the manual's tables and chart
  benches/run everyday --rounds 5
  benches/run 'large-*' --only forebay,nginx,axum,disk --no-build
  benches/run put-200k --variant 'old=/tmp/forebay' --variant 'portable=--io portable'
  benches/run sweep                  look for weak spots; see `benches/run sweep --help`
"""
# What the manual's method rules out.
CHANGE_THE_METHOD = ("variant", "serve_flags", "load_flags", "only", "without", "cold_memory", "no_loop", "settle")


def _parser(name: str, description: str | None, epilog: str | None = None) -> argparse.ArgumentParser:
    """With the flags that rows and the sweep share."""
    parser = argparse.ArgumentParser(
        name, description=description, epilog=epilog, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--rounds", type=int, default=3, help="the usual number of rounds after the warm-up (default: 3)")
    add("--settle", type=float, default=0.05, metavar="SECONDS", help="pause before each round (default: 0.05)")
    add("--cold-memory", action="store_true", help="let peers pay for a virtual machine's first touch of memory")
    add("--no-build", action="store_true", help="use the release binaries as they are")
    add("--serve-flags", default="", metavar="FLAGS", help="for every forebay, as --serve-flags='--io portable'")
    add("--load-flags", default="", metavar="FLAGS", help="for forebay-load, as --load-flags=--chunked")
    add("--dir", type=Path, default=TARGET, help="a folder on the disk to measure (default: target)")
    add("--no-loop", action="store_true", help="store in that folder itself, in place of an ext4 on a loop device")
    add("--peers", type=Path, default=TARGET / "peers", metavar="DIR", help="where peers are installed")
    add("--out", type=Path, default=TARGET / "bench", metavar="DIR", help="for the results, as Markdown and JSON")
    return parser


def rows_parser() -> argparse.ArgumentParser:
    parser = _parser("benches/run", __doc__, EXAMPLES)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="rows or groups, with * as a wildcard (default: all)")
    add("--list", action="store_true", help="show the rows and their contenders")
    add("--only", metavar="NAME,…", help="these contenders alone, with * as a wildcard")
    add("--without", metavar="NAME,…", help="all contenders but these")
    add("--variant", action="append", default=[], metavar="'NAME=[BINARY] [FLAGS]'",
        help="add a copy of each row's first forebay and its targets, with another binary or more flags")
    add("--write-manual", action="store_true", help="put these rows' figures into docs/performance.md and the README")
    return parser


def _sweep_parser() -> argparse.ArgumentParser:
    parser = _parser("benches/run sweep", sweep.__doc__)
    add = parser.add_argument
    add("--kind", action="append", choices=cells.KINDS, help="only this kind; repeatable")
    add("--transport", action="append", choices=cells.TRANSPORTS, help="only this transport; repeatable")
    add("--size", action="append", type=int, metavar="BYTES", help="this size in place of drawn ones; repeatable")
    add("--minutes", type=float, default=10, help="begin no cell after this time (default: 10)")
    add("--seed", type=int, default=random.randrange(10**6), help="draw an earlier sweep's sizes again")
    return parser


def refusal_to_write(args: argparse.Namespace, parser: argparse.ArgumentParser) -> str | None:
    changed = [name for name in CHANGE_THE_METHOD if getattr(args, name) != parser.get_default(name)]
    if changed:
        return f"--write-manual takes the manual's method, which has no --{changed[0].replace('_', '-')}"
    least = parser.get_default("rounds")
    return f"--write-manual takes at least {least} rounds" if args.rounds < least else None


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatch(name, pattern) for pattern in patterns)


def _with_flags(contender: Contender, flags: list[str]) -> Contender:
    return replace(contender, flags=(*contender.flags, *flags)) if contender.is_ours else contender


def _variant(original: Contender, text: str) -> Contender:
    name, _, words = text.partition("=")
    flags = shlex.split(words)
    binary = "" if not flags or flags[0].startswith("-") else os.path.abspath(flags.pop(0))
    return _with_flags(replace(original, name=name, binary=binary), flags)


def _as_asked(row: Row, args: argparse.Namespace) -> Row:
    if args.no_loop and row.file_system == "ext4" and not row.flush_ms:
        row = replace(row, file_system=None)
    return replace(row, contenders=[_with_flags(one, shlex.split(args.serve_flags)) for one in row.contenders])


def _select(args: argparse.Namespace, parser: argparse.ArgumentParser) -> Iterator[Row]:
    for pattern in args.rows:
        if not any(fnmatch(row.name, pattern) or fnmatch(row.group, pattern) for row in ROWS):
            parser.error(f"no row or group is called {pattern!r}; see --list")
    only, without = (args.only or "*").split(","), args.without.split(",") if args.without else []
    for pattern in only + without:
        if not any(fnmatch(contender.name, pattern) for row in ROWS for contender in row.contenders):
            parser.error(f"no contender is called {pattern!r}; see --list")
    for row in (_as_asked(row, args) for row in ROWS):
        if args.rows and not _matches(row.name, args.rows) and not _matches(row.group, args.rows):
            continue
        first = row.contenders[0]
        chosen = [one for one in row.contenders if _matches(one.name, only) and not _matches(one.name, without)]
        variants = [_variant(first, text) for text in args.variant] if first.is_ours else []
        inherited = [replace(target, ours=variant.name)
                     for variant in variants for target in row.targets if target.ours == first.name]
        if chosen or variants:
            yield replace(row, contenders=chosen + variants, targets=(*row.targets, *inherited))


def _install(tools: Tools, rows: list[Row]) -> None:
    """Builds and installs everything first, so that none of it runs beside a measurement."""
    tools.load()
    if any(row.network for row in rows):
        tools.relay()
    if any(row.flush_ms for row in rows):
        tools.drive()
    if any(row.live for row in rows):
        tools.channels()
    if any(row.ships for row in rows):
        tools.object_store()
    if any(one.tls for row in rows for one in row.contenders):
        tools.openssl()
    if any(work.BY_MODE[row.load.mode] is not work.Uploads for row in rows):
        with suppress(Skipped):
            tools.h2load()
    for contender in (contender for row in rows for contender in row.contenders):
        with suppress(Skipped), tempfile.TemporaryDirectory() as folder:
            contender.command(tools, contender, Path(folder), 0)


def _host(setup: Setup, folder: Path) -> dict[str, Any]:
    models = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return {
        "date": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
        "command": shlex.join(["benches/run", *sys.argv[1:]]),
        "commit": output("git", "-C", ROOT, "describe", "--always", "--dirty"),
        "processor": f"{os.cpu_count()} × {models[0].split(': ')[1] if models else platform.machine()}",
        "kernel": platform.release(),
        "file_system": " ".join(scratch.describe(folder).split()),
        "rounds": setup.rounds,
        "client_flags": shlex.join(setup.load_flags),
        "peers": dict(sorted(setup.tools.versions.items())),
    }


def _measurer(row: Row) -> Callable[[Setup, Row, Path], dict[str, Any]]:
    special = [(row.ships, measure_shipping), (row.live, measure_live), (row.keeps, measure_keeping),
               (row.lists, measure_listing), (row.posts, measure_webhooks),
               (row.calls_application, measure_with_application)]
    return next((measure for applies, measure in special if applies), measure_row)


def _save(out: Path, name: str, results: dict[str, Any], text: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.json").write_text(json.dumps(results, indent=1) + "\n")
    (out / f"{name}.md").write_text(text + "\n")
    print(f"\nResults are in {out}", file=sys.stderr)


def _run_rows(setup: Setup, rows: list[Row], folder: Path, warm: WarmMemory, args: argparse.Namespace) -> int:
    results: dict[str, Any] = {"host": _host(setup, folder), "rows": []}
    sections = []
    for row in rows:
        began = time.monotonic()
        warm.renew(row.load.stored_bytes)
        contenders = _measurer(row)(replace(setup, rounds=row.rounds(setup.rounds)), row, folder)
        results["rows"].append({
            "group": row.group, "name": row.name, "title": row.title,
            "load": asdict(row.load), "is_bulk": row.load.is_bulk,
            "seconds": time.monotonic() - began,
            "contenders": contenders,
            "targets": [target.judge(contenders) for target in row.targets],
        })
        sections.append(tables.row_section(results["rows"][-1]))
        print(sections[-1], flush=True)
    sections.append(tables.closing_section(results))
    print(sections[-1], flush=True)
    _save(args.out, "results", results, "\n".join(sections))

    left_out = manual.write(ROOT, results) if args.write_manual else []
    for reason in left_out:
        print(f"benches/run: {reason}", file=sys.stderr)
    return int(bool(left_out) or any("failed" in one for row in results["rows"] for one in row["contenders"].values()))


def _run_sweep(setup: Setup, rows: dict[cells.Cell, Row], folder: Path, warm: WarmMemory,
               args: argparse.Namespace) -> int:
    host = _host(setup, folder)
    print(f"Seed {args.seed}", file=sys.stderr)
    with scratch.mounted(setup.tools, folder / "sweep", None if args.no_loop else "ext4") as store:
        outcomes = sweep.sweep(setup, rows, store, args.minutes * 60, warm)
    text = sweep.report(outcomes, args.seed, len(rows))
    print(text, flush=True)
    measured = [asdict(one.cell) | {"contenders": one.contenders} for one in sweep.worst_first(outcomes)]
    _save(args.out, "sweep", {"host": host, "seed": args.seed, "cells": measured}, text)
    return int(any(one.faults for one in outcomes))


def _measure(parser: argparse.ArgumentParser, args: argparse.Namespace, rows: list[Row],
             run: Callable[[Setup, Path, WarmMemory], int]) -> int:
    """Prepares the host and the programs for `rows`, and gives the exit status of `run`."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2 or args.rounds < 1 or not rows:
        parser.error("it takes two cores, at least one round and at least one contender")
    # Servers are stopped and images unmounted on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    tools = Tools(args.peers.resolve(), build=not args.no_build)
    # BBR, the default on some hosts, paces loopback with timers that both cores pay for.
    load_flags = ["--congestion", "reno", *shlex.split(args.load_flags)]
    setup = Setup(tools, cores[-1], cores[0], args.rounds, args.settle, load_flags)
    try:
        _install(tools, rows)
        os.sched_setaffinity(0, [setup.client_core])
        with scratch.run_folder(args.dir.resolve()) as folder, closing(WarmMemory(not args.cold_memory)) as warm:
            return run(setup, folder, warm)
    except (Skipped, Failed, OSError) as error:
        print(f"benches/run: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _sweep(words: list[str]) -> int:
    parser = _sweep_parser()
    args = parser.parse_args(words)
    if not all(cells.LEAST_SIZE <= size <= cells.MOST_SIZE for size in args.size or []):
        parser.error("a size lies between 1 KB and 1 GB")
    rows = {
        replace(cell, size=size): _as_asked(replace(cell, size=size).row(), args)
        for cell in cells.draw(args.seed)
        if cell.kind in (args.kind or cells.KINDS) and cell.transport in (args.transport or cells.TRANSPORTS)
        for size in args.size or [cell.size]
    }
    return _measure(parser, args, list(rows.values()),
                    lambda setup, folder, warm: _run_sweep(setup, rows, folder, warm, args))


def main() -> int:
    if sys.argv[1:2] == ["sweep"]:
        return _sweep(sys.argv[2:])
    parser = rows_parser()
    args = parser.parse_args()
    if args.write_manual and (refusal := refusal_to_write(args, parser)):
        parser.error(refusal)
    rows = list(_select(args, parser))
    if args.list:
        for row in rows:
            print(f"{row.group:13}{row.name:23}{row.title}\n{'':36}{' '.join(one.name for one in row.contenders)}")
        return 0
    return _measure(parser, args, rows, lambda setup, folder, warm: _run_rows(setup, rows, folder, warm, args))
