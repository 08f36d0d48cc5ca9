"""Measures one row: every contender is started and warmed up, then they take turns, in rounds.

The warm-up's files are compared byte for byte with what was sent, and every round's by count and
size. Each round starts one contender further on, so that none is always first.
"""

import json
import re
import resource
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from . import Failed, Skipped, network, probes, scratch, work
from .clients import Clients, output_of
from .contenders import DISK, NGINX
from .load import GIB, MB, MIB
from .server import Server, core_times, free_port, kernel_thread_seconds, pinned
from .stalled import Stalled
from .tools import Tools

SPARE_DESCRIPTORS = 500
# Every upload passes these, however many workers there are.
SERIAL_THREADS = ("forebay-commit", "forebay-place")


@dataclass(frozen=True)
class Setup:
    tools: Tools
    server_core: int
    client_core: int
    rounds: int
    settle_seconds: float
    load_flags: list


def summarise(samples: list[dict[str, float]]) -> dict[str, Any]:
    figures = {name: [sample[name] for sample in samples if name in sample] for name in samples[-1]}
    summaries = {"median": statistics.median, "least": min, "most": max}
    by_kind = {key: {name: of(values) for name, values in figures.items()} for key, of in summaries.items()}
    return {**by_kind, "rounds": samples}


class Entrant:
    """A contender within one row."""

    def __init__(self, setup, row, contender, folder, on_client_side):
        self.setup, self.row, self.folder = setup, row, folder
        self.load = replace(row.load, **contender.load)
        self.contender = contender.but(http2=bool(self.load.streams))
        self.is_disk = contender is DISK
        self.cores = [setup.server_core, setup.client_core][: contender.workers]
        self.port = free_port()
        self.stalled = Stalled()
        self.samples = []
        self.server = None
        self.key_exchange = None
        self.certificate = setup.tools.certificate()[0] if contender.tls else None
        clients = Clients(setup.tools, setup.client_core, self.port, self.certificate, setup.load_flags, on_client_side)
        self.work = work.BY_MODE[self.load.mode](clients, folder / "files" if contender.stores else None)

    def start(self, stack):
        self.folder.mkdir()
        self.command = self.contender.command(self.setup.tools, self.contender, self.folder, self.port)
        if self.is_disk:
            return
        self._require_descriptors()
        log = self.folder.with_name(self.folder.name + ".log")
        stack.callback(self.stalled.close)
        self.server = Server(self.command, self.port, self.cores, log, self.row.descriptors)
        stack.callback(self.server.stop)
        self.server.wait_until_listening()
        # forebay listens before it has made its store, and answers only after.
        self._written_bytes()
        if self.contender.tls:
            self.key_exchange = probes.key_exchange(self.setup.tools.openssl() / "bin/openssl", self.port)
        if self.contender.command is NGINX.command:
            self._require_current_openssl()

    def _require_current_openssl(self) -> None:
        mapped = {path for path in self.server.libraries() if path.name.startswith(("libssl.", "libcrypto."))}
        if {path.parent for path in mapped} != {(self.setup.tools.openssl() / "lib").resolve()}:
            raise Failed(f"its OpenSSL is {', '.join(map(str, mapped))}")

    def _require_descriptors(self) -> None:
        """A stalled upload has a socket, and a file if it is stored."""
        needed = self.contender.stalled * (2 if self.contender.stores else 1) + SPARE_DESCRIPTORS
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if needed > limit:
            raise Skipped(f"it needs {needed:,} descriptors, and the hard limit is {limit:,}")

    def warm_up(self):
        load = replace(self.load, **self.row.warm_up)
        if load.bytes_per_second:
            # A paced load is as warm after a quarter of its time.
            load = replace(load, size=load.size // 4)
        if self.is_disk:
            self._write_to_disk(load)
            return
        with self.server.sampling():
            self.stalled.open(self.port, self.contender.stalled)
            self.work.prepare(load)
            report = self._run(load, compares=True)
            self.server.find_children()
            self.server.wait_until_idle(2)
        self.work.finish(load, report)

    def measure(self):
        if not self.is_disk:
            self.work.prepare(self.load)
        scratch.sync(self.folder)
        time.sleep(self.setup.settle_seconds)
        both = [self.setup.server_core, self.setup.client_core]
        began, (_, stolen) = time.monotonic(), core_times(both)
        sample = self._write_to_disk(self.load) if self.is_disk else self._serve()
        sample["steal_share"] = (core_times(both)[1] - stolen) / (time.monotonic() - began) / len(both)
        self.samples.append(sample)

    def _run(self, load, compares):
        try:
            return self.work.run(load, compares)
        finally:
            self.server.check_alive()

    def _flush(self, kernel_before):
        """Writes out what is left in the page cache. Gives the CPU of that and of the kernel's threads since before."""
        before = time.thread_time()
        scratch.sync(self.folder)
        own = time.thread_time() - before
        return own + sum(seconds - kernel_before.get(pid, 0) for pid, seconds in kernel_thread_seconds().items())

    def _serve(self):
        server, load = self.server, self.load
        written_before = self._written_bytes()
        workers_before = server.worker_seconds()
        serial_before = {name: server.thread_seconds(name) for name in SERIAL_THREADS}
        kernel_before, cpu = kernel_thread_seconds(), server.cpu_seconds()
        with server.sampling():
            report = self._run(load, compares=False)
        server.wait_until_idle(1)
        cpu = server.cpu_seconds() - cpu
        whole = cpu + self._flush(kernel_before)
        workers = [seconds - workers_before.get(task, 0) for task, seconds in server.worker_seconds().items()]
        self.stalled.check_still_open()
        gib, peak_mib, socket_mib = report["bytes"] / GIB, server.peak_mib(), server.peak_socket_bytes / MIB
        sample = {
            "gib_per_second": report["gib_per_second"],
            "uploads_per_second": report["uploads_per_second"],
            "p50_ms": report["latency_ms"]["p50"],
            "p99_ms": report["latency_ms"]["p99"],
            "cpu_s_per_gib": cpu / gib,
            "cpu_us_per_file": cpu * 1e6 / (load.requests * load.files),
            "whole_s_per_gib": whole / gib,
            "whole_us_per_file": whole * 1e6 / (load.requests * load.files),
            "client_busy_share": report["client_cpu_seconds"] / report["seconds"],
            "peak_mib": peak_mib,
            "peak_mib_with_sockets": peak_mib + socket_mib,
            "peak_threads": server.peak_threads,
        }
        if serial := max(server.thread_seconds(name) - before for name, before in serial_before.items()):
            sample["serial_us"] = serial * 1e6 / load.requests
        if "reply_wait_ms" in report:
            sample["reply_p99_ms"] = report["reply_wait_ms"]["p99"]
        if self.row.network:
            sample["slowest_mb_per_second"] = load.size / MB / (report["latency_ms"]["max"] / 1000)
        if len(workers) > 1 and sum(workers):
            sample["busiest_worker_share"] = max(workers) / sum(workers)
        written = {path: count - written_before[path] for path, count in self._written_bytes().items()}
        if total := sum(written.values()):
            sample["direct_share"] = written["direct"] / total
        self.work.finish(load, report)
        return sample

    def _written_bytes(self) -> dict[str, int]:
        return probes.written_bytes(self.port, self.certificate) if self.contender.is_ours else {}

    def _write_to_disk(self, load):
        name = f"--filename={time.monotonic_ns()}"
        job = json.loads(output_of(pinned(self.cores, [*self.command, name, f"--size={load.bytes}"])))["jobs"][0]
        scratch.empty([path for path, _ in scratch.filled_files(self.folder)])
        if job["error"]:
            raise Failed(f"fio ended with error {job['error']}")
        rate = job["write"]["io_bytes"] / (job["write"]["runtime"] / 1000)
        return {"gib_per_second": rate / GIB, "uploads_per_second": rate / load.size}

    def result(self):
        return {
            **summarise(self.samples),
            "unpinned_threads": sorted(self.server.unpinned) if self.server else [],
            "key_exchange": self.key_exchange,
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
            entrants = [
                Entrant(setup, row, one, folder / re.sub(r"[^\w-]", "_", one.name), on_client_side)
                for one in row.contenders
            ]
            each(entrants, lambda entrant: entrant.start(stack))
            each(entrants, Entrant.warm_up)
            for turn in range(setup.rounds):
                first = turn % len(entrants)
                each(entrants[first:] + entrants[:first], Entrant.measure)
            each(entrants, lambda entrant: results[entrant.contender.name].update(entrant.result()))
        scratch.sync(parent)

    attempt(list(results), compete)
    return results
