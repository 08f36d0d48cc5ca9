"""Targets, and whether a row's medians meet them. Where there are several peers, the best counts."""

from dataclasses import dataclass
from typing import Any

# What a synced server must reach of the disk's rate, where the disk is too slow for the lead.
SHARE_OF_DISK = 0.85
# A server further ahead of fio than this shows that fio did not find the disk's limit.
MOST_CREDIBLE_SHARE = 1.15


def _verdict(target, measured=None, met=None):
    return {"target": target, "measured": measured, "verdict": {None: "skipped", True: "met", False: "missed"}[met]}


def _medians(results, names, figure):
    return {name: results[name]["median"][figure] for name in names if "median" in results.get(name, {})}


def _most(results: dict[str, Any], name: str, figure: str) -> float | None:
    most: dict[str, float] = results.get(name, {}).get("most", {})
    return most.get(figure)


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
class KeepsUp:
    """As fast as a peer that does not sync, or else nearly as fast as the disk."""

    ours: str
    peer: str
    share_of_disk: float

    def judge(self, results: dict[str, Any]) -> dict[str, str | None]:
        rates = _medians(results, (self.ours, self.peer, "disk"), "gib_per_second")
        target = f"{self.ours}: rate ≥ {self.peer}'s or {self.share_of_disk:.0%} of the disk's"
        if self.ours not in rates or self.peer not in rates:
            return _verdict(target)
        ratio = rates[self.ours] / rates[self.peer]
        if "disk" not in rates:
            return _verdict(target, f"{ratio:.2f}×", True if ratio >= 1 else None)
        share = rates[self.ours] / rates["disk"]
        is_met = ratio >= 1 or self.share_of_disk <= share <= MOST_CREDIBLE_SHARE
        return _verdict(target, f"{ratio:.2f}×, {share:.0%} of the disk", is_met)


@dataclass(frozen=True)
class NoCrawl:
    """The slowest upload of all rounds keeps this share of the rate of the peer's slowest in a usual round."""

    ours: str
    at_least: float
    peer: str

    def judge(self, results: dict[str, Any]) -> dict[str, str | None]:
        target = f"{self.ours}: slowest upload ≥ {self.at_least:g}× {self.peer}'s"
        ours = results.get(self.ours, {}).get("least", {}).get("slowest_mb_per_second")
        peer = _medians(results, (self.peer,), "slowest_mb_per_second").get(self.peer)
        if ours is None or peer is None:
            return _verdict(target)
        return _verdict(target, f"{ours / peer:.2f}×, {ours:,.0f} MB/s", ours / peer >= self.at_least)


@dataclass(frozen=True)
class LessMemory:
    """The highest peak of any round, sockets included, is below the peer's."""

    ours: str
    peer: str

    def judge(self, results: dict[str, Any]) -> dict[str, str | None]:
        target = f"{self.ours}: peak MiB with sockets < {self.peer}'s"
        ours, peer = (_most(results, name, "peak_mib_with_sockets") for name in (self.ours, self.peer))
        if ours is None or peer is None:
            return _verdict(target)
        return _verdict(target, f"{ours:.0f} to {peer:.0f}", ours < peer)


@dataclass(frozen=True)
class Direct:
    """Over this share of the bytes is written past the page cache."""

    ours: str
    over: float

    def judge(self, results: dict[str, Any]) -> dict[str, str | None]:
        target = f"{self.ours}: direct > {self.over:.0%}"
        share = _medians(results, (self.ours,), "direct_share").get(self.ours)
        return _verdict(target) if share is None else _verdict(target, f"{share:.1%}", share > self.over)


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
        worst = _most(results, self.ours, self.figure)
        if worst is None:
            return _verdict(target)
        return _verdict(target, f"{worst:.3g}" if worst < 100 else f"{worst:.0f}", worst <= self.limit)
