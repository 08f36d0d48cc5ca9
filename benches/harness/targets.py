"""Targets, and whether a row's medians meet them. Where there are several peers, the best counts."""

from dataclasses import dataclass

# What a synced server must reach of the disk's rate, where the disk is too slow for the lead.
SHARE_OF_DISK = 0.85
# A server further ahead of fio than this shows that fio did not find the disk's limit.
MOST_CREDIBLE_SHARE = 1.15


def _verdict(target, measured=None, met=None):
    return {"target": target, "measured": measured, "verdict": {None: "skipped", True: "met", False: "missed"}[met]}


def _medians(results, names, figure):
    return {name: results[name]["median"][figure] for name in names if "median" in results.get(name, {})}


@dataclass(frozen=True)
class Rate:
    ours: str
    at_least: float
    peers: tuple
    or_disk: bool = False

    def judge(self, results):
        rates = _medians(results, (self.ours, *self.peers, "disk"), "gib_per_second")
        peer = max((peer for peer in self.peers if peer in rates), key=rates.get, default=self.peers[0])
        target = f"{self.ours}: rate ≥ {self.at_least:g}× {peer}"
        if self.ours not in rates or peer not in rates:
            return _verdict(target)
        ratio = rates[self.ours] / rates[peer]
        if not self.or_disk or "disk" not in rates:
            return _verdict(target, f"{ratio:.2f}×", ratio >= self.at_least)
        share = rates[self.ours] / rates["disk"]
        measured = f"{ratio:.2f}×, {share:.0%} of the disk"
        if rates["disk"] < self.at_least * rates[peer] and share <= MOST_CREDIBLE_SHARE:
            target += f"; the disk is too slow for that, so ≥ {SHARE_OF_DISK:.0%} of it"
            return _verdict(target, measured, share >= SHARE_OF_DISK)
        return _verdict(target, measured, ratio >= self.at_least)


@dataclass(frozen=True)
class Cpu:
    ours: str
    at_most: float
    peers: tuple

    def judge(self, results):
        costs = _medians(results, (self.ours, *self.peers), "cpu_s_per_gib")
        peer = min((peer for peer in self.peers if peer in costs), key=costs.get, default=self.peers[0])
        target = f"{self.ours}: CPU ≤ {self.at_most:g}× {peer}"
        if self.ours not in costs or peer not in costs:
            return _verdict(target)
        ratio = costs[self.ours] / costs[peer]
        return _verdict(target, f"{ratio:.2f}×", ratio <= self.at_most)


@dataclass(frozen=True)
class AtMost:
    """A bound that holds in every round."""

    ours: str
    figure: str
    limit: float

    def judge(self, results):
        target = f"{self.ours}: {self.figure.replace('_', ' ').replace('mib', 'MiB')} ≤ {self.limit:g}"
        worst = results.get(self.ours, {}).get("most", {}).get(self.figure)
        if worst is None:
            return _verdict(target)
        return _verdict(target, f"{worst:.3g}" if worst < 100 else f"{worst:.0f}", worst <= self.limit)
