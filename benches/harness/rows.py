"""What is measured: each row's load, contenders and targets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from .contenders import (
    AXUM, AXUM_FSYNC, BUSBOY, DISCARD, DISK, DUFS, EMBED, FOREBAY, INGEST, NGINX, PLAIN_READER, RCLONE,
    STREAM_READER, TUS_NODE, TYPED_FORM, UNSYNCED, Contender, forebay,
)
from .load import KB, KIB, MB, MIB, Load, show_size
from .network import Network
from .targets import AtMost, Cpu, Direct, KeepsUp, LessMemory, NoCrawl, Rate

# Stands for the URL of an application in a contender's flags.
APPLICATION = "APPLICATION"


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
    def title(self):
        return ", ".join(filter(None, [str(self.load), str(self.network or ""), self.remark, self.file_system]))


FORM_PEERS = ("axum", "busboy")
RAW_PEERS = ("nginx", "dufs")
LARGE_FORM = Load("multipart", 256 * MIB, 4, 4)
LARGE_RAW = Load("raw", 256 * MIB, 4, 4)
MEDIUM_FORM = Load("multipart", 2 * MIB, 256, 32)
SMALL_FORM = Load("multipart", 32 * KIB, 2000, 32)
SMALL_RAW = Load("raw", 32 * KIB, 2000, 32)
SLOW_RAW = Load("raw", 4 * MIB, 200, 200, bytes_per_second=MB)
# For rows that only compare settings, where half the bytes tell as much.
BRIEF_FORM = Load("multipart", 128 * MIB, 4, 4)
BRIEF_RAW = Load("raw", 128 * MIB, 4, 4)
# For peers so slow that the full load would take most of the run's time.
LESS = {"size": 64 * MIB}
RAW_PATHS = [forebay(path, "--raw-path", path) for path in ("splice", "buffers")]
KEEPS_UP = KeepsUp("forebay", "nginx", 0.9)
MOSTLY_DIRECT = 0.9


def _large(ours, peers):
    return Rate(ours, 2, peers, or_disk=True), Cpu(ours, 0.45, peers)


def _chunked(load: Load, chunk_bytes: int = 64 * KIB) -> Load:
    return replace(load, chunk_bytes=chunk_bytes)


def _row(group: str, name: str, load: Load, tls: bool, contenders: list[Contender], targets: list[object]) -> Row:
    contenders = [one if one is DISK else one.but(tls=tls) for one in contenders]
    return Row(group, name, load, contenders, tuple(targets), "TLS 1.3" if tls else "")


def _everyday() -> Iterator[Row]:
    """The figure after each load is the most CPU, as a share of nginx's."""

    def row(name: str, load: Load, cpu: float | None, *more: object, tls: bool = False, on: str = "ext4") -> Row:
        targets = [Cpu("forebay", cpu, ("nginx",)), *more] if cpu else []
        made = _row("everyday", name, load, tls, [FOREBAY, NGINX], targets)
        return replace(made, file_system=on)

    photo = Load("raw", 200 * KB, 2000, 32)
    yield row("put-2k", Load("raw", 2 * KB, 4000, 32), 1.2)
    yield row("put-33k", Load("raw", 33 * KB, 3000, 32), 1.15)
    yield row("put-200k", photo, 0.85)
    yield row("put-600k", Load("raw", 600 * KB, 960, 32), 0.6)
    yield row("put-3m", Load("raw", 3 * MB, 256, 32), 0.45)
    yield row("put-200k-xfs", photo, 1.1, on="xfs")
    yield row("put-200k-no-journal", photo, 1.3, on="ext4-no-journal")
    yield row("put-200k-new-tls", replace(photo, requests=800, new_connections=True), 1, tls=True)
    yield row("put-200k-alone", replace(photo, requests=500, connections=1), None)

    direct, memory = Direct("forebay", MOSTLY_DIRECT), LessMemory("forebay", "nginx")
    yield row("tls", LARGE_RAW, 0.42, direct, tls=True)
    yield row("http2-tls", replace(LARGE_RAW, streams=1), 0.55, direct, tls=True)
    yield row("slow", SLOW_RAW, 0.35, memory, direct)
    yield row("slow-tls", SLOW_RAW, 0.4, memory, direct, tls=True)
    yield row("slow-tls-chunked", _chunked(SLOW_RAW), 0.55, memory, direct, tls=True)

    yield row("get-2k", Load("download", 2 * KB, 32_000, 32), 1.1)
    yield row("get-100k", Load("download", 100 * KB, 12_800, 32), 1)
    yield row("get-100k-tls", Load("download", 100 * KB, 6400, 32), 1, tls=True)
    yield row("get-2m-tls", Load("download", 2 * MIB, 384, 32), 1, tls=True)

    for name, load, rate in [("form-32k", SMALL_FORM, 1.3), ("form-200k", replace(photo, mode="multipart"), 1.8)]:
        yield Row("everyday", name, load, [FOREBAY, AXUM_FSYNC], (Rate("forebay", rate, ("axum-fsync",)),),
                  file_system="ext4")


def _internet() -> Iterator[Row]:
    """The last figure of each is the most CPU, as a share of nginx's."""
    direct, memory = Direct("forebay", MOSTLY_DIRECT), LessMemory("forebay", "nginx")
    for name, load, tls, cpu in [
        ("chunked-64k", _chunked(LARGE_RAW), False, 0.65),
        ("chunked-8k", _chunked(LARGE_RAW, 8 * KIB), False, 0.65),
        ("tls-chunked", _chunked(LARGE_RAW), True, 0.6),
    ]:
        targets = [Cpu("forebay", cpu, ("nginx",)), KEEPS_UP, direct]
        yield _row("internet", name, load, tls, [FOREBAY, NGINX, DISK], targets)
    for name, load, tls, cpu in [
        ("slow-chunked", _chunked(SLOW_RAW), False, 0.7),
    ]:
        yield _row("internet", name, load, tls, [FOREBAY, NGINX], [Cpu("forebay", cpu, ("nginx",)), memory, direct])
    crowd = Load("raw", 500 * KB, 2000, 2000, bytes_per_second=100 * KB)
    yield _row("internet", "crowd-tls", crowd, True, [FOREBAY, NGINX], [Cpu("forebay", 0.6, ("nginx",)), memory])


def _general() -> Iterator[Row]:
    """Whether what the internet rows show holds for other bodies, hosts, rates and sizes."""

    def row(name: str, load: Load, tls: bool, others: list[Contender], cpu: float | None = None) -> Row:
        contenders = [FOREBAY, *others]
        targets: list[object] = [Cpu(one.name, cpu, ("forebay",)) for one in others if cpu]
        targets += [Direct(one.name, MOSTLY_DIRECT) for one in contenders if one.is_ours]
        return _row("general", name, load, tls, contenders, targets)

    loads = [("tls", LARGE_RAW, True), ("slow", SLOW_RAW, False), ("slow-tls", SLOW_RAW, True)]
    bodies = [forebay("form", load={"mode": "multipart"}), forebay("tus", load={"mode": "tus"})]
    for name, load, tls in loads:
        yield row(f"bodies-{name}", load, tls, bodies, 1.15)

    for name, load, tls in [
        ("photos", Load("multipart", 240 * MIB, 4, 4), False),
        ("photos-slow-tls", Load("multipart", 18 * MIB, 40, 40, bytes_per_second=5 * MB), True),
    ]:
        photos = {"size": MIB, "largest_size": 5 * MIB, "files": load.size // (3 * MIB)}
        yield row(name, load, tls, [forebay("photos", load=photos)], 1.15)

    hosts = [forebay("portable", "--io", "portable"), forebay("locked-8mib", locked_bytes=8 * MIB), NGINX]
    for name, load, tls in [*loads, ("chunked", _chunked(LARGE_RAW), False)]:
        yield row(f"hosts-{name}", load, tls, hosts)

    for name, load, tls in [
        ("rate-250k-tls", Load("raw", 1500 * KB, 400, 400, bytes_per_second=250 * KB), True),
        ("rate-5m", Load("raw", 15 * MB, 50, 50, bytes_per_second=5 * MB), False),
        ("rate-25m-tls-chunked", _chunked(Load("raw", 50 * MB, 12, 12, bytes_per_second=25 * MB), 16 * KIB), True),
        ("chunked-1000", _chunked(BRIEF_RAW, 1000), False),
        ("chunked-1m", _chunked(LARGE_RAW, MIB), False),
        ("slow-chunked-1000", _chunked(SLOW_RAW, 1000), False),
    ]:
        yield row(name, load, tls, [NGINX])


def _headline():
    yield Row("headline", "large-form", LARGE_FORM, [FOREBAY, AXUM, AXUM_FSYNC, BUSBOY.but(load=LESS), DISCARD, DISK],
              _large("forebay", FORM_PEERS))
    yield Row("headline", "large-raw", LARGE_RAW, [FOREBAY, NGINX, DUFS.but(load=LESS), DISCARD, DISK],
              (*_large("forebay", RAW_PEERS), KEEPS_UP))
    yield Row("headline", "medium-form", MEDIUM_FORM, [FOREBAY, AXUM, BUSBOY.but(load={"requests": 128}), DISK],
              (Rate("forebay", 1.5, FORM_PEERS, or_disk=True), Cpu("forebay", 0.65, FORM_PEERS)))
    yield Row("headline", "small-form-unsynced", SMALL_FORM, [UNSYNCED, AXUM, BUSBOY],
              (Cpu(UNSYNCED.name, 0.75, FORM_PEERS),), "unsynced")
    yield Row("headline", "small-raw-unsynced", SMALL_RAW, [UNSYNCED, NGINX, DUFS],
              (Cpu(UNSYNCED.name, 1, RAW_PEERS),), "unsynced")


def _links() -> Iterator[Row]:
    # Long enough that the handshakes and the commit cost a percent or two.
    for round_trip_ms, size in [(40, 512 * MIB), (100, 320 * MIB)]:
        for suffix, remark in [("", ""), ("-tls", "TLS 1.3")]:
            yield Row("links", f"link-{round_trip_ms}ms{suffix}", Load("raw", size, 1, 1),
                      [FOREBAY.but(tls=bool(suffix)), PLAIN_READER], (Rate("forebay", 0.95, (PLAIN_READER.name,)),),
                      remark, network=Network(6 * MIB, round_trip_ms))
    # A window that closes short of the low-water mark stalls nearly every upload of curl's, and few of forebay-load's.
    yield Row("links", "link-small-buffer", Load("raw", 64 * MIB, 5, 1, by_curl=True), [FOREBAY, NGINX],
              (NoCrawl("forebay", 0.25, "nginx"),), "by curl", network=Network(MIB))


def _protocols() -> Iterator[Row]:
    http1, nginx = forebay("http1", load={"streams": None}), NGINX
    large = replace(LARGE_RAW, streams=1)
    half, direct = Cpu("forebay", 0.5, ("nginx",)), Direct("forebay", MOSTLY_DIRECT)
    for name, load, tls, targets in [
        ("http2-tls-streams", replace(large, connections=1, streams=4), True, [half, direct]),
        ("http2", large, False, [direct]),
        ("http2-slow-tls", replace(SLOW_RAW, streams=1), True, [direct]),
    ]:
        yield _row("protocols", name, load, tls, [FOREBAY, http1, nginx], targets)
    small = forebay("http1", load={"streams": None, "connections": 32})
    yield Row("protocols", "http2-small", replace(SMALL_RAW, connections=1, streams=32), [FOREBAY, small],
              remark="synced")
    for suffix, remark in [("", ""), ("-tls", "TLS 1.3")]:
        yield Row("protocols", f"http2-link{suffix}", Load("raw", 320 * MIB, 1, 1, streams=1),
                  [one.but(tls=bool(suffix)) for one in (FOREBAY, http1)], (Rate("forebay", 0.8, ("http1",)),),
                  remark, network=Network(6 * MIB, 100))

    contenders, close = [forebay("draft", load={"draft": 6}), forebay("put")], (Cpu("draft", 1.15, ("put",)),)
    for name, load, goals in [
        ("32k", SMALL_RAW, ()),
        ("4m", Load("raw", 4 * MIB, 192, 8), close),
        ("32m", Load("raw", 32 * MIB, 24, 4), close),
        ("slow", Load("raw", 12 * MIB, 60, 60, bytes_per_second=2 * MB), close),
    ]:
        yield Row("protocols", f"draft-{name}", load, contenders, goals)
        yield Row("protocols", f"draft-{name}-ext4", load, contenders, goals, "journalled ext4 on a loop device",
                  "ext4")

    contenders, close = [forebay("tus", load={"mode": "tus"}), forebay("put")], (Cpu("tus", 1.3, ("put",)),)
    photos = Load("raw", 3 * MB, 320, 8)
    yield Row("protocols", "tus-3m", photos, contenders, close)
    yield Row("protocols", "tus-3m-ext4", photos, contenders, close, "journalled ext4 on a loop device", "ext4")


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
    yield Row("file-systems", "ext4-crowd", Load("multipart", 32 * KIB, 3840, 320), [FOREBAY, AXUM_FSYNC],
              remark="synced, journalled ext4 on a loop device", file_system="ext4")
    for connections, uploads in [(1, 100), (32, 1280)]:
        yield Row("file-systems", f"slow-flush-{connections}", Load("multipart", 32 * KIB, uploads, connections),
                  [FOREBAY, AXUM_FSYNC], remark="synced, ext4 on a drive whose flush takes 5 ms",
                  file_system="ext4", flush_ms=5)


def _scale():
    for name, mode, peer in [("huge-form", "multipart", AXUM), ("huge-raw", "raw", NGINX)]:
        yield Row("scale", name, Load(mode, 2560 * MIB, 4, 4), [FOREBAY, peer], warm_up_share=0.05)
    yield Row("scale", "crowd-medium", Load("multipart", 2 * MIB, 320, 320), [FOREBAY, AXUM])
    yield Row("scale", "crowd-small", Load("multipart", 32 * KIB, 1920, 320), [FOREBAY, AXUM_FSYNC], remark="synced")
    spread = [forebay(f"{count}-uploads", workers=2, load={"requests": count, "connections": count}) for count in (2, 4)]
    yield Row("scale", "spread", BRIEF_FORM, spread,
              tuple(AtMost(contender.name, "busiest_worker_share", 0.65) for contender in spread),
              "two workers that share both cores with the client")
    for files, uploads in [(1000, 2), (10_000, 1)]:
        yield Row("scale", f"files-{files}", Load("multipart", KIB, uploads, 1, files), [FOREBAY],
                  remark="ulimit -n 1024", descriptors=1024)
    beside = forebay("beside-stalled", stalled=5000)
    yield Row("scale", "stalled", Load("multipart", 512 * MIB, 1, 1), [FOREBAY, beside],
              (Rate(beside.name, 0.7, ("forebay",)), AtMost(beside.name, "peak_mib_with_sockets", 160),
               AtMost(beside.name, "peak_threads", 100)),
              "alone and beside 5,000 stalled uploads, half of them raw")
    # A stalled upload has a socket and a file. Under a limit of 20,000 descriptors, 9,500 fit, or
    # 15,000 without files.
    roomy = ("--max-connections", "16000", "--idle-timeout", "10m")
    for name, count, base in [("stalled-9500", 9500, FOREBAY), ("stalled-15000", 15_000, FOREBAY),
                              ("stalled-15000-discard", 15_000, DISCARD)]:
        beside = base.but(name="beside-stalled", flags=(*base.flags, *roomy), stalled=count)
        yield Row("scale", name, Load("multipart", 512 * MIB, 1, 1), [base, beside],
                  (Rate(beside.name, 0.7, (base.name,)),), f"alone and beside {count:,} stalled uploads")


def _features():
    portable = forebay("portable", "--io", "portable")
    yield Row("features", "portable-large", BRIEF_FORM, [FOREBAY, portable])
    yield Row("features", "portable-small", SMALL_FORM, [FOREBAY, portable])
    checksums = [forebay(name, "--checksum", name) for name in ("crc32c", "md5", "sha1", "sha256")]
    yield Row("features", "checksums", Load("multipart", 64 * MIB, 4, 4), [FOREBAY, *checksums])
    yield Row("features", "tus", Load("tus", 256 * MIB, 4, 4),
              [FOREBAY, forebay("forebay-put", load={"mode": "raw"}), TUS_NODE.but(load={"size": 128 * MIB})],
              (Rate("forebay", 3, ("tus-node",)), Rate("forebay", 0.9, ("forebay-put",))))
    yield Row("features", "embed", LARGE_FORM, [EMBED, AXUM, DISK], _large("embed", FORM_PEERS),
              "a handler that only names files")


def _extractors() -> Iterator[Row]:
    ours = [TYPED_FORM, STREAM_READER]
    for name, load, cpu in [
        ("fields", Load("multipart", KIB, 1000, 8, fields=1000), 0.7),
        ("large", LARGE_FORM, 1),
        ("medium", MEDIUM_FORM, None),
    ]:
        targets = tuple(Cpu(one.name, cpu, ("axum",)) for one in ours if cpu)
        yield Row("extractors", f"axum-{name}", load, [*ours, AXUM], targets)


def _shipping() -> Iterator[Row]:
    contenders, beats_rclone = [FOREBAY, INGEST, RCLONE], Cpu("forebay", 0.5, ("rclone",))
    yield Row("shipping", "ship-large", LARGE_FORM, contenders, (Cpu("forebay", 2, ("ingest",)), beats_rclone),
              "shipped", ships="plain")
    yield Row("shipping", "ship-large-tls", LARGE_FORM, contenders, (beats_rclone,), "shipped over HTTPS", ships="tls")
    yield Row("shipping", "ship-medium", MEDIUM_FORM, contenders, (beats_rclone,), "shipped", ships="plain")
    yield Row("shipping", "ship-small", SMALL_FORM, contenders, (beats_rclone,), "shipped", ships="plain")
    yield Row("shipping", "ship-live", Load("multipart", 64 * MIB, 32, 4), [FOREBAY, INGEST],
              remark="the rate of uploads while shipping runs, and the CPU of both", ships="live")


def _media() -> Iterator[Row]:
    segments = Load("raw", 1250 * KB, 800, 100, chunk_bytes=25 * KB, bytes_per_second=625 * KB)
    live, remark = forebay("forebay", "--live", "live"), "with playlists and deletions"
    targets = (AtMost("forebay", "reply_p99_ms", 50), AtMost("forebay", "late_segments", 0))
    yield Row("media", "live", segments, [live, NGINX], targets, remark, live="pushed")
    yield Row("media", "live-watched", segments, [live, forebay("whole-segments"), NGINX],
              (targets[1], AtMost("forebay", "delay_p99_ms", 50)), f"{remark}, and a viewer each", live="watched")
    for name, files in [("keep-10k", 10_000), ("keep-1m", 1_000_000)]:
        yield Row("media", name, Load("raw", KB, files, 64), [FOREBAY], remark="kept and expired, on tmpfs",
                  file_system="tmpfs", keeps=True)


def _application() -> Iterator[Row]:
    secret = "whsec_" + "c2VjcmV0" * 6
    approved = forebay("approved", "--approve", APPLICATION, "--webhook-secret", secret)
    for name, load in [("approval", SMALL_FORM), ("approval-alone", replace(SMALL_FORM, requests=500, connections=1))]:
        yield Row("application", name, load, [FOREBAY, approved], remark="synced", file_system="ext4")
    hooked = forebay("forebay", "--webhook", APPLICATION, "--webhook-secret", secret)
    yield Row("application", "webhooks", Load("multipart", KIB, 10_000, 32), [hooked],
              remark="a backlog of their signed webhooks, on tmpfs", file_system="tmpfs", posts=True)
    for name, files in [("list-10k", 10_000), ("list-1m", 1_000_000)]:
        yield Row("application", name, Load("raw", KB, files, 1), [FOREBAY],
                  remark="listed by the thousand, beside downloads", lists=True)


ROWS = [*_everyday(), *_internet(), *_headline(), *_general(), *_links(), *_protocols(), *_paths(), *_file_systems(), *_scale(),
        *_features(), *_extractors(), *_shipping(), *_media(), *_application()]
CHARTED = ["tls", "slow-tls", "large-raw", "large-form", "form-32k"]
# Rows that are soon over, and whose contenders are close, get three times the rounds.
REPEATED = ["http2", "http2-tls-*", "draft-4m*", "draft-32*", "tus-3m*", "small-*", "axum-*", "approval*"]
