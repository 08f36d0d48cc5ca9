"""Results as Markdown."""


def number(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def markdown_table(heads, lines):
    lines = [[str(cell).replace("|", "\\|") for cell in line] for line in [heads, *lines]]
    widths = [max(len(line[column]) for line in lines) for column in range(len(heads))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _spread(result, figure):
    median, least, most = (number(result[key][figure]) for key in ("median", "least", "most"))
    return median if len(result["rounds"]) == 1 else f"{median} ({least}–{most})"


def _median(result, figure):
    return number(result["median"][figure])


def _share(result, figure):
    return f"{result['median'][figure]:.0%}"


def _peak(result, figure):
    return f"{result['most'][figure]:.0f}"


BULK_COLUMNS = [
    ("GiB/s", "gib_per_second", _spread),
    ("slowest MB/s", "slowest_mb_per_second", _spread),
    ("CPU s/GiB", "cpu_s_per_gib", _spread),
    ("with the kernel's", "whole_s_per_gib", _median),
    ("reply ms", "reply_p99_ms", _median),
    ("late", "late_segments", _peak),
    ("delay p50 ms", "delay_p50_ms", _median),
    ("delay p99 ms", "delay_p99_ms", _spread),
    ("longest delay ms", "delay_most_ms", _peak),
]
PIECE_COLUMNS = [
    ("requests/s", "uploads_per_second", _spread),
    ("CPU µs/file", "cpu_us_per_file", _spread),
    ("with the kernel's", "whole_us_per_file", _median),
    ("serial µs", "serial_us", _median),
    ("p50 ms", "p50_ms", _median),
    ("p99 ms", "p99_ms", _median),
    ("CPU ms to keep for 10 s", "keeping_cpu_ms", _median),
    ("page ms", "page_ms", _spread),
    ("added MiB", "added_mib", _spread),
    ("MiB to keep", "keeping_mib", _peak),
]
LAST_COLUMNS = [
    ("busiest worker", "busiest_worker_share", _share),
    ("direct", "direct_share", _share),
    ("peak MiB", "peak_mib", _peak),
    ("with sockets", "peak_mib_with_sockets", _peak),
    ("threads", "peak_threads", _peak),
    ("client", "client_busy_share", _share),
    ("steal", "steal_share", _share),
]
LEGEND = """\
Medians, with the least and the most of the rounds. docs/performance.md has the method.

- CPU: the server's process. With the kernel's: also the kernel's threads, and writing out the page cache.
- Serial: the busiest of the threads that every upload passes.
- Reply: the 99th percentile of the wait from the client's last send to the reply.
- Slowest: a round's slowest upload, from connecting to the reply.
- Direct: the share of the bytes that forebay wrote with O_DIRECT.
- Peak: resident memory. With sockets: plus the peak of what the kernel charges to the server's connections.
- Client: how busy the client's core was. Near 100%, it may be the limit.
- Steal: the share of the time that the host took away."""


def row_section(row):
    measured = {name: result for name, result in row["contenders"].items() if "median" in result}
    columns = (BULK_COLUMNS if row["is_bulk"] else PIECE_COLUMNS) + LAST_COLUMNS
    columns = [column for column in columns if any(column[1] in result["median"] for result in measured.values())]
    lines = [
        [name] + [show(result, figure) if figure in result["median"] else "" for _, figure, show in columns]
        for name, result in measured.items()
    ]
    notes = [f"- {_judgement(target)}" for target in row["targets"] if target["measured"]]
    for name, result in row["contenders"].items():
        notes += [f"- {name} {outcome}: {result[outcome]}" for outcome in ("skipped", "failed") if outcome in result]
        if not row["title"].startswith(result.get("load", "")):
            notes.append(f"- {name} took {result['load']}")
        if threads := result.get("unpinned_threads"):
            notes.append(f"- {name} is **not fully pinned**: its {', '.join(threads)} threads may use other cores")
    groups = {name: result["key_exchange"] for name, result in measured.items() if result.get("key_exchange")}
    if len(set(groups.values())) > 1:
        notes.append("- **key exchanges differ**: " + ", ".join(f"{name} {group}" for name, group in groups.items()))
    table = markdown_table(["server"] + [head for head, _, _ in columns], lines) if lines else ""
    return "\n\n".join(filter(None, [f"### {row['name']}: {row['title']}", table, "\n".join(notes)])) + "\n"


def _judgement(target):
    return f"{target['target']}: {target['measured']}, {_marked(target['verdict'])}"


def _marked(verdict):
    return "**missed**" if verdict == "missed" else verdict


def closing_section(results):
    lines = [
        [row["name"], target["target"], target["measured"] or "", _marked(target["verdict"])]
        for row in results["rows"]
        for target in row["targets"]
    ]
    targets = "### Targets\n\n" + markdown_table(["row", "target", "measured", "verdict"], lines) if lines else ""
    peers = ", ".join(f"{name} {version}" for name, version in results["host"]["peers"].items())
    facts = results["host"] | {"peers": peers}
    host = "\n".join(f"- {key.replace('_', ' ')}: {value}" for key, value in facts.items())
    return "\n\n".join(filter(None, [targets, "### Method", LEGEND, host]))
