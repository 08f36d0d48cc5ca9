"""Runs forebay side by side with its peers: each server on one core, the client on another.

Peers are installed by package name under target/peers (Debian's packages need root). Tables go to
standard output as Markdown, and to target/bench with the figures as JSON and the chart as SVG.
The exit status is 1 if a contender failed; a missed target is only marked.
"""

import argparse
import json
import os
import platform
import resource
import shlex
import signal
import sys
import tempfile
import time
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from fnmatch import fnmatch
from pathlib import Path

from . import Failed, Skipped, scratch, tables
from .application import measure_webhooks, measure_with_application
from .chart import chart
from .keeping import measure_keeping
from .listing import measure_listing
from .live import measure_live
from .load import GIB
from .measure import Setup, measure_row
from .memory import kept_warm
from .rows import CHARTED, REPEATED, ROWS
from .shipping import measure_shipping
from .tools import ROOT, TARGET, Tools, output

EXAMPLES = """examples:
  benches/run                        everything
  benches/run internet headline --rounds 5
  benches/run links --variant 'old=/tmp/forebay'
  benches/run 'large-*' --only forebay,nginx,axum,disk --no-build
  benches/run large-raw --only forebay --variant 'old=/tmp/forebay' --variant 'splice=--raw-path splice'
"""


def _parser():
    parser = argparse.ArgumentParser(
        "benches/run", description=__doc__, epilog=EXAMPLES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="rows or groups, with * as a wildcard (default: all)")
    add("--list", action="store_true", help="show the rows and their contenders")
    add("--only", metavar="NAME,…", help="these contenders alone, with * as a wildcard")
    add("--without", metavar="NAME,…", help="all contenders but these")
    add("--rounds", type=int, default=3, help="rounds after the warm-up, tripled for some brief rows (default: 3)")
    add("--settle", type=float, default=0.05, metavar="SECONDS", help="pause after each clean-up (default: 0.05)")
    add("--cold-memory", action="store_true", help="let peers pay for a virtual machine's first touch of memory")
    add("--no-build", action="store_true", help="use the release binaries as they are")
    add("--variant", action="append", default=[], metavar="'NAME=[BINARY] [FLAGS]'",
        help="add a copy of each row's first forebay and its targets, with another binary or more flags")
    add("--serve-flags", default="", metavar="FLAGS", help="for every forebay, as --serve-flags='--io portable'")
    add("--load-flags", default="", metavar="FLAGS", help="for forebay-load, as --load-flags=--chunked")
    add("--dir", type=Path, default=TARGET, help="a folder on the disk to measure (default: target)")
    add("--peers", type=Path, default=TARGET / "peers", metavar="DIR", help="where peers are installed")
    add("--out", type=Path, default=TARGET / "bench", metavar="DIR", help="for results.md, results.json and chart.svg")
    return parser


def _matches(name, patterns):
    return any(fnmatch(name, pattern) for pattern in patterns)


def _with_flags(contender, flags):
    return contender.but(flags=(*contender.flags, *flags)) if contender.takes_serve_flags else contender


def _variant(original, text):
    name, _, words = text.partition("=")
    flags = shlex.split(words)
    binary = "" if not flags or flags[0].startswith("-") else os.path.abspath(flags.pop(0))
    return _with_flags(original.but(name=name, binary=binary), flags)


def _select(args, parser):
    for pattern in args.rows:
        if not any(fnmatch(row.name, pattern) or fnmatch(row.group, pattern) for row in ROWS):
            parser.error(f"no row or group is called {pattern!r}; see --list")
    only, without = (args.only or "*").split(","), args.without.split(",") if args.without else []
    for pattern in only + without:
        if not any(fnmatch(contender.name, pattern) for row in ROWS for contender in row.contenders):
            parser.error(f"no contender is called {pattern!r}; see --list")
    for row in ROWS:
        if args.rows and not _matches(row.name, args.rows) and not _matches(row.group, args.rows):
            continue
        every = [_with_flags(contender, shlex.split(args.serve_flags)) for contender in row.contenders]
        chosen = [one for one in every if _matches(one.name, only) and not _matches(one.name, without)]
        variants = [_variant(every[0], text) for text in args.variant] if every[0].takes_serve_flags else []
        inherited = [replace(target, ours=variant.name)
                     for variant in variants for target in row.targets if target.ours == every[0].name]
        if chosen or variants:
            yield replace(row, contenders=chosen + variants, targets=(*row.targets, *inherited))


def _install(tools, rows):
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
    for contender in (contender for row in rows for contender in row.contenders):
        with suppress(Skipped), tempfile.TemporaryDirectory() as folder:
            contender.command(tools, contender, Path(folder), 0)
    if any(row.load.mode in ("download", "delete", "list") for row in rows):
        with suppress(Skipped):
            tools.h2load()


def _host(setup, folder):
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
        "peers": ", ".join(f"{name} {version}" for name, version in sorted(setup.tools.versions.items())),
    }


def _measurer(row):
    special = [(row.ships, measure_shipping), (row.live, measure_live), (row.keeps, measure_keeping),
               (row.lists, measure_listing), (row.posts, measure_webhooks),
               (row.calls_application, measure_with_application)]
    return next((measure for applies, measure in special if applies), measure_row)


def _run(setup, rows, args):
    results, sections = {"rows": []}, []
    with scratch.run_folder(args.dir.resolve()) as folder:
        results["host"] = _host(setup, folder)
        for row in rows:
            began = time.monotonic()
            rounds = setup.rounds * (3 if _matches(row.name, REPEATED) else 1)
            # Anew for each row, since it is used up within minutes. Only half of it is in blocks as large
            # as the page cache likes.
            with nullcontext() if args.cold_memory else kept_warm(3 * min(GIB, row.load.stored_bytes)):
                contenders = _measurer(row)(replace(setup, rounds=rounds), row, folder)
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

    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    (args.out / "results.md").write_text("\n".join(sections) + "\n")
    by_name = {row["name"]: row for row in results["rows"]}
    if charted := [by_name[name] for name in CHARTED if name in by_name]:
        (args.out / "chart.svg").write_text(chart(charted))
    print(f"\nResults are in {args.out}", file=sys.stderr)
    return int(any("failed" in result for row in results["rows"] for result in row["contenders"].values()))


def main():
    parser = _parser()
    args = parser.parse_args()
    rows = list(_select(args, parser))
    if args.list:
        for row in rows:
            print(f"{row.group:13}{row.name:23}{row.title}\n{'':36}{' '.join(one.name for one in row.contenders)}")
        return 0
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
        return _run(setup, rows, args)
    except (Skipped, Failed, OSError) as error:
        print(f"benches/run: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
