"""How the sweep draws its cells and ranks them."""

import itertools
import unittest

from harness import cells, scratch, sweep
from harness.cells import KINDS, TRANSPORTS, Cell

PAIRS = list(itertools.product(KINDS, TRANSPORTS))


def decade(cell):
    return len(str(cell.size)) - len("1000")


def outcome(size, *costs):
    def contender(cost):
        figures = {"cpu_us_per_file": cost, "whole_us_per_file": cost, "uploads_per_second": 1}
        return {"median": figures, "rounds": [figures]} if cost else {"failed": "lost bytes"}

    cell = Cell("form", "plain", size)
    return sweep.Outcome(cell, cell.row(), dict(zip(["forebay", "a", "b"], map(contender, costs), strict=True)))


class Drawing(unittest.TestCase):
    def test_a_seed_gives_the_same_cells_and_another_gives_other_sizes(self):
        first, again, other = (list(cells.draw(seed)) for seed in (1, 1, 2))
        self.assertEqual(first, again)
        self.assertLess(len(set(first) & set(other)), 3)

    def test_every_pair_gets_every_decade_once(self):
        drawn = [((cell.kind, cell.transport), decade(cell)) for cell in cells.draw(3)]
        self.assertCountEqual(drawn, list(itertools.product(PAIRS, range(6))))

    def test_the_first_pass_has_every_pair_and_gives_each_kind_every_decade(self):
        first = list(cells.draw(4))[: len(PAIRS)]
        self.assertCountEqual([(cell.kind, cell.transport) for cell in first], PAIRS)
        self.assertEqual({(cell.kind, decade(cell)) for cell in first}, set(itertools.product(KINDS, range(6))))

    def test_sizes_are_even_on_a_logarithmic_scale(self):
        sizes = [cell.size for seed in range(10) for cell in cells.draw(seed)]
        self.assertAlmostEqual(sum(str(size)[0] == "1" for size in sizes) / len(sizes), 0.301, delta=0.03)

    def test_every_cell_has_a_peer_and_a_load_that_can_be_sent(self):
        for pair, size in itertools.product(PAIRS, (cells.LEAST_SIZE, 30_000_000, cells.MOST_SIZE)):
            row = Cell(*pair, size).row()
            self.assertGreater(len(row.contenders), 1, row.name)
            self.assertEqual({one.tls for one in row.contenders}, {TRANSPORTS[pair[1]].tls}, row.name)
            self.assertTrue(1 <= row.load.connections <= row.warm_up["requests"] <= row.load.requests, row.name)
            self.assertLess(len(row.contenders) * row.load.stored_bytes, 0.8 * scratch.IMAGE_BYTES, row.name)


class Ranking(unittest.TestCase):
    def test_failures_come_first_and_then_the_worst_ratio_to_the_cheapest_peer(self):
        outcomes = [outcome(1000, 9, 10, 10), outcome(2000, 6, 12, 2), outcome(3000, 1, 1, 0), outcome(4000, 2, 1, 8)]
        lines = [line.split("|") for line in sweep.report(outcomes, 7, 288).splitlines() if "| form " in line]
        self.assertEqual(
            [(line[1].strip(), line[4].strip(), line[7].strip()) for line in lines],
            [("failed", "3 KB", ""), ("3.00", "2 KB", "b"), ("2.00", "4 KB", "a"), ("0.90", "1 KB", "a")],
        )
