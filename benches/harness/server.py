"""A running contender, and what the kernel says that it has used."""

import os
import resource
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from . import Failed
from .sockets import socket_bytes

PF_KTHREAD = 0x200000
START_SECONDS = 15
SAMPLE_SECONDS = 0.025
# Sampling takes at most this much of the client's core, so many sockets are sampled less often.
SAMPLING_SHARE = 0.03


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def pinned(cores, command):
    return ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]


def core_times(cores):
    """Busy and stolen seconds so far. Busy includes the kernel's own threads and interrupts."""
    busy = stolen = 0
    for line in Path("/proc/stat").read_text().splitlines():
        name, *ticks = line.split()
        if name in {f"cpu{core}" for core in cores}:
            user, nice, system, _idle, _iowait, irq, softirq, steal = map(int, ticks[:8])
            busy += user + nice + system + irq + softirq
            stolen += steal
    return busy / os.sysconf("SC_CLK_TCK"), stolen / os.sysconf("SC_CLK_TCK")


def kernel_thread_seconds():
    """CPU so far of each of the kernel's own threads, by its id: the journal's, writeback, the loop device's."""
    seconds = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            flags = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[6])
            if flags & PF_KTHREAD:
                seconds[pid] = int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9
    return seconds


def _status(pid, key):
    return int(Path(f"/proc/{pid}/status").read_text().split(f"\n{key}:")[1].split()[0])


class Server:
    def __init__(self, command, port, cores, log, descriptors=None):
        self.port, self.cores, self.log = port, set(cores), log
        self.peak_threads = 0
        self.peak_socket_bytes = 0
        # Names of threads that the kernel would let run on other cores, as it may io_uring's.
        self.unpinned = set()

        def limit():
            if descriptors:
                resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))

        # forebay reads its flags from the environment too, which would change what is measured.
        env = {name: value for name, value in os.environ.items() if not name.startswith("FOREBAY_")}
        with open(log, "w") as sink:
            self.process = subprocess.Popen(
                pinned(cores, command), stdin=subprocess.DEVNULL, stdout=sink, stderr=sink, env=env,
                preexec_fn=limit, start_new_session=True,
            )
        self.pids = [self.process.pid]

    def wait_until_listening(self):
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline:
            self.check_alive()
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=1):
                return
            time.sleep(0.01)
        raise Failed(f"not listening after {START_SECONDS} s")

    def check_alive(self):
        if self.process.poll() is not None:
            raise Failed(f"exited with {self.process.returncode}: {self.log.read_text()[-400:]}")

    def find_children(self):
        """nginx works in a child process."""
        self.pids = []
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(OSError):
                if os.getsid(pid) == self.process.pid:
                    self.pids.append(pid)

    def libraries(self):
        """The files that its processes have mapped."""
        maps = [line.split(None, 5) for pid in self.pids for line in Path(f"/proc/{pid}/maps").read_text().splitlines()]
        return {Path(fields[5]) for fields in maps if len(fields) == 6}

    def cpu_seconds(self):
        # The clock of clock_getcpuclockid(3): every thread, io_uring's and the exited included.
        return sum(time.clock_gettime((~pid << 3) | 2) for pid in self.pids)

    def peak_mib(self):
        return sum(_status(pid, "VmHWM") for pid in self.pids) / 1024

    def thread_seconds(self, name: str) -> float:
        """CPU so far of the thread with this name, and 0 if there is none."""
        for task in Path(f"/proc/{self.process.pid}/task").iterdir():
            with suppress(OSError):
                if (task / "comm").read_text().strip() == name:
                    return int((task / "schedstat").read_text().split()[0]) / 1e9
        return 0

    def worker_seconds(self):
        """CPU so far of each of forebay's workers. Also notes threads that are not pinned."""
        seconds = {}
        for task in Path(f"/proc/{self.process.pid}/task").iterdir():
            with suppress(OSError):
                name = (task / "comm").read_text().strip()
                if not os.sched_getaffinity(int(task.name)) <= self.cores:
                    self.unpinned.add(name.rstrip("-0123456789"))
                if name.startswith("forebay-w") and name.removeprefix("forebay-w").lstrip("-").isdigit():
                    fields = (task / "stat").read_text().rpartition(")")[2].split()
                    seconds[task.name] = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
        return seconds

    @contextmanager
    def sampling(self) -> Iterator[None]:
        """Meanwhile finds the peak of its threads, and anew that of the memory in its sockets."""
        done = threading.Event()
        self.peak_socket_bytes = 0

        def sample() -> None:
            pause, is_last = SAMPLE_SECONDS, False
            while not is_last:
                is_last = done.wait(pause)
                began = time.thread_time()
                # If it has died, check_alive says how.
                with suppress(OSError):
                    self.peak_threads = max(self.peak_threads, sum(_status(pid, "Threads") for pid in self.pids))
                self.peak_socket_bytes = max(self.peak_socket_bytes, socket_bytes(self.port))
                pause = max(SAMPLE_SECONDS, (time.thread_time() - began) / SAMPLING_SHARE)

        with ThreadPoolExecutor(1) as pool:
            sampler = pool.submit(sample)
            try:
                yield
            finally:
                done.set()
            sampler.result()

    def wait_until_idle(self, most_seconds):
        """So that work which it puts off is charged to it, and not to the next contender."""
        deadline = time.monotonic() + most_seconds
        while time.monotonic() < deadline:
            before = self.cpu_seconds()
            time.sleep(0.03)
            if self.cpu_seconds() - before < 0.001:
                return

    def stop(self):
        # Its data is scratch, and a graceful stop would wait for the stalled uploads.
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
