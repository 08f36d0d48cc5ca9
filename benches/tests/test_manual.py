"""What --write-manual does to the pages, and that the pages, the tables and the rows fit each other."""

import re
import shutil
import tempfile
import unittest
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

from harness import command, manual
from harness.manual_tables import TABLES
from harness.rows import ROWS, SIZES, size_row_name
from harness.tools import ROOT

HOST = {"processor": "2 × Test", "kernel": "6.1.0-test", "peers": {"nginx": "1.0"}}


def result(row, cost):
    """Each figure is `cost` for the row's first contender, twice that for the second, and so on."""

    def contender(value):
        figures = defaultdict(lambda: value)
        return {"median": figures, "least": figures, "most": figures, "rounds": [figures] * 3}

    contenders = {one.name: contender(cost * place) for place, one in enumerate(row.contenders, 1)}
    return {"name": row.name, "is_bulk": row.load.is_bulk, "contenders": contenders}


def results(cost, *names):
    return {"host": HOST, "rows": [result(row, cost) for row in ROWS if row.name in names or not names]}


class Fit(unittest.TestCase):
    def test_each_marked_block_is_known_and_each_table_has_one(self):
        pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
        marks = [(page, name) for page in pages for name in re.findall(r"<!-- *benches/run:(.*)-->", page.read_text())]
        self.assertCountEqual([name.strip() for _, name in marks], [*TABLES, manual.HOST])
        self.assertEqual({page for page, _ in marks}, {ROOT / page for page in manual.PAGES})
        found = [block for page in manual.PAGES for block in manual.BLOCK.finditer((ROOT / page).read_text())]
        self.assertEqual(len(found), len(marks))

    def test_each_row_fills_a_line_or_the_chart_and_each_line_has_a_row(self):
        used = {line.row for table in TABLES.values() for line in table.lines}
        self.assertCountEqual([row.name for row in ROWS], used | set(map(size_row_name, SIZES)))

    def test_lines_are_as_wide_as_their_heads_and_differ_in_their_labels(self):
        for name, table in TABLES.items():
            self.assertEqual({1 + len(line.cells) for line in table.lines}, {len(table.heads)}, name)
            self.assertEqual(len({line.label for line in table.lines}), len(table.lines), name)


class Blocks(unittest.TestCase):
    OLD = "| work | µs |\n|---|---|\n| a | 1 |\n| gone | 2 |\n| c | 3 |\n"

    def test_a_fresh_line_takes_its_place_among_the_old_ones(self):
        merged = manual.merged(self.OLD, ["work", "µs"], ["a", "b", "c"], {"c": ["9"], "b": ["8"]})
        self.assertEqual(merged, "| work | µs |\n|---|---|\n| a | 1 |\n| b | 8 |\n| c | 9 |\n")

    def test_old_figures_never_stand_under_new_heads(self):
        merged = manual.merged(self.OLD, ["work", "ms"], ["a", "c"], {"c": ["9"]})
        self.assertEqual(merged, "| work | ms |\n|---|---|\n| c | 9 |\n")

    def test_a_block_ends_with_its_table(self):
        page = "<!-- benches/run: a -->\n\n| mine |\n\n<!-- benches/run: b -->\n| old |\n|---|\n\nprose\n"
        self.assertEqual(
            manual.replace_blocks(page, lambda name, old: f"| {name} had {len(old.splitlines())} |\n"),
            "<!-- benches/run: a -->\n| a had 0 |\n\n| mine |\n\n<!-- benches/run: b -->\n| b had 2 |\n\nprose\n",
        )


class Writing(unittest.TestCase):
    def setUp(self):
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.root / "docs").mkdir()
        for page in manual.PAGES:
            shutil.copy(ROOT / page, self.root / page)
        self.assertEqual(manual.write(self.root, results(1)), [])
        self.before = self.lines()

    def lines(self):
        return [line for name in (*manual.PAGES, manual.CHART) for line in (self.root / name).read_text().splitlines()]

    def test_a_whole_run_fills_every_line_and_the_chart_and_leaves_the_prose(self):
        for line in (line for table in TABLES.values() for line in table.lines):
            self.assertTrue(any(one.startswith(f"| {line.label} | ") for one in self.before), line.label)
        self.assertEqual(len(ElementTree.parse(self.root / manual.CHART).findall("{*}polyline")), 6)
        for page in manual.PAGES:
            ours, theirs = (manual.replace_blocks((at / page).read_text(), lambda *_: "") for at in (self.root, ROOT))
            self.assertEqual(ours, theirs)

    def test_one_row_changes_only_its_own_line(self):
        self.assertEqual(manual.write(self.root, results(3, "get-2k")), [])
        changed = [new for old, new in zip(self.before, self.lines(), strict=True) if old != new]
        self.assertEqual(changed, ["| 2 KB | 3.00 (3.00–3.00) | 6.00 (6.00–6.00) | 0.50 | 3.00; 6.00 |"])

    def test_the_versions_of_peers_that_took_no_part_stay(self):
        manual.write(self.root, results(1, "form-32k") | {"host": HOST | {"peers": {"axum": "2.0"}}})
        page = (self.root / "docs/performance.md").read_text().splitlines()
        heads, _, versions = page[page.index("<!-- benches/run: host -->") + 1 :][:3]
        facts = dict(zip(heads.split("|"), versions.split("|"), strict=True))
        self.assertEqual([facts[" nginx "], facts[" axum "], facts[" Linux "]], [" 1.0 ", " 2.0 ", " 6.1.0 "])

    def test_the_chart_waits_for_all_its_sizes(self):
        chart = (self.root / manual.CHART).read_text()
        self.assertRegex(*manual.write(self.root, results(3, "size-1kb")), "chart")
        self.assertEqual((self.root / manual.CHART).read_text(), chart)

    def test_an_unfair_or_incomplete_row_is_not_written(self):
        for fault in [lambda _: {"failed": "lost bytes"}, lambda _: {"skipped": "no such program"},
                      lambda nginx: nginx | {"key_exchange": "X25519"}]:
            run = results(3, "tls")
            contenders = run["rows"][0]["contenders"]
            contenders["forebay"]["key_exchange"] = "X25519MLKEM768"
            contenders["nginx"] = fault(contenders["nginx"])
            self.assertRegex(*manual.write(self.root, run), "^tls is not written")
            self.assertEqual(self.lines(), self.before)

    def test_flags_that_change_the_method_are_refused(self):
        parser = command.rows_parser()
        for flag in ["--variant=a=b", "--serve-flags=--sync=off", "--load-flags=-k", "--only=nginx", "--rounds=1"]:
            self.assertIsNotNone(command.refusal_to_write(parser.parse_args([flag]), parser), flag)
        self.assertIsNone(command.refusal_to_write(parser.parse_args(["everyday", "--rounds=5", "--no-build"]), parser))
