"""The requests that a round sends."""

from dataclasses import dataclass

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
KB, MB, GB = 1000, 1_000_000, 1_000_000_000
# Of the files that are there to be downloaded, unless a single one is larger.
MOST_READ_BYTES = 256 * MIB


def show_size(size: int) -> str:
    binary, decimal = ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")), ((GB, "GB"), (MB, "MB"), (KB, "KB"))
    unit, name = next(pair for pair in (decimal if size % KIB or not size % KB else binary) if size >= pair[0])
    return f"{size / unit:.4g} {name}"


@dataclass(frozen=True)
class Load:
    # One of `work.BY_MODE`.
    mode: str
    size: int
    requests: int
    connections: int
    # In each form, or in the folder that is listed.
    files: int = 1
    # With this, each file's size is drawn from the range that begins at `size`.
    largest_size: int | None = None
    chunk_bytes: int | None = None
    # Of each connection.
    bytes_per_second: int | None = None
    # In place of forebay-load, for faults that depend on how a sender writes.
    by_curl: bool = False
    # Short text fields in each form.
    fields: int = 0
    # With this it is HTTP/2, with so many requests at once on each connection.
    streams: int | None = None
    # With this, raw uploads ask to be resumable, in this interop version of the IETF's drafts.
    draft: int | None = None
    # Each request opens a connection of its own.
    new_connections: bool = False

    @property
    def sizes(self) -> range:
        return range(self.size, (self.largest_size or self.size) + 1)

    @property
    def bytes(self) -> int:
        """For a range of sizes, the mean."""
        return (self.sizes[0] + self.sizes[-1]) // 2 * self.requests * self.files

    @property
    def stored_bytes(self) -> int:
        """The most that a server holds during a round."""
        reads = self.mode in ("download", "list")
        return min(self.bytes, max(self.size, MOST_READ_BYTES)) if reads else self.bytes

    @property
    def is_bulk(self) -> bool:
        """Whether it is told by the GiB, or else by the request."""
        return self.size * self.files >= 16 * MIB or self.bytes_per_second is not None

    def flags(self) -> list[str]:
        """For forebay-load."""
        size = f"{self.size}-{self.largest_size}" if self.largest_size else self.size
        flags: list[object] = ["--mode", self.mode, "--size", size, "--files", self.files]
        flags += ["-n", self.requests, "-c", self.connections]
        flags += ["--chunked", "--chunk-size", self.chunk_bytes] if self.chunk_bytes else []
        flags += ["--bandwidth", self.bytes_per_second] if self.bytes_per_second else []
        flags += ["--http2", "--streams", self.streams] if self.streams else []
        flags += ["--no-keepalive"] if self.new_connections else []
        flags += [f"--field=tag=value number {number}" for number in range(self.fields)]
        if self.draft:
            flags += ["-H", f"Upload-Draft-Interop-Version: {self.draft}", "-H", "Upload-Complete: ?1"]
        return list(map(str, flags))

    def __str__(self) -> str:
        files = f"{self.files:,} files of " if self.files > 1 else ""
        size = show_size(self.size) + (f" to {show_size(self.largest_size)}" if self.largest_size else "")
        chunks = f" in chunks of {show_size(self.chunk_bytes)}" if self.chunk_bytes else ""
        connections = f"{self.connections:,} connection{'s' if self.connections > 1 else ''}"
        if self.streams:
            connections += " of HTTP/2" + (f" with {self.streams} streams" if self.streams > 1 else "")
        connections += ", new for each request" if self.new_connections else ""
        chunks += f" with {self.fields:,} fields" if self.fields else ""
        pace = f" at {show_size(self.bytes_per_second)}/s" if self.bytes_per_second else ""
        return f"{self.requests:,} × {files}{size} {self.mode}{chunks}, {connections}{pace}"
