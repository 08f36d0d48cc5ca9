"""The servers that are compared, and how each is started.

Every one takes uploads at /files/ and keeps them under DIR/files.
"""

import os
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from string import Template
from typing import Any, Callable

from . import Skipped
from .tools import PEER_SOURCES, Tools


@dataclass(frozen=True)
class Contender:
    name: str
    # (tools, contender, folder, port) -> the command line. Installs what it needs.
    command: Callable
    flags: tuple = ()
    # Changes to the row's load for this contender alone.
    load: dict = field(default_factory=dict)
    binary: str = ""
    stores: bool = True
    tls: bool = False
    # Set from the load, for servers that have to be told.
    http2: bool = False
    # It speaks neither TLS nor HTTP/2.
    plain_only: bool = False
    workers: int = 1
    # Uploads that are begun and then left hanging while it is measured.
    stalled: int = 0
    # Run as an ordinary user would: this limit on locked memory, and no right to pass it.
    locked_bytes: int | None = None

    @property
    def is_ours(self) -> bool:
        return self.command is _forebay

    def but(self, **changes: Any) -> "Contender":
        return replace(self, **changes)


def _forebay(tools, contender, folder, port):
    binary = contender.binary or tools.forebay()
    known = tools.forebay_help(binary).replace(",", " ").split()
    flags = ["--dir", folder, "--listen", f"127.0.0.1:{port}", "--workers", contender.workers, *contender.flags]
    if contender.tls:
        cert, key = tools.certificate()
        flags += ["--tls-cert", cert, "--tls-key", key]
    if contender.tls and contender.http2:
        # h2load and curl offer both versions.
        flags += ["--http2", "prefer"]
    for flag in map(str, flags):
        if flag.startswith("--") and flag.partition("=")[0] not in known:
            raise Skipped(f"forebay serve has no {flag}")
    # nginx runs without a log too.
    if "--log" in known and "--log" not in flags:
        flags += ["--log", "off"]
    return [*_locked_memory_limit(contender.locked_bytes), binary, "serve", *flags]


def _locked_memory_limit(limit: int | None) -> list[str]:
    if limit is None:
        return []
    without_right = ["setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"] if os.geteuid() == 0 else []
    return ["prlimit", f"--memlock={limit}", *without_right]


def _files(folder):
    (folder / "files").mkdir(exist_ok=True)
    return folder / "files"


def _nginx(tools, contender, folder, port):
    _files(folder)
    cert, key = tools.certificate()
    config = Template((PEER_SOURCES / "nginx.conf").read_text()).substitute(
        user="user root;" if os.geteuid() == 0 else "",
        dir=folder,
        port=port,
        protocols=" ".join(["ssl"] * contender.tls + ["http2"] * contender.http2),
        cert=cert,
        key=key,
    )
    (folder / "nginx.conf").write_text(config)
    return [*tools.nginx(), "-e", "stderr", "-c", folder / "nginx.conf"]


def _axum(tools, contender, folder, port):
    return [tools.axum(), _files(folder), f"127.0.0.1:{port}", *contender.flags]


def _node(tools, contender, folder, port):
    return [*tools.node(), PEER_SOURCES / contender.binary, _files(folder), port]


def _drain(_tools: Tools, _contender: Contender, _folder: Path, port: int) -> list[object]:
    return [sys.executable, PEER_SOURCES / "drain.py", port]


def _fio(tools, _contender, folder, _port):
    job = "--name=disk --rw=write --bs=4M --direct=1 --ioengine=libaio --iodepth=8 --scramble_buffers=0 --end_fsync=1"
    # From small pages each write is cut into many requests, and fio shows a third of the disk's rate.
    fio = ["env", "GLIBC_TUNABLES=glibc.malloc.hugetlb=1", tools.system("fio", "fio")]
    return [*fio, *job.split(), "--output-format=json", f"--directory={_files(folder)}"]


def _rclone(tools: Tools, _contender: Contender, _folder: Path, _port: int) -> list[object]:
    return [tools.rclone()]


def forebay(name: str = "forebay", *flags: str, **options: Any) -> Contender:
    return Contender(name, _forebay, flags, **options)


FOREBAY = forebay()
NGINX = Contender("nginx", _nginx)
AXUM = Contender("axum", _axum, plain_only=True)
AXUM_FSYNC = AXUM.but(name="axum-fsync", flags=("--fsync",))
# The same program, with forebay's extractors.
TYPED_FORM = AXUM.but(name="typed-form", flags=("--typed",))
STREAM_READER = AXUM.but(name="stream-reader", flags=("--parts",))
BUSBOY = Contender("busboy", _node, binary="busboy.cjs", plain_only=True)
TUS_NODE = Contender("tus-node", _node, binary="tus.cjs", plain_only=True)

# The two limits: the socket alone, and the disk alone.
DISCARD = forebay("discard", "--discard", stores=False)
DISK = Contender("disk", _fio)
# And on a long link, the link alone.
PLAIN_READER = Contender("plain-reader", _drain, stores=False, plain_only=True)

# For the shipping rows: what taking the same bytes costs, and a peer that only copies them.
INGEST = forebay("ingest")
RCLONE = Contender("rclone", _rclone)
