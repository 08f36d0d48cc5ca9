"""What a round does for each kind of request, and how its outcome is checked."""

import filecmp
import json
import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path

from . import Failed, scratch
from .clients import Clients, Report
from .load import MOST_READ_BYTES, Load

# Downloads go round several files, so that no server gains from a single one.
MOST_DOWNLOADED_FILES = 64
# @tus/server keeps a record beside each upload.
RECORD_SUFFIX = ".json"


@dataclass
class Work(ABC):
    clients: Clients
    # The folder that is served as /files/. None if the server keeps nothing.
    files: Path | None
    # What the requests name, where they need files to be there.
    paths: list[str] = field(default_factory=list)

    @abstractmethod
    def prepare(self, load: Load) -> None:
        """Before each round, and not measured."""

    @abstractmethod
    def run(self, load: Load, compares: bool) -> Report:
        """`compares` asks for a check of every byte, which only the warm-up has time for."""

    @abstractmethod
    def finish(self, load: Load, report: Report) -> None:
        """Checks the round, and leaves the server ready for the next."""

    @property
    def folder(self) -> Path:
        if self.files is None:
            raise Failed("it keeps no files")
        return self.files

    def fill(self, load: Load, count: int, compares: bool) -> None:
        """Uploads files to set/, so that each server has them in its own way."""
        uploads = Load("raw", load.size, count, min(count, 32), streams=1 if load.streams else None)
        self.clients.upload(uploads, self.folder if compares else None, "set/{number}.bin")
        self.paths = [f"set/{number}.bin" for number in range(count)]
        scratch.sync(self.folder)


class Uploads(Work):
    def prepare(self, load: Load) -> None:
        pass

    def run(self, load: Load, compares: bool) -> Report:
        return self.clients.upload(load, self.files if compares else None)

    def finish(self, load: Load, report: Report) -> None:
        if self.files is None:
            return
        stored = dict(scratch.filled_files(self.files))
        scratch.empty(list(stored))
        sizes = [size for path, size in stored.items() if not path.endswith(RECORD_SUFFIX)]
        count, total = load.requests * load.files, report["bytes"]
        if (len(sizes), sum(sizes)) != (count, total) or not all(size in load.sizes for size in sizes):
            raise Failed(f"it stored {sum(sizes)} bytes in {len(sizes)} files, not {total} in {count}")


class Downloads(Work):
    """From the page cache, which comparing the uploaded files fills."""

    def prepare(self, load: Load) -> None:
        if not self.paths:
            self.fill(load, max(1, min(MOST_DOWNLOADED_FILES, MOST_READ_BYTES // load.size)), compares=True)

    def run(self, load: Load, compares: bool) -> Report:
        report = self.clients.repeat(load, self.paths)
        for path in {self.paths[0], self.paths[-1]} if compares else ():
            with tempfile.NamedTemporaryFile(dir="/dev/shm") as fetched:
                self.clients.fetch(load, path, fetched.name)
                if not filecmp.cmp(fetched.name, self.folder / path, shallow=False):
                    raise Failed(f"{path} was fetched with other bytes than were stored")
        return report

    def finish(self, load: Load, report: Report) -> None:
        if report["bytes"] != load.bytes:
            raise Failed(f"it sent {report['bytes']} bytes, not {load.bytes}")


class Deletions(Work):
    def prepare(self, load: Load) -> None:
        self.fill(load, load.requests, compares=False)
        # Whether a file is cached decides most of what deleting it costs, and old files are not.
        scratch.evict([self.folder / path for path in self.paths])

    def run(self, load: Load, compares: bool) -> Report:
        return self.clients.each_once(load, "DELETE", self.paths) | {"bytes": load.bytes}

    def finish(self, load: Load, report: Report) -> None:
        if left := len(list(scratch.filled_files(self.folder))):
            raise Failed(f"{left} deleted files are still there")


class Listings(Work):
    """Of a folder with `load.files` files, which must fit one page."""

    def prepare(self, load: Load) -> None:
        if not self.paths:
            self.fill(load, load.files, compares=False)

    def run(self, load: Load, compares: bool) -> Report:
        if compares:
            with tempfile.NamedTemporaryFile(dir="/dev/shm") as fetched:
                self.clients.fetch(load, "set/", fetched.name)
                page = json.load(fetched)
            # nginx gives the bare list.
            entries = page["entries"] if isinstance(page, dict) else page
            listed = [(f"set/{entry['name']}", entry["size"]) for entry in entries]
            if listed != [(path, load.size) for path in sorted(self.paths)]:
                raise Failed(f"its listing of {len(listed)} files is not that of the {len(self.paths)} stored")
        return self.clients.repeat(load, ["set/"])

    def finish(self, load: Load, report: Report) -> None:
        if report["bytes"] < load.requests * sum(map(len, self.paths)):
            raise Failed(f"its listings are too short, at {report['bytes']} bytes in all")


BY_MODE: dict[str, type[Work]] = {
    "multipart": Uploads,
    "raw": Uploads,
    "tus": Uploads,
    "download": Downloads,
    "delete": Deletions,
    "list": Listings,
}
