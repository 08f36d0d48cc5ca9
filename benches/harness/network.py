"""Network namespaces of a row's own, with a smaller receive buffer and perhaps a long link.

The benchmark itself moves into the server's namespace for the row, so that servers and probes
reach 127.0.0.1 as in any other row. Across a link, the client is 127.0.0.2 in a second namespace,
whose only route to 127.0.0.1 is a TUN device, with benches/relay behind it. The namespaces have no
names, and end with their last process. Nothing is set in the host's.
"""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import Failed, Skipped
from .tools import Tools, call

CLONE_NEWNET = 0x40000000
TUNSETIFF, TUNSETOFFLOAD = 0x400454CA, 0x400454D0
IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x1, 0x1000, 0x4000
TUN_F_CSUM, TUN_F_TSO4 = 0x1, 0x2
OWN_NAMESPACE = "/proc/thread-self/ns/net"
DEVICE = "link0"
SERVER, CLIENT = "127.0.0.1", "127.0.0.2"
# More than any row's receive buffer, so that the server's window is what limits the rate.
SEND_BUFFER_BYTES = 32 << 20


@dataclass(frozen=True)
class Network:
    # The maximum of tcp_rmem.
    receive_buffer_bytes: int
    # With 0, the client is on the server's loopback.
    round_trip_ms: int = 0

    def __str__(self) -> str:
        link = f"{self.round_trip_ms} ms round trip" if self.round_trip_ms else "loopback"
        return f"{link}, tcp_rmem up to {self.receive_buffer_bytes >> 20} MiB"


def _libc(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise OSError(ctypes.get_errno(), f"{function}: {os.strerror(ctypes.get_errno())}")


def _open(stack: ExitStack, path: str, flags: int) -> int:
    descriptor = os.open(path, flags)
    stack.callback(os.close, descriptor)
    return descriptor


def _enter_new_namespace(stack: ExitStack, settings: dict[str, str]) -> int:
    """Moves this thread to a new namespace until `stack` is closed. `settings` are set there."""
    previous = _open(stack, OWN_NAMESPACE, os.O_RDONLY)
    try:
        _libc("unshare", CLONE_NEWNET)
    except PermissionError as error:
        raise Skipped("network namespaces need root") from error
    stack.callback(_libc, "setns", previous, CLONE_NEWNET)
    # One contender's connections must not teach the next one's anything.
    for name, value in (settings | {"tcp_no_metrics_save": "1", "conf/all/route_localnet": "1"}).items():
        Path("/proc/sys/net/ipv4", name).write_text(value)
    return _open(stack, OWN_NAMESPACE, os.O_RDONLY)


def _add_device(stack: ExitStack, ip: str, local: str, remote: str) -> int:
    """Like a network card's driver, it passes segments of 1,500 bytes in batches of up to 64 KiB."""
    if not os.path.exists("/dev/net/tun"):
        raise Skipped("there is no /dev/net/tun")
    device = _open(stack, "/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", DEVICE.encode(), IFF_TUN | IFF_NO_PI | IFF_VNET_HDR))
    fcntl.ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4)
    call(ip, "link", "set", DEVICE, "mtu", 1500, "txqueuelen", 32_000, "up")
    call(ip, "address", "add", local, "peer", remote, "dev", DEVICE, "scope", "link")
    return device


def _check_round_trip(network: Network, client_namespace: int, server_namespace: int) -> None:
    """A client that reached the server some other way would meet every target."""
    _libc("setns", client_namespace, CLONE_NEWNET)
    try:
        client = socket.socket()
    finally:
        _libc("setns", server_namespace, CLONE_NEWNET)
    with client, socket.create_server((SERVER, 0)) as listener:
        client.settimeout(5)
        began = time.monotonic()
        client.connect(listener.getsockname())
        took_ms = (time.monotonic() - began) * 1000
        segment_bytes = client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)
    if took_ms < network.round_trip_ms or segment_bytes > 1460:
        raise Failed(f"the link has a round trip of {took_ms:.1f} ms and segments of {segment_bytes} bytes")


@contextmanager
def entered(tools: Tools, network: Network | None) -> Iterator[list[str]]:
    """Moves this thread to the server's side. Yields the words that run a command on the client's."""
    if network is None:
        yield []
        return
    ip = tools.system("ip", "iproute2")
    sending = {"tcp_wmem": f"4096 16384 {SEND_BUFFER_BYTES}"}
    receiving = {"tcp_rmem": f"4096 131072 {network.receive_buffer_bytes}"}
    with ExitStack() as stack:
        if not network.round_trip_ms:
            _enter_new_namespace(stack, receiving)
            call(ip, "link", "set", "lo", "up")
            yield []
            return
        client = _enter_new_namespace(stack, sending)
        client_device = _add_device(stack, ip, CLIENT, SERVER)
        server = _enter_new_namespace(stack, receiving)
        call(ip, "link", "set", "lo", "up")
        # The loopback's usual /8 would hold the client's address too.
        call(ip, "address", "delete", f"{SERVER}/8", "dev", "lo")
        call(ip, "address", "add", f"{SERVER}/32", "dev", "lo")
        server_device = _add_device(stack, ip, SERVER, CLIENT)
        command = [str(tools.relay()), str(network.round_trip_ms / 2)]
        relay = stack.enter_context(subprocess.Popen(command, stdin=client_device, stdout=server_device))
        stack.callback(relay.kill)
        _check_round_trip(network, client, server)
        yield ["nsenter", f"--net=/proc/{os.getpid()}/fd/{client}"]
