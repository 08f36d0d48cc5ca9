"""Measures the shipping rows: a store is filled, and its files are copied to a bucket.

The bucket is benches/bucket on the client's core, with its objects in memory. It checks
checksums. Each shipper's first round is a warm-up, whose objects are compared byte for byte.
"""

import filecmp
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import Any

from . import Failed, scratch
from .contenders import INGEST, RCLONE, Contender
from .following import catch_up, fill
from .load import GIB
from .measure import Setup
from .probes import metrics_text
from .rows import Row
from .server import Server, core_times, free_port, pinned
from .tools import PEER_SOURCES
from .turns import Sample, running, take_turns

KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "hush"}
# Every part still goes with its MD5. These spare it a second pass over each file, and needless requests.
RCLONE_FLAGS = [
    "--s3-disable-checksum", "--ignore-checksum", "--s3-no-head", "--s3-no-check-bucket", "--no-check-dest",
    "--use-mmap", "--s3-chunk-size=8M", "--s3-upload-cutoff=8M",
]


@dataclass(frozen=True)
class Bucket:
    url: str
    # Where the object `files/PATH` is.
    files: Path
    authority: Path | None


def _start_bucket(setup: Setup, stack: ExitStack, folder: Path, is_tls: bool) -> Bucket:
    root, port = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm"))), free_port()
    (root / "bench/files").mkdir(parents=True)
    command = [setup.tools.object_store(), root, port]
    stack.enter_context(running(command, port, setup.client_core, folder / "store.log"))
    if not is_tls:
        return Bucket(f"http://127.0.0.1:{port}", root / "bench/files", None)
    (cert, key), front, config = setup.tools.certificate(), free_port(), folder / "nginx.conf"
    template = Template((PEER_SOURCES / "tls-front.conf").read_text())
    config.write_text(template.substitute(dir=folder, port=front, store_port=port, cert=cert, key=key))
    nginx = [*setup.tools.nginx(), "-e", "stderr", "-c", config]
    stack.enter_context(running(nginx, front, setup.client_core, folder / "nginx.log"))
    return Bucket(f"https://127.0.0.1:{front}", root / "bench/files", cert)


@dataclass(frozen=True)
class Round:
    """One contender's turn, with a store of its own."""

    setup: Setup
    row: Row
    bucket: Bucket
    contender: Contender
    folder: Path

    def run(self, compares: bool) -> Sample:
        both = [self.setup.server_core, self.setup.client_core]
        began, (_, stolen) = time.monotonic(), core_times(both)
        is_live = self.row.ships == "live" and self.contender.name != INGEST.name
        with self._forebay(is_live) as server:
            before = server.cpu_seconds()
            seconds = fill(self.setup, self.row.load, server)
            catch_up(server)
            sample = self._sample(seconds, server.cpu_seconds() - before, server.peak_mib())
        if self.contender.name == RCLONE.name:
            sample = self._rclone()
        elif self.contender.name != INGEST.name and not is_live:
            with self._forebay(True) as server:
                # As for uploads, from its first answer on.
                started, before = time.monotonic(), server.cpu_seconds()
                catch_up(server)
                sample = self._sample(time.monotonic() - started, server.cpu_seconds() - before, server.peak_mib())
        sample["steal_share"] = (core_times(both)[1] - stolen) / (time.monotonic() - began) / len(both)
        self._check_and_clear(compares)
        return sample

    @contextmanager
    def _forebay(self, ships: bool) -> Iterator[Server]:
        port, serving = free_port(), self.contender if self.contender.is_ours else INGEST
        variables = [f"{name}={value}" for name, value in {**KEYS, "AWS_ENDPOINT_URL": self.bucket.url}.items()]
        variables += [f"AWS_CA_BUNDLE={self.bucket.authority}"] if self.bucket.authority else []
        command = serving.command(self.setup.tools, serving, self.folder, port)
        command = ["env", "-i", *variables, *command, *(["--ship=s3://bench"] if ships else [])]
        with running(command, port, self.setup.server_core, self.folder.with_suffix(".log")) as server:
            # It listens before it has opened its store, and answers only after.
            metrics_text(port)
            yield server

    def _rclone(self) -> Sample:
        command = [self.setup.tools.rclone(), "copy", "--config=", "--s3-provider=Other", "--s3-env-auth"]
        command += [f"--s3-endpoint={self.bucket.url}", *RCLONE_FLAGS, f"--transfers={self.row.load.connections}"]
        command += [f"--ca-cert={self.bucket.authority}"] if self.bucket.authority else []
        command = pinned([self.setup.server_core], [*command, self.folder / "files", ":s3:bench/files"])
        env = {**KEYS, "PATH": os.environ["PATH"], "HOME": str(self.folder), "AWS_EC2_METADATA_DISABLED": "true"}
        log, began = self.folder.with_suffix(".log"), time.monotonic()
        with log.open("w") as sink, subprocess.Popen(command, stdout=sink, stderr=sink, env=env) as process:
            # Its own account of its peak would include this process's, from before the exec.
            peak_kib = 0
            while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
                peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
                peak_kib = int(peak[1]) if peak else peak_kib
                time.sleep(0.02)
        _, status, used = ended
        if status:
            raise Failed(log.read_text()[-400:])
        return self._sample(time.monotonic() - began, used.ru_utime + used.ru_stime, peak_kib / 1024)

    def _sample(self, seconds: float, cpu: float, peak_mib: float) -> Sample:
        load = self.row.load
        return {
            "gib_per_second": load.bytes / GIB / seconds,
            "uploads_per_second": load.requests / seconds,
            "cpu_s_per_gib": cpu / (load.bytes / GIB),
            "cpu_us_per_file": cpu * 1e6 / load.requests,
            "peak_mib": peak_mib,
        }

    def _check_and_clear(self, compares: bool) -> None:
        local = dict(scratch.filled_files(self.folder / "files"))
        for path, size in local.items() if self.contender.name != INGEST.name else []:
            shipped = self.bucket.files / Path(path).relative_to(self.folder / "files")
            if shipped.stat().st_size != size or (compares and not filecmp.cmp(path, shipped, shallow=False)):
                raise Failed(f"{shipped} is not the file that was uploaded")
        if len(local) != self.row.load.requests:
            raise Failed(f"it stored {len(local)} files")
        shutil.rmtree(self.bucket.files)
        self.bucket.files.mkdir()
        scratch.empty(list(local))
        scratch.sync(self.folder)


def measure_shipping(setup: Setup, row: Row, parent: Path) -> dict[str, Any]:
    """As `measure.measure_row`."""
    with ExitStack() as stack:
        folder = stack.enter_context(scratch.row_folder(setup.tools, parent, row))
        bucket = _start_bucket(setup, stack, folder, row.ships == "tls")

        def run(one: Contender, turn: int) -> Sample:
            return Round(setup, row, bucket, one, folder / f"{one.name}-{turn}").run(compares=turn == 0)

        return take_turns(row, setup.rounds, run)
