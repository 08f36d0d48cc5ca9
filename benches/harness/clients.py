"""The programs that send a load to a server. Each gives its report in the terms of forebay-load's JSON."""

import filecmp
import json
import os
import re
import resource
import select
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen
from typing import Any, TextIO

from . import Failed
from .load import GIB, Load
from .server import pinned
from .tools import Tools

LOAD_SECONDS = 600
Report = dict[str, Any]


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _report(size: int, times: list[float], seconds: float, cpu_seconds: float) -> Report:
    """`times` has the seconds of each request."""
    ranked_ms = sorted(1000 * one for one in times)
    p99 = ranked_ms[round(0.99 * (len(ranked_ms) - 1))]
    return {
        "bytes": size,
        "seconds": seconds,
        "gib_per_second": size / seconds / GIB,
        "uploads_per_second": len(times) / seconds,
        "latency_ms": {"p50": statistics.median(ranked_ms), "p99": p99, "max": ranked_ms[-1]},
        "client_cpu_seconds": cpu_seconds,
    }


def output_of(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=LOAD_SECONDS, check=False)
    if done.returncode:
        raise Failed(done.stderr.strip() or done.stdout.strip())
    return done.stdout


@contextmanager
def _waiting(command: list[str], lines: list[str]) -> Iterator[tuple[Popen[str], TextIO]]:
    """Starts h2load, and waits until it has read `lines`. It begins once the file is closed, so many can at once."""
    reader, writer = os.pipe()
    with Popen(command, stdin=reader, stdout=PIPE, stderr=STDOUT, text=True) as process:
        try:
            with open(reader) as unread, open(writer, "w") as sink:
                print(*lines, sep="\n", file=sink, flush=True)
                while select.select([unread], [], [], 0)[0] and process.poll() is None:
                    time.sleep(0.001)
                yield process, sink
        finally:
            process.kill()


@dataclass(frozen=True)
class Clients:
    """Of one server. Paths are below its /files/."""

    tools: Tools
    core: int
    port: int
    # With this, the server speaks TLS.
    certificate: Path | None = None
    load_flags: Sequence[str] = ()
    # The words that run a command at the client's end of a link.
    on_client_side: Sequence[str] = ()

    def _url(self, path: str) -> str:
        return f"http{'s' if self.certificate else ''}://127.0.0.1:{self.port}/files/{path}"

    def _command(self, *words: object) -> list[str]:
        command: list[str] = pinned([self.core], [*self.on_client_side, *words])
        return command

    @property
    def _trust(self) -> list[object]:
        return ["--cacert", self.certificate] if self.certificate else []

    def upload(self, load: Load, verify_in: Path | None = None, path: str = "") -> Report:
        """With `verify_in`, the files in that folder are then compared with what was sent."""
        if load.by_curl:
            return self._upload_by_curl(load, verify_in)
        flags = [*load.flags(), *(["--verify-dir", verify_in] if verify_in else []), *self.load_flags, *self._trust]
        command = self._command(self.tools.load(), self._url(path), "--json", *flags)
        done = subprocess.run(command, capture_output=True, text=True, timeout=LOAD_SECONDS, check=False)
        if not done.stdout.startswith("{"):
            raise Failed(done.stderr.strip() or done.stdout.strip())
        report: Report = json.loads(done.stdout)
        for failure in report["failures"] + (report["verify"] or {}).get("failures", []):
            raise Failed("{count} × {cause}: {example}".format(**failure))
        return report

    def _curl(self, *flags: object) -> str:
        quiet = ["--silent", "--show-error", "--fail", "--noproxy", "*"]
        return output_of(self._command(self.tools.system("curl", "curl"), *quiet, *self._trust, *flags))

    def _upload_by_curl(self, load: Load, verify_in: Path | None) -> Report:
        """One after another, each on a new connection."""
        names = [f"{time.monotonic_ns()}-{number}" for number in range(load.requests)]
        with tempfile.NamedTemporaryFile(dir="/dev/shm") as source:
            source.write(os.urandom(load.size))
            source.flush()
            flags = ["--output", os.devnull, "--write-out", "%{time_total}", "--upload-file", source.name]
            cpu_before = _children_cpu_seconds()
            times = [float(self._curl(*flags, self._url(name))) for name in names]
            cpu_seconds = _children_cpu_seconds() - cpu_before
            if verify_in and not all(filecmp.cmp(source.name, verify_in / name, shallow=False) for name in names):
                raise Failed("a stored file differs from what was sent")
        return _report(load.bytes, times, sum(times), cpu_seconds)

    def fetch(self, load: Load, path: str, into: str) -> None:
        """One GET, over the load's version of HTTP."""
        version = "--http1.1" if not load.streams else "--http2" if self.certificate else "--http2-prior-knowledge"
        self._curl(version, "--output", into, self._url(path))

    def repeat(self, load: Load, paths: list[str]) -> Report:
        """The load's count of GETs. Each connection goes round `paths`."""
        return self._h2load(load, "GET", [(load.connections, load.requests, paths)])

    def each_once(self, load: Load, method: str, paths: list[str]) -> Report:
        """All the connections of one h2load begin at its first path, so each gets an h2load of its own."""
        shares = [paths[first :: load.connections] for first in range(load.connections)]
        return self._h2load(load, method, [(1, len(share), share) for share in shares])

    def _h2load(self, load: Load, method: str, jobs: list[tuple[int, int, list[str]]]) -> Report:
        """Runs the jobs at once. Each has its connections, its count of requests and its paths."""
        flags = [f"--max-concurrent-streams={load.streams}"] if load.streams else ["--h1"]
        flags += ["--header=connection: close"] if load.new_connections else []
        flags += [f"--header=:method: {method}"]
        with tempfile.TemporaryDirectory(dir="/dev/shm") as folder, ExitStack() as stack:
            cpu_before, processes = _children_cpu_seconds(), []
            for number, (connections, requests, paths) in enumerate(jobs):
                own = ["-c", connections, "-n", requests, "-i", "-", f"--log-file={folder}/{number}.log"]
                command = self._command(*self.tools.h2load(), "--connection-inactivity-timeout=60", *flags, *own)
                processes.append(stack.enter_context(_waiting(command, [self._url(path) for path in paths])))
            for _, urls in processes:
                urls.close()
            told = "".join([process.communicate()[0] for process, _ in processes])
            cpu_seconds = _children_cpu_seconds() - cpu_before
            # Each line has the start in µs, the status, and the µs that the request took.
            lines = [line.split() for log in Path(folder).glob("*.log") for line in log.read_text().splitlines()]
        spans = [(int(start) / 1e6, int(took) / 1e6) for start, status, took in lines if status.startswith("2")]
        if len(spans) != load.requests:
            raise Failed(f"{len(spans)} of {load.requests} requests succeeded: {told[-800:]}")
        seconds = max(start + took for start, took in spans) - min(start for start, _ in spans)
        body_bytes = sum(map(int, re.findall(r"^traffic: .* \((\d+)\) data$", told, re.MULTILINE)))
        return _report(body_bytes, [took for _, took in spans], seconds, cpu_seconds)
