"""The tables of docs/performance.md and the README: which row fills each line, and with which figures.

A line takes all its figures from one row, since only those were measured side by side.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .load import GIB, MB
from .tables import number

# One of the rows in results.json.
Result = dict[str, Any]
Cell = Callable[[Result], str]

# These two are by the GiB in a bulk row, and else by the file.
CPU, WHOLE_CPU = "cpu", "whole"
GIB_RATE, RATE, MEMORY = "gib_per_second", "uploads_per_second", "peak_mib_with_sockets"


@dataclass(frozen=True)
class Line:
    # The first cell. It is unique in its table, and finds the line again in the page.
    label: str
    row: str
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Table:
    heads: Sequence[str]
    lines: Sequence[Line]


def _value(result: Result, contender: str, figure: str, summary: str = "median") -> float:
    if figure in (CPU, WHOLE_CPU):
        figure += "_s_per_gib" if result["is_bulk"] else "_us_per_file"
    return float(result["contenders"][contender][summary][figure])


def _median(contender: str, figure: str, scale: float = 1) -> Cell:
    return lambda result: str(number(scale * _value(result, contender, figure)))


def _spread(contender: str, figure: str) -> Cell:
    def cell(result: Result) -> str:
        median, least, most = (number(_value(result, contender, figure, one)) for one in ("median", "least", "most"))
        return str(median) if len(result["contenders"][contender]["rounds"]) == 1 else f"{median} ({least}–{most})"

    return cell


def _peak(contender: str, figure: str) -> Cell:
    return lambda result: f"{_value(result, contender, figure, 'most'):,.0f}"


def _percent(contender: str, figure: str) -> Cell:
    return lambda result: f"{_value(result, contender, figure):.0%}"


def _ratio(ours: str, other: str, figure: str = CPU) -> Cell:
    return lambda result: f"{_value(result, ours, figure) / _value(result, other, figure):.2f}"


def _text(template: str = "", *cells: Cell) -> Cell:
    return lambda result: template.format(*(cell(result) for cell in cells))


def _both(show: Callable[[str, str], Cell], peer: str, figure: str) -> Cell:
    return _text("{}; {}", show("forebay", figure), show(peer, figure))


def _cpu_with_unit(contender: str) -> Cell:
    return lambda result: _median(contender, CPU)(result) + (" s/GiB" if result["is_bulk"] else " µs")


def _lines(cells: Sequence[Cell], labels: dict[str, str]) -> list[Line]:
    """`labels` has each row's label, by the row's name."""
    return [Line(label, row, cells) for row, label in labels.items()]


def _table(columns: dict[str, Cell], labels: dict[str, str], first: str = "work") -> Table:
    return Table([first, *columns], _lines(list(columns.values()), labels))


def _beside_nginx(unit: str) -> dict[str, Cell]:
    return {
        f"forebay, CPU {unit}": _spread("forebay", CPU),
        "nginx": _spread("nginx", CPU),
        "share of nginx": _ratio("forebay", "nginx"),
    }


def _headline(peer: str, name: str, labels: dict[str, str]) -> list[Line]:
    return _lines([_text(name), _ratio("forebay", peer), _ratio("forebay", peer, RATE)], labels)


def _by_contender(row: str, cells: Callable[[str], Sequence[Cell]], labels: dict[str, str]) -> list[Line]:
    """`labels` has each contender's label, by the contender's name."""
    return [Line(label, row, cells(contender)) for contender, label in labels.items()]


def _rate_and_cpu(contender: str) -> list[Cell]:
    return [_spread(contender, GIB_RATE), _text() if contender == "disk" else _spread(contender, CPU)]


def _live(contender: str, is_watched: bool = True) -> list[Cell]:
    delay = _text("{}; {}", _median(contender, "delay_p50_ms"), _median(contender, "delay_p99_ms"))
    return [_median(contender, CPU), delay if is_watched else _text(), _median(contender, "reply_p99_ms"),
            _peak(contender, "late_segments")]


def _link(peer: str, name: str, figure: str = GIB_RATE, scale: float = GIB / MB) -> list[Cell]:
    return [_median("forebay", figure, scale), _text(name + ": {}", _median(peer, figure, scale)),
            _ratio("forebay", peer, figure)]


def _ceiling(result: Result) -> str:
    return f"{round(1e6 / _value(result, 'forebay', 'serial_us'), -3):,.0f}"


WITH_KERNEL = {"with the kernel's work": _ratio("forebay", "nginx", WHOLE_CPU)}
RESUMABLE = [_cpu_with_unit("forebay"), _ratio("tus", "forebay"), _ratio("draft", "forebay")]

TABLES = {
    "headline": Table(["work", "peer", "CPU, as a share of the peer's", "rate, as a multiple"], [
        *_headline("nginx", "nginx, unsynced", {
            "put-2k": "`PUT` of 2 KB",
            "put-200k": "`PUT` of 200 KB",
            "put-200k-new-tls": "`PUT` of 200 KB, each on a new TLS connection",
            "put-3m": "`PUT` of 3 MB",
            "tls": "`PUT` of 256 MiB, TLS",
            "slow-tls": "200 clients at 1 MB/s, TLS",
        }),
        *_headline("axum-fsync", "axum with fsync", {"form-200k": "form of 200 KB"}),
        *_headline("nginx", "nginx", {"get-100k": "`GET` of 100 KB"}),
    ]),
    "everyday": _table({
        **_beside_nginx("µs"), **WITH_KERNEL,
        "uploads/s: forebay; nginx": _both(_median, "nginx", RATE),
        "median ms: forebay; nginx": _both(_median, "nginx", "p50_ms"),
    }, {
        "put-2k": "2 KB", "put-33k": "33 KB", "put-200k": "200 KB", "put-600k": "600 KB", "put-3m": "3 MB",
        "put-200k-xfs": "200 KB, on XFS",
        "put-200k-no-journal": "200 KB, on ext4 without a journal",
        "put-200k-new-tls": "200 KB, each on a new TLS connection",
        "put-200k-alone": "200 KB, one at a time",
    }),
    "forms": _table({
        "forebay, forms/s": _spread("forebay", RATE),
        "axum with fsync": _spread("axum-fsync", RATE),
        "multiple": _ratio("forebay", "axum-fsync", RATE),
        "CPU µs a file: forebay; axum": _both(_median, "axum-fsync", "cpu_us_per_file"),
        "memory: forebay; axum": _both(_peak, "axum-fsync", MEMORY),
    }, {
        "form-32k": "32 KiB", "form-200k": "200 KB",
        "form-crowd": "2 MiB, 320 connections",
        "form-photos": "60 files of 1 to 5 MiB in each, 4 connections",
        "slow-flush-32": "32 KiB, on a drive whose flush takes 5 ms",
        "slow-flush-1": "32 KiB on that drive, one at a time",
    }),
    "large": Table(["body and server", "GiB/s", "CPU s/GiB"], [
        *_by_contender("large-form", _rate_and_cpu, {
            "forebay": "form, **forebay**", "axum": "form, axum", "axum-fsync": "form, axum with fsync",
            "busboy": "form, busboy",
        }),
        *_by_contender("large-raw", _rate_and_cpu, {
            "forebay": "raw, **forebay**", "nginx": "raw, nginx", "discard": "*limit: `--discard`*",
            "disk": "*limit: the disk, by fio*",
        }),
    ]),
    "senders": _table({
        **_beside_nginx("s/GiB"), **WITH_KERNEL,
        "GiB/s: forebay; nginx": _both(_median, "nginx", GIB_RATE),
        "memory: forebay; nginx": _both(_peak, "nginx", MEMORY),
        "direct": _percent("forebay", "direct_share"),
    }, {
        "tls": "4 × 256 MiB, TLS",
        "chunked-1000": "4 × 128 MiB, in chunks of 1,000 bytes",
        "rate-5m": "50 clients at 5 MB/s, 15 MB each",
        "slow": "200 clients at 1 MB/s, 4 MiB each",
        "slow-tls": "the same, TLS",
        "slow-tls-chunked": "the same, TLS and chunked",
        "crowd-tls": "2,000 clients at 100 KB/s, 500 KB each, TLS",
    }),
    "downloads": _table({**_beside_nginx("µs"), "downloads/s: forebay; nginx": _both(_median, "nginx", RATE)}, {
        "get-2k": "2 KB", "get-100k": "100 KB", "get-100k-tls": "100 KB, TLS", "get-2m-tls": "2 MiB, TLS",
    }),
    "back-ends": _table({
        "CPU with io_uring": _cpu_with_unit("forebay"),
        "portable: CPU": _ratio("portable", "forebay"),
        "portable: rate": _ratio("portable", "forebay", RATE),
        "8 MiB locked: CPU": _ratio("locked-8mib", "forebay"),
        "8 MiB locked: rate": _ratio("locked-8mib", "forebay", RATE),
    }, {
        "io-2k": "`PUT` of 2 KB", "io-200k": "`PUT` of 200 KB", "io-large": "4 × 128 MiB",
        "io-slow-tls": "200 clients at 1 MB/s, 2 MiB each, TLS", "io-get-100k": "`GET` of 100 KB",
    }),
    "http2": _table({
        "forebay's CPU": _cpu_with_unit("forebay"),
        "share of nginx": _ratio("forebay", "nginx"),
        "multiple of forebay's over HTTP/1.1": _ratio("forebay", "http1"),
    }, {
        "http2-tls": "4 × 256 MiB, TLS, a connection each",
        "http2-tls-streams": "the same, as streams of one connection",
        "http2-plain": "4 × 256 MiB, plain",
        "http2-slow-tls": "200 clients at 1 MB/s, TLS",
        "http2-200k-tls": "200 KB on 32 streams, TLS",
    }),
    "resumable": Table(["work", "CPU of a `PUT`", "tus", "the IETF's drafts", "@tus/server"], [
        *_lines([*RESUMABLE, _ratio("tus-node", "forebay")], {
            "resumable-33k": "33 KB", "resumable-3m": "3 MB, 8 connections", "resumable-large": "4 × 128 MiB",
        }),
        Line("60 clients at 2 MB/s, 12 MiB each", "resumable-slow", [*RESUMABLE, _text()]),
    ]),
    "links": Table(["round trip", "forebay, MB/s", "beside it", "share"], [
        *_lines(_link("plain-reader", "plain reader"), {
            "link-40ms": "40 ms", "link-100ms-tls": "100 ms, TLS", "link-100ms-http2-tls": "100 ms, TLS and HTTP/2",
        }),
        Line("loopback, `tcp_rmem` up to 1 MiB: the slowest of five uploads by curl", "link-small-buffer",
             _link("nginx", "nginx", "slowest_mb_per_second", 1)),
    ]),
    "live": Table(["viewers and server", "CPU s/GiB", "delay in ms: median; 99th percentile",
                   "wait for the reply in ms: 99th percentile", "late segments"], [
        *_by_contender("live", lambda contender: _live(contender, is_watched=False), {
            "forebay": "none, **forebay** `--live`", "nginx": "none, nginx",
        }),
        *_by_contender("live-watched", _live, {
            "forebay": "one for each channel, **forebay** `--live`, followed as they arrive",
            "whole-segments": "one for each channel, forebay, whole segments",
            "nginx": "one for each channel, nginx, whole segments",
        }),
    ]),
    "keep": _table({
        "while they are kept: CPU in 10 s, memory":
            _text("{} ms, {} MiB", _median("forebay", "keeping_cpu_ms"), _peak("forebay", "keeping_mib")),
        "when all expire: CPU for each, peak memory":
            _text("{} µs, {} MiB", _median("forebay", CPU), _peak("forebay", "peak_mib")),
    }, {"keep-10k": "10,000", "keep-200k": "200,000"}, "files"),
    "approval": _table({
        f"{head}: without; with `--approve`": _both(_median, "approved", figure)
        for head, figure in [("uploads/s", RATE), ("CPU µs", CPU), ("median ms", "p50_ms")]
    }, {"approval": "32", "approval-alone": "1"}, "connections"),
    "listing": _table({
        "ms for a page of 1,000": _spread("forebay", "page_ms"),
        "added memory, MiB": _median("forebay", "added_mib"),
        "small downloads meanwhile, 99th percentile in ms": _median("forebay", "p99_ms"),
    }, {"list-10k": "10,000", "list-1m": "1,000,000"}, "files in the folder"),
    "shipping": _table({
        "CPU to ship": _cpu_with_unit("forebay"),
        "to take the same bytes": _median("ingest", CPU),
        "rclone": _median("rclone", CPU),
        "GiB/s; files/s": _text("{}; {}", _median("forebay", GIB_RATE), _median("forebay", RATE)),
        "peak MiB": _peak("forebay", "peak_mib"),
    }, {"ship-large": "4 × 128 MiB", "ship-large-tls": "the same over HTTPS", "ship-small": "2,000 × 32 KiB"},
        "backlog"),
    "axum": _table({
        "`TypedForm`": _spread("typed-form", CPU),
        "forebay's `Multipart`": _spread("stream-reader", CPU),
        "axum's": _spread("axum", CPU),
    }, {"axum-fields": "1,000 fields and a 1 KiB file, CPU µs", "axum-large": "4 × 128 MiB, CPU s/GiB"}),
    "paths": _table({"splice": _spread("splice", CPU), "buffers": _spread("buffers", CPU)}, {
        "path-large": "on ext4", "path-tmpfs": "on tmpfs",
    }, "4 × 128 MiB, CPU s/GiB"),
    "scale": Table(["work", "result"], [
        Line("5,000 stalled uploads on one worker, half of them raw", "stalled", [_text(
            "{} MiB with sockets; a fast upload beside them runs at {} times its rate",
            _peak("beside-stalled", MEMORY), _ratio("beside-stalled", "forebay", GIB_RATE))]),
        Line("10,000 files of 1 KiB in one request, with 1,024 descriptors", "files-10000", [_text(
            "{} s, {} µs of CPU for each file, and {} MiB",
            _median("forebay", "p50_ms", 0.001), _median("forebay", CPU), _peak("forebay", "peak_mib"))]),
        Line("4 × 2.5 GiB", "huge", [_text(
            "{} MiB, and {} with sockets", _peak("forebay", "peak_mib"), _peak("forebay", MEMORY))]),
        Line("4 long uploads on two workers", "spread", [_text(
            "the busier worker does {} of the work", _percent("forebay", "busiest_worker_share"))]),
        Line("one store's ceiling, with uploads of 33 KB", "put-33k", [_text("{} uploads a second", _ceiling)]),
        Line("`--checksum`, with 4 × 64 MiB", "checksums", [_text(
            "CPU s/GiB: none {}, crc32c {}, sha1 {}, sha256 {}, md5 {}",
            *(_median(name, CPU) for name in ("forebay", "crc32c", "sha1", "sha256", "md5")))]),
        Line("uploads of 64 MiB while shipping runs", "ship-live", [_text(
            "{} GiB/s in place of {}, and {} CPU s/GiB for both jobs",
            _median("forebay", GIB_RATE), _median("ingest", GIB_RATE), _median("forebay", CPU))]),
        Line("a backlog of 10,000 signed webhooks, to an nginx that answers at once", "webhooks", [_text(
            "{} a second, for {} µs of CPU each", _median("forebay", RATE), _median("forebay", CPU))]),
    ]),
}
