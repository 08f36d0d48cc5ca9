"""What is measured: each row's load, contenders and targets. `manual_tables` says where its figures go."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from .contenders import (
    AXUM, AXUM_FSYNC, BUSBOY, DISCARD, DISK, FOREBAY, INGEST, NGINX, PLAIN_READER, RCLONE, STREAM_READER, TUS_NODE,
    TYPED_FORM, Contender, forebay,
)
from .load import GB, KB, KIB, MB, MIB, Load, show_size
from .network import Network
from .targets import AtMost, Cpu, Direct, KeepsUp, LessMemory, NoCrawl, Rate

# Stands for the URL of an application in a contender's flags.
APPLICATION = "APPLICATION"


@dataclass(frozen=True)
class Row:
    name: str
    load: Load
    contenders: list[Contender]
    targets: tuple[Any, ...] = ()
    remark: str = ""
    group: str = ""
    # tmpfs, or one of `scratch.MAKERS` on a loop device. None is the one that the scratch folder is on.
    file_system: str | None = "ext4"
    descriptors: int | None = None
    # A brief row, whose contenders are close, gets three times the rounds, and a long one a single round.
    length: Literal["brief", "usual", "long"] = "usual"
    # How the warm-up differs from the load.
    warm_up: dict[str, int] = field(default_factory=dict)
    # None is the host's loopback.
    network: Network | None = None
    # With this, the file system is on a drive in memory, each of whose flushes takes so long.
    flush_ms: int | None = None
    # How the load's files go to a bucket: afterwards, in the clear or not, or while it runs.
    ships: Literal["plain", "tls", "live"] | None = None
    # The load is segments of live channels, with or without a viewer each.
    live: Literal["pushed", "watched"] | None = None
    # The load's files are kept, and then expire.
    keeps: bool = False
    # The load's files are in one folder, which is listed.
    lists: bool = False
    # The load's events are posted to a webhook afterwards.
    posts: bool = False

    @property
    def calls_application(self) -> bool:
        return any(APPLICATION in one.flags for one in self.contenders)

    @property
    def title(self) -> str:
        return ", ".join(filter(None, [str(self.load), str(self.network or ""), self.remark, self.file_system]))

    def rounds(self, usual: int) -> int:
        return {"brief": 3 * usual, "usual": usual, "long": 1}[self.length]

    def over_tls(self) -> "Row":
        contenders = [one if one.plain_only else one.but(tls=True) for one in self.contenders]
        return replace(self, contenders=contenders, remark="TLS 1.3")


TINY = Load("raw", 2 * KB, 4000, 32)
PHOTO = Load("raw", 200 * KB, 2000, 32)
LARGE = Load("raw", 256 * MIB, 4, 4)
SLOW = Load("raw", 4 * MIB, 200, 200, bytes_per_second=MB)
SMALL_FORM = Load("multipart", 32 * KIB, 2000, 32)
LARGE_FORM = replace(LARGE, mode="multipart")
DOWNLOAD = Load("download", 100 * KB, 12_800, 32)
# For rows that only compare settings, where half the bytes tell as much.
BRIEF = Load("raw", 128 * MIB, 4, 4)
HTTP1 = forebay("http1", load={"streams": None})
DIRECT, LESS_MEMORY = Direct("forebay", 0.9), LessMemory("forebay", "nginx")
SIZES = [KB, 10 * KB, 100 * KB, MB, 10 * MB, 100 * MB, GB]


def size_row_name(size: int) -> str:
    return "size-" + show_size(size).replace(" ", "").lower()


def _chunked(load: Load, chunk_bytes: int = 64 * KIB) -> Load:
    return replace(load, chunk_bytes=chunk_bytes)


def _beside_nginx(name: str, load: Load, cpu: float | None, *targets: object, also: Contender | None = None) -> Row:
    """`cpu` is the most CPU, as a share of nginx's."""
    share = [Cpu("forebay", cpu, ("nginx",))] if cpu else []
    return Row(name, load, [FOREBAY, NGINX, *filter(None, [also])], (*share, *targets))


def _beside_synced_axum(name: str, load: Load, rate: float | None = None) -> Row:
    return Row(name, load, [FOREBAY, AXUM_FSYNC], (Rate("forebay", rate, ("axum-fsync",)),) if rate else ())


def _everyday() -> Iterator[Row]:
    yield _beside_nginx("put-2k", TINY, 1.2)
    yield _beside_nginx("put-33k", Load("raw", 33 * KB, 3000, 32), 1.15)
    yield _beside_nginx("put-200k", PHOTO, 0.85)
    yield _beside_nginx("put-600k", Load("raw", 600 * KB, 960, 32), 0.6)
    yield _beside_nginx("put-3m", Load("raw", 3 * MB, 256, 32), 0.45)
    yield replace(_beside_nginx("put-200k-xfs", PHOTO, 1.1), file_system="xfs")
    yield replace(_beside_nginx("put-200k-no-journal", PHOTO, 1.3), file_system="ext4-no-journal")
    yield _beside_nginx("put-200k-new-tls", replace(PHOTO, requests=800, new_connections=True), 1).over_tls()
    yield _beside_nginx("put-200k-alone", replace(PHOTO, requests=500, connections=1), None)

    yield _beside_nginx("tls", LARGE, 0.42, DIRECT).over_tls()
    yield _beside_nginx("http2-tls", replace(LARGE, streams=1), 0.55, DIRECT, also=HTTP1).over_tls()
    yield _beside_nginx("slow", SLOW, 0.35, LESS_MEMORY, DIRECT)
    yield _beside_nginx("slow-tls", SLOW, 0.4, LESS_MEMORY, DIRECT).over_tls()
    yield _beside_nginx("slow-tls-chunked", _chunked(SLOW), 0.55, LESS_MEMORY, DIRECT).over_tls()

    yield _beside_nginx("get-2k", replace(DOWNLOAD, size=2 * KB, requests=32_000), 1.1)
    yield _beside_nginx("get-100k", DOWNLOAD, 1)
    yield _beside_nginx("get-100k-tls", replace(DOWNLOAD, requests=6400), 1).over_tls()
    yield _beside_nginx("get-2m-tls", replace(DOWNLOAD, size=2 * MIB, requests=384), 1).over_tls()

    yield _beside_synced_axum("form-32k", SMALL_FORM, 1.3)
    yield _beside_synced_axum("form-200k", replace(PHOTO, mode="multipart"), 1.8)


def _sizes() -> Iterator[Row]:
    form = {"mode": "multipart"}
    contenders = [FOREBAY, NGINX, forebay("forebay-tls", tls=True), NGINX.but(name="nginx-tls", tls=True),
                  forebay("forebay-form", load=form), AXUM.but(load=form)]
    for size in SIZES:
        requests = max(1, min(2000, 400 * MB // size))
        yield Row(size_row_name(size), Load("raw", size, requests, min(32, requests)), contenders)


def _back_ends() -> Iterator[Row]:
    contenders = [FOREBAY, forebay("portable", "--io", "portable"), forebay("locked-8mib", locked_bytes=8 * MIB)]
    direct = tuple(Direct(one.name, 0.9) for one in contenders)
    yield Row("io-2k", TINY, contenders)
    yield Row("io-200k", PHOTO, contenders)
    yield Row("io-large", BRIEF, contenders, direct)
    yield Row("io-slow-tls", Load("raw", 2 * MIB, 200, 200, bytes_per_second=MB), contenders, direct).over_tls()
    yield Row("io-get-100k", DOWNLOAD, contenders)


def _large() -> Iterator[Row]:
    def targets(*peers: str) -> tuple[object, ...]:
        return Rate("forebay", 2, peers, or_disk=True), Cpu("forebay", 0.45, peers)

    # Not on a loop device, whose thread would limit the rates.
    yield Row("large-form", LARGE_FORM, [FOREBAY, AXUM, AXUM_FSYNC, BUSBOY.but(load={"size": 64 * MIB})],
              targets("axum", "busboy"), file_system=None)
    yield Row("large-raw", LARGE, [FOREBAY, NGINX, DISCARD, DISK],
              (*targets("nginx"), KeepsUp("forebay", "nginx", 0.9)), file_system=None)


def _senders() -> Iterator[Row]:
    yield _beside_nginx("chunked-1000", _chunked(BRIEF, 1000), 0.65, DIRECT)
    yield _beside_nginx("rate-5m", Load("raw", 15 * MB, 50, 50, bytes_per_second=5 * MB), None, DIRECT)
    crowd = Load("raw", 500 * KB, 2000, 2000, bytes_per_second=100 * KB)
    yield _beside_nginx("crowd-tls", crowd, 0.6, LESS_MEMORY).over_tls()


def _forms() -> Iterator[Row]:
    yield _beside_synced_axum("form-crowd", Load("multipart", 2 * MIB, 320, 320))
    yield _beside_synced_axum("form-photos", Load("multipart", MIB, 4, 4, files=60, largest_size=5 * MIB))
    for connections, requests in [(1, 60), (32, 1280)]:
        load = replace(SMALL_FORM, requests=requests, connections=connections)
        yield replace(_beside_synced_axum(f"slow-flush-{connections}", load), flush_ms=5, remark="flushes of 5 ms")


def _http2() -> Iterator[Row]:
    large = replace(LARGE, streams=1)
    yield _beside_nginx("http2-plain", large, None, DIRECT, also=HTTP1)
    yield _beside_nginx("http2-tls-streams", replace(large, connections=1, streams=4), 0.55, DIRECT,
                        also=HTTP1.but(load={"streams": None, "connections": 4})).over_tls()
    yield _beside_nginx("http2-slow-tls", replace(SLOW, streams=1), None, DIRECT, also=HTTP1).over_tls()
    yield _beside_nginx("http2-200k-tls", replace(PHOTO, connections=1, streams=32), None,
                        also=HTTP1.but(load={"streams": None, "connections": 32})).over_tls()


def _resumable() -> Iterator[Row]:
    ours = [FOREBAY, forebay("tus", load={"mode": "tus"}), forebay("draft", load={"draft": 6})]
    every = [*ours, TUS_NODE.but(load={"mode": "tus"})]
    close = (Cpu("tus", 1.3, ("forebay",)), Cpu("draft", 1.15, ("forebay",)))
    yield Row("resumable-33k", Load("raw", 33 * KB, 1000, 32), every)
    yield Row("resumable-3m", Load("raw", 3 * MB, 192, 8), every, close, length="brief")
    yield Row("resumable-large", BRIEF, every, close)
    yield Row("resumable-slow", Load("raw", 12 * MIB, 60, 60, bytes_per_second=2 * MB), ours, close)


def _links() -> Iterator[Row]:
    def link(name: str, round_trip_ms: int, size: int, share: float, streams: int | None = None) -> Row:
        contenders = [FOREBAY, PLAIN_READER.but(load={"streams": None}) if streams else PLAIN_READER]
        return Row(name, Load("raw", size, 1, 1, streams=streams), contenders,
                   (Rate("forebay", share, (PLAIN_READER.name,)),), length="long", warm_up={"size": size // 20},
                   network=Network(6 * MIB, round_trip_ms))

    # Long enough that the handshakes and the commit cost a percent or two.
    yield link("link-40ms", 40, 512 * MIB, 0.95)
    yield link("link-100ms-tls", 100, 320 * MIB, 0.95).over_tls()
    yield link("link-100ms-http2-tls", 100, 320 * MIB, 0.8, streams=1).over_tls()
    # A window that closes short of the low-water mark stalls nearly every upload of curl's, and few of forebay-load's.
    yield Row("link-small-buffer", Load("raw", 64 * MIB, 5, 1, by_curl=True), [FOREBAY, NGINX],
              (NoCrawl("forebay", 0.25, "nginx"),), "by curl", file_system=None, network=Network(MIB))


def _media() -> Iterator[Row]:
    segments = Load("raw", 1250 * KB, 800, 100, chunk_bytes=25 * KB, bytes_per_second=625 * KB)
    live, remark = forebay("forebay", "--live", "live"), "with playlists and deletions"
    on_time = AtMost("forebay", "late_segments", 0)
    yield Row("live", segments, [live, NGINX], (AtMost("forebay", "reply_p99_ms", 50), on_time), remark,
              length="long", live="pushed")
    yield Row("live-watched", segments, [live, forebay("whole-segments"), NGINX],
              (on_time, AtMost("forebay", "delay_p99_ms", 50)), f"{remark}, and a viewer each",
              length="long", live="watched")
    for name, files in [("keep-10k", 10_000), ("keep-200k", 200_000)]:
        yield Row(name, Load("raw", KB, files, 64), [FOREBAY], remark="kept and expired", file_system="tmpfs",
                  length="long", keeps=True)


def _application() -> Iterator[Row]:
    secret = "whsec_" + "c2VjcmV0" * 6
    approved = forebay("approved", "--approve", APPLICATION, "--webhook-secret", secret)
    for name, load in [("approval", SMALL_FORM), ("approval-alone", replace(SMALL_FORM, requests=300, connections=1))]:
        yield Row(name, load, [FOREBAY, approved], length="brief")
    hooked = forebay("forebay", "--webhook", APPLICATION, "--webhook-secret", secret)
    yield Row("webhooks", Load("multipart", KIB, 10_000, 32), [hooked], remark="a backlog of their signed webhooks",
              file_system="tmpfs", posts=True)
    for name, files in [("list-10k", 10_000), ("list-1m", 1_000_000)]:
        yield Row(name, Load("raw", KB, files, 1), [FOREBAY], remark="listed by the thousand, beside downloads",
                  lists=True)


def _shipping() -> Iterator[Row]:
    contenders, beats_rclone = [FOREBAY, INGEST, RCLONE], Cpu("forebay", 0.5, ("rclone",))
    large = replace(BRIEF, mode="multipart")
    yield Row("ship-large", large, contenders, (Cpu("forebay", 2, ("ingest",)), beats_rclone), "shipped", ships="plain")
    yield Row("ship-large-tls", large, contenders, (beats_rclone,), "shipped over HTTPS", ships="tls")
    yield Row("ship-small", SMALL_FORM, contenders, (beats_rclone,), "shipped", ships="plain")
    yield Row("ship-live", Load("multipart", 64 * MIB, 32, 4), [FOREBAY, INGEST],
              remark="the rate of uploads while shipping runs, and the CPU of both", ships="live")


def _features() -> Iterator[Row]:
    checksums = [forebay(name, "--checksum", name) for name in ("crc32c", "md5", "sha1", "sha256")]
    yield Row("checksums", Load("multipart", 64 * MIB, 4, 4), [FOREBAY, *checksums])

    paths = [forebay(path, "--raw-path", path) for path in ("splice", "buffers")]
    yield Row("path-large", BRIEF, paths)
    yield Row("path-tmpfs", BRIEF, paths, file_system="tmpfs")

    ours = [TYPED_FORM, STREAM_READER]
    for name, load, cpu in [("fields", Load("multipart", KIB, 500, 8, fields=1000), 0.7),
                            ("large", replace(BRIEF, mode="multipart"), 1)]:
        yield Row(f"axum-{name}", load, [*ours, AXUM], tuple(Cpu(one.name, cpu, ("axum",)) for one in ours))


def _scale() -> Iterator[Row]:
    beside = forebay("beside-stalled", stalled=5000)
    yield Row("stalled", Load("multipart", 512 * MIB, 1, 1), [FOREBAY, beside],
              (Rate(beside.name, 0.7, ("forebay",)), AtMost(beside.name, "peak_mib_with_sockets", 160),
               AtMost(beside.name, "peak_threads", 100)),
              "alone and beside 5,000 stalled uploads, half of them raw")
    yield Row("files-10000", Load("multipart", KIB, 1, 1, 10_000), [FOREBAY], remark="ulimit -n 1024", descriptors=1024)
    yield Row("huge", Load("multipart", 2560 * MIB, 4, 4), [FOREBAY], file_system=None, length="long",
              warm_up={"size": 128 * MIB})
    yield Row("spread", replace(BRIEF, mode="multipart"), [forebay(workers=2)],
              (AtMost("forebay", "busiest_worker_share", 0.65),), "two workers that share both cores with the client")


GROUPS = {
    "everyday": _everyday, "sizes": _sizes, "back-ends": _back_ends, "large": _large, "senders": _senders,
    "forms": _forms, "http2": _http2, "resumable": _resumable, "links": _links, "media": _media,
    "application": _application, "shipping": _shipping, "features": _features, "scale": _scale,
}
ROWS = [replace(row, group=group) for group, rows in GROUPS.items() for row in rows()]
