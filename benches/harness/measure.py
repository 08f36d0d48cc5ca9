"""Measures one row: every contender is started and warmed up, then they take turns, in rounds.

The warm-up's files are compared byte for byte with what was sent, and every round's by count and
size. Each round starts one contender further on, so that none is always first.
"""

import json
import resource
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from . import Failed, Skipped, curl, network, probes, scratch
from .contenders import DISK
from .rows import GIB, MB, MIB, Load
from .server import Server, core_times, free_port, pinned
from .stalled import Stalled
from .tools import Tools

LOAD_SECONDS = 600
SPARE_DESCRIPTORS = 500
# Every upload passes these, however many workers there are.
SERIAL_THREADS = {"committer_us": "forebay-commit", "renamer_us": "forebay-place"}


@dataclass(frozen=True)
class Setup:
    tools: Tools
    server_core: int
    client_core: int
    rounds: int
    settle_seconds: float
    load_flags: list


def _json_from(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=LOAD_SECONDS)
    if not done.stdout.startswith("{"):
        raise Failed(done.stderr.strip() or done.stdout.strip())
    return json.loads(done.stdout)


def summarise(samples: list[dict[str, float]]) -> dict[str, Any]:
    figures = {name: [sample[name] for sample in samples if name in sample] for name in samples[-1]}
    summaries = {"median": statistics.median, "least": min, "most": max}
    by_kind = {key: {name: of(values) for name, values in figures.items()} for key, of in summaries.items()}
    return {**by_kind, "rounds": samples}


class Entrant:
    """A contender within one row."""

    def __init__(self, setup, row, contender, folder, on_client_side):
        self.setup, self.row, self.contender, self.folder = setup, row, contender, folder
        self.on_client_side = on_client_side
        self.load = replace(row.load, **contender.load)
        self.cores = [setup.server_core, setup.client_core][: contender.workers]
        self.port = free_port()
        self.stalled = Stalled()
        self.samples = []
        self.server = None
        self.certificate = setup.tools.certificate()[0] if contender.tls else None
        # The payload of the latest load, since sizes may be drawn from a range.
        self.sent_bytes = 0

    def start(self, stack):
        self.folder.mkdir()
        self.command = self.contender.command(self.setup.tools, self.contender, self.folder, self.port)
        if self.contender is DISK:
            return
        self._require_descriptors()
        log = self.folder.with_name(self.folder.name + ".log")
        stack.callback(self.stalled.close)
        self.server = Server(self.command, self.port, self.cores, log, self.row.descriptors)
        stack.callback(self.server.stop)
        self.server.wait_until_listening()
        # forebay listens before it has made its store, and answers only after.
        self._written_bytes()
        if self.load.mode == "tus" and self.contender.is_ours:
            probes.require_tus(self.port, self.certificate)
        if self.contender.tls:
            probes.require_first_cipher(self.setup.tools.system("openssl", "openssl"), self.port)

    def _require_descriptors(self) -> None:
        """A stalled upload has a socket, and a file if it is stored."""
        needed = self.contender.stalled * (2 if self.contender.stores else 1) + SPARE_DESCRIPTORS
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if needed > limit:
            raise Skipped(f"it needs {needed:,} descriptors, and the hard limit is {limit:,}")

    def warm_up(self):
        load = replace(self.load, size=int(self.load.size * self.row.warm_up_share))
        if self.server:
            with self.server.sampling():
                self.stalled.open(self.port, self.contender.stalled)
                self._upload(load, self.folder / "files" if self.contender.stores else None)
                self.server.find_children()
                self.server.wait_until_idle(2)
        else:
            self._write_to_disk(load)
        self._check_and_clear(load)

    def measure(self, is_last):
        both = [self.setup.server_core, self.setup.client_core]
        began, (_, stolen) = time.monotonic(), core_times(both)
        sample = self._serve() if self.server else self._write_to_disk(self.load)
        sample["steal_share"] = (core_times(both)[1] - stolen) / (time.monotonic() - began) / len(both)
        if is_last and self.row.group == "headline" and self.load.is_bulk and self.server and self.contender.stores:
            sample |= self._flush(sample["gib_per_second"])
        self._check_and_clear(self.load)
        self.samples.append(sample)

    def _flush(self, gib_per_second):
        """What it takes to write out whatever the contender has left in the page cache."""
        both, gib = [self.setup.server_core, self.setup.client_core], self.load.bytes / GIB
        began, (busy, _) = time.monotonic(), core_times(both)
        scratch.sync(self.folder)
        return {
            "flushed_gib_per_second": gib / (gib / gib_per_second + time.monotonic() - began),
            "flush_s_per_gib": (core_times(both)[0] - busy) / gib,
        }

    def _serve(self):
        server, load = self.server, self.load
        written_before = self._written_bytes()
        workers_before = server.worker_seconds()
        serial_before = {figure: server.thread_seconds(name) for figure, name in SERIAL_THREADS.items()}
        cpu, (busy, _) = server.cpu_seconds(), core_times(self.cores)
        with server.sampling():
            report = self._upload(load, None)
        server.wait_until_idle(1)
        cpu, busy = server.cpu_seconds() - cpu, core_times(self.cores)[0] - busy
        workers = [seconds - workers_before.get(task, 0) for task, seconds in server.worker_seconds().items()]
        self.stalled.check_still_open()
        gib, peak_mib, socket_mib = self.sent_bytes / GIB, server.peak_mib(), server.peak_socket_bytes / MIB
        sample = {
            "gib_per_second": report["gib_per_second"],
            "uploads_per_second": report["uploads_per_second"],
            "p50_ms": report["latency_ms"]["p50"],
            "p99_ms": report["latency_ms"]["p99"],
            "cpu_s_per_gib": cpu / gib,
            "cpu_us_per_file": cpu * 1e6 / (load.uploads * load.files),
            "core_s_per_gib": busy / gib,
            "core_us_per_file": busy * 1e6 / (load.uploads * load.files),
            "client_busy_share": report["client_cpu_seconds"] / report["seconds"],
            "peak_mib": peak_mib,
            "peak_mib_with_sockets": peak_mib + socket_mib,
            "peak_threads": server.peak_threads,
        }
        for figure, before in serial_before.items():
            if before:
                sample[figure] = (server.thread_seconds(SERIAL_THREADS[figure]) - before) * 1e6 / load.uploads
        if "reply_wait_ms" in report:
            sample["reply_p99_ms"] = report["reply_wait_ms"]["p99"]
        if self.row.network:
            sample["slowest_mb_per_second"] = load.size / MB / (report["latency_ms"]["max"] / 1000)
        if len(workers) > 1 and sum(workers):
            sample["busiest_worker_share"] = max(workers) / sum(workers)
        written = {path: count - written_before[path] for path, count in self._written_bytes().items()}
        if total := sum(written.values()):
            sample["direct_share"] = written["direct"] / total
        return sample

    def _written_bytes(self) -> dict[str, int]:
        return probes.written_bytes(self.port, self.certificate) if self.contender.takes_serve_flags else {}

    def _upload(self, load: Load, verify_in: Path | None) -> dict[str, Any]:
        url = f"http{'s' if self.contender.tls else ''}://127.0.0.1:{self.port}/files/"
        if load.by_curl:
            client = self._client(self.setup.tools.system("curl", "curl"))
            report = curl.upload(client, url, load.size, load.uploads, verify_in)
        else:
            flags = [*load.flags(), *(["--verify-dir", verify_in] if verify_in else []), *self.setup.load_flags]
            report = _json_from(self._client(self.setup.tools.load(), url, "--json", *flags))
        self.server.check_alive()
        for failure in report.get("failures", []) + (report.get("verify") or {}).get("failures", []):
            raise Failed("{count} × {cause}: {example}".format(**failure))
        self.sent_bytes = report["bytes"]
        return report

    def _client(self, *command: object) -> list[str]:
        trust = ["--cacert", self.certificate] if self.certificate else []
        return pinned([self.setup.client_core], [*self.on_client_side, *command, *trust])

    def _write_to_disk(self, load):
        name = f"--filename={time.monotonic_ns()}"
        job = _json_from(pinned(self.cores, [*self.command, name, f"--size={load.bytes}"]))["jobs"][0]
        if job["error"]:
            raise Failed(f"fio ended with error {job['error']}")
        rate = job["write"]["io_bytes"] / (job["write"]["runtime"] / 1000)
        return {"gib_per_second": rate / GIB, "uploads_per_second": rate / load.size}

    def _check_and_clear(self, load):
        files = self.folder / "files"
        stored = dict(scratch.filled_files(files)) if files.exists() else {}
        scratch.empty(list(stored))
        scratch.sync(self.folder)
        time.sleep(self.setup.settle_seconds)
        # The tus file store keeps a record beside each upload.
        sizes = [size for path, size in stored.items() if not path.endswith(".json")]
        count, total = (load.uploads * load.files, self.sent_bytes) if self.contender.stores else (0, 0)
        is_right = (len(sizes), sum(sizes)) == (count, total) and all(size in load.sizes for size in sizes)
        if self.server and not is_right:
            raise Failed(f"it stored {sum(sizes)} bytes in {len(sizes)} files, not {total} in {count}")

    def result(self):
        return {
            "ours": self.contender.is_ours and self.contender.stores,
            **summarise(self.samples),
            "unpinned_threads": sorted(self.server.unpinned) if self.server else [],
            "load": str(self.load),
        }


def measure_row(setup, row, parent):
    """Each contender's result by name: its figures, or why it was `skipped` or `failed`."""
    results = {contender.name: {} for contender in row.contenders}

    def attempt(names, step):
        try:
            step()
        except (Skipped, Failed, OSError, subprocess.TimeoutExpired) as error:
            outcome = "skipped" if isinstance(error, Skipped) else "failed"
            print(f"  {', '.join(names)} {outcome}: {error}", file=sys.stderr)
            for name in names:
                results[name] = {outcome: " ".join(str(error).split())}

    def each(entrants, step):
        for entrant in entrants:
            if not results[entrant.contender.name]:
                attempt([entrant.contender.name], lambda: step(entrant))

    def compete():
        with ExitStack() as stack:
            folder = stack.enter_context(scratch.row_folder(setup.tools, parent, row))
            on_client_side = stack.enter_context(network.entered(setup.tools, row.network))
            entrants = [Entrant(setup, row, one, folder / one.name, on_client_side) for one in row.contenders]
            each(entrants, lambda entrant: entrant.start(stack))
            each(entrants, Entrant.warm_up)
            rounds = setup.rounds if row.warm_up_share == 1 else 1
            for turn in range(rounds):
                first = turn % len(entrants)
                each(entrants[first:] + entrants[:first], lambda entrant: entrant.measure(turn == rounds - 1))
            each(entrants, lambda entrant: results[entrant.contender.name].update(entrant.result()))
        scratch.sync(parent)

    attempt(list(results), compete)
    return results
