"""The chief rows as one SVG: rate on the left, CPU on the right, each row to its own scale."""

from html import escape

from .tables import number

WIDTH, NAMES, PANEL, BAR, LINE = 900, 150, 370, 230, 20
STYLE = """
text { font: 13px system-ui, sans-serif; fill: #1b2430 } .title { font-weight: 600 } .faint { fill: #5d6978 }
.page { fill: #fff } .ours { fill: #1769c2 } .peer { fill: #a9b3c0 } .limit { fill: none; stroke: #a9b3c0 }
.spread { stroke: #1b2430 }
"""
LIMITS = {"discard": "limit: socket alone", "disk": "limit: disk alone"}


def _bars(results, figure, unit, left, top):
    scale = BAR / max(result["most"].get(figure, 0) for result in results.values())
    for index, (name, result) in enumerate(results.items()):
        if figure not in result["median"]:
            continue
        y = top + index * LINE
        median, least, most = (result[key][figure] for key in ("median", "least", "most"))
        kind = "limit" if name in LIMITS else "ours" if result["ours"] else "peer"
        yield f'<rect class="{kind}" x="{left}" y="{y - 12}" width="{median * scale:.1f}" height="14"/>'
        yield f'<path class="spread" d="M{left + least * scale:.1f} {y - 5}H{left + most * scale:.1f}"/>'
        yield f'<text x="{left + most * scale + 6:.1f}" y="{y}">{number(median)} {unit}</text>'


def chart(rows):
    marks = [
        f'<text class="title" x="{NAMES}" y="24">Rate: more is better</text>',
        f'<text class="title" x="{NAMES + PANEL}" y="24">Server CPU: less is better</text>',
    ]
    y = 54
    for row in rows:
        results = {name: result for name, result in row["contenders"].items() if "median" in result}
        if not results.keys() - {"disk"}:
            continue
        marks.append(f'<text class="title" x="12" y="{y}">{escape(row["title"])}</text>')
        y += LINE + 2
        for index, name in enumerate(results):
            label = escape(LIMITS.get(name, name))
            marks.append(f'<text x="{NAMES - 8}" y="{y + index * LINE}" text-anchor="end">{label}</text>')
        rate = ("gib_per_second", "GiB/s") if row["is_bulk"] else ("uploads_per_second", "uploads/s")
        cpu = ("cpu_s_per_gib", "s/GiB") if row["is_bulk"] else ("cpu_us_per_file", "µs/upload")
        marks += [*_bars(results, *rate, NAMES, y), *_bars(results, *cpu, NAMES + PANEL, y)]
        y += len(results) * LINE + 12
    note = "Medians; lines span the rounds. Only forebay and axum-fsync sync before they reply."
    marks.append(f'<text class="faint" x="12" y="{y}">{note}</text>')
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {y + 14}" role="img">'
    page = '<title>forebay beside its peers</title><rect class="page" width="100%" height="100%"/>'
    return "\n".join([head, f"<style>{STYLE}</style>", page, *marks, "</svg>\n"])
