"""What is measured: each row's load, contenders and targets."""

from dataclasses import dataclass

from .contenders import (
    AXUM, AXUM_FSYNC, BUSBOY, DISCARD, DISK, DUFS, EMBED, FOREBAY, NGINX, TUS_NODE, UNSYNCED, forebay,
)
from .targets import AtMost, Cpu, Rate

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


def show_size(size):
    unit, name = next(pair for pair in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")) if size >= pair[0])
    return f"{size / unit:g} {name}"


@dataclass(frozen=True)
class Load:
    mode: str
    size: int
    uploads: int
    connections: int
    files: int = 1

    @property
    def bytes(self):
        return self.size * self.uploads * self.files

    @property
    def is_bulk(self):
        """Whether it is told by the GiB, or else by the upload."""
        return self.size >= 16 * MIB

    def __str__(self):
        files = f"{self.files:,} files of " if self.files > 1 else ""
        plural = "s" if self.connections > 1 else ""
        return f"{self.uploads:,} × {files}{show_size(self.size)} {self.mode}, {self.connections} connection{plural}"


@dataclass(frozen=True)
class Row:
    group: str
    name: str
    load: Load
    contenders: list
    targets: tuple = ()
    remark: str = ""
    # None is the file system that the scratch folder is on.
    file_system: str | None = None
    descriptors: int | None = None
    # Long rows run once, after a warm-up of this fraction of their size.
    warm_up_share: float = 1

    @property
    def title(self):
        return ", ".join(filter(None, [str(self.load), self.remark]))


FORM_PEERS = ("axum", "busboy")
RAW_PEERS = ("nginx", "dufs")
LARGE_FORM = Load("multipart", 256 * MIB, 4, 4)
LARGE_RAW = Load("raw", 256 * MIB, 4, 4)
MEDIUM_FORM = Load("multipart", 2 * MIB, 256, 32)
SMALL_FORM = Load("multipart", 32 * KIB, 2000, 32)
SMALL_RAW = Load("raw", 32 * KIB, 2000, 32)
# For rows that only compare settings, where half the bytes tell as much.
BRIEF_FORM = Load("multipart", 128 * MIB, 4, 4)
BRIEF_RAW = Load("raw", 128 * MIB, 4, 4)
# For peers so slow that the full load would take most of the run's time.
LESS = {"size": 64 * MIB}
RAW_PATHS = [forebay(path, "--raw-path", path) for path in ("splice", "buffers")]


def _large(ours, peers):
    return Rate(ours, 2, peers, or_disk=True), Cpu(ours, 0.45, peers)


def _headline():
    yield Row("headline", "large-form", LARGE_FORM, [FOREBAY, AXUM, AXUM_FSYNC, BUSBOY.but(load=LESS), DISCARD, DISK],
              _large("forebay", FORM_PEERS))
    yield Row("headline", "large-raw", LARGE_RAW, [FOREBAY, NGINX, DUFS.but(load=LESS), DISCARD, DISK],
              _large("forebay", RAW_PEERS))
    yield Row("headline", "medium-form", MEDIUM_FORM, [FOREBAY, AXUM, BUSBOY.but(load={"uploads": 128}), DISK],
              (Rate("forebay", 1.5, FORM_PEERS, or_disk=True), Cpu("forebay", 0.65, FORM_PEERS)))
    yield Row("headline", "small-form", SMALL_FORM, [FOREBAY, AXUM_FSYNC], (Rate("forebay", 1.3, ("axum-fsync",)),),
              "synced")
    yield Row("headline", "small-form-unsynced", SMALL_FORM, [UNSYNCED, AXUM, BUSBOY],
              (Cpu(UNSYNCED.name, 0.75, FORM_PEERS),), "unsynced")
    yield Row("headline", "small-raw-unsynced", SMALL_RAW, [UNSYNCED, NGINX, DUFS],
              (Cpu(UNSYNCED.name, 1, RAW_PEERS),), "unsynced")


def _paths():
    for size, uploads, connections in [(32 * KIB, 1500, 32), (256 * KIB, 768, 32), (2 * MIB, 256, 32),
                                       (16 * MIB, 32, 8), (256 * MIB, 4, 4)]:
        name = "path-" + show_size(size).replace(" ", "").lower()
        yield Row("paths", name, Load("raw", size, uploads, connections), RAW_PATHS)


def _file_systems():
    form = {"mode": "multipart"}
    contenders = [*RAW_PATHS, NGINX, forebay("forebay-form", load=form), AXUM.but(load=form)]
    for name, remark in [("tmpfs", "tmpfs"), ("xfs", "XFS on a loop device"),
                         ("ext4", "journalled ext4 on a loop device")]:
        yield Row("file-systems", name, BRIEF_RAW, contenders, remark=remark, file_system=name)
    yield Row("file-systems", "ext4-small", SMALL_FORM, [FOREBAY, AXUM_FSYNC],
              remark="synced, journalled ext4 on a loop device", file_system="ext4")


def _scale():
    for name, mode, peer in [("huge-form", "multipart", AXUM), ("huge-raw", "raw", NGINX)]:
        yield Row("scale", name, Load(mode, 2560 * MIB, 4, 4), [FOREBAY, peer], warm_up_share=0.05)
    yield Row("scale", "crowd-medium", Load("multipart", 2 * MIB, 320, 320), [FOREBAY, AXUM])
    yield Row("scale", "crowd-small", Load("multipart", 32 * KIB, 1920, 320), [FOREBAY, AXUM_FSYNC], remark="synced")
    spread = [forebay(f"{count}-uploads", workers=2, load={"uploads": count, "connections": count}) for count in (2, 4)]
    yield Row("scale", "spread", BRIEF_FORM, spread,
              tuple(AtMost(contender.name, "busiest_worker_share", 0.65) for contender in spread),
              "two workers that share both cores with the client")
    for files, uploads in [(1000, 2), (10_000, 1)]:
        yield Row("scale", f"files-{files}", Load("multipart", KIB, uploads, 1, files), [FOREBAY],
                  remark="ulimit -n 1024", descriptors=1024)
    beside = forebay("beside-stalled", stalled=5000)
    yield Row("scale", "stalled", Load("multipart", 512 * MIB, 1, 1), [FOREBAY, beside],
              (Rate(beside.name, 0.7, ("forebay",)), AtMost(beside.name, "peak_mib", 160),
               AtMost(beside.name, "peak_threads", 100)),
              "alone and beside 5,000 stalled uploads, half of them raw")


def _features():
    portable = forebay("portable", "--io", "portable")
    yield Row("features", "portable-large", BRIEF_FORM, [FOREBAY, portable])
    yield Row("features", "portable-small", SMALL_FORM, [FOREBAY, portable])
    yield Row("features", "tls", BRIEF_RAW, [FOREBAY.but(tls=True), NGINX.but(tls=True)], remark="TLS 1.3")
    checksums = [forebay(name, "--checksum", name) for name in ("crc32c", "md5", "sha1", "sha256")]
    yield Row("features", "checksums", Load("multipart", 64 * MIB, 4, 4), [FOREBAY, *checksums])
    yield Row("features", "tus", Load("tus", 256 * MIB, 4, 4),
              [FOREBAY, forebay("forebay-put", load={"mode": "raw"}), TUS_NODE.but(load={"size": 128 * MIB})],
              (Rate("forebay", 3, ("tus-node",)), Rate("forebay", 0.9, ("forebay-put",))))
    yield Row("features", "embed", LARGE_FORM, [EMBED, AXUM, DISK], _large("embed", FORM_PEERS),
              "a handler that only names files")


ROWS = [*_headline(), *_paths(), *_file_systems(), *_scale(), *_features()]
