"""The memory that the kernel holds for a server's sockets, read through sock_diag(7) as `ss -m` does.

The kernel picks the sockets by their local port, so on loopback the client's ends are not counted.
It locks none of them, and does the work on the caller's core.
"""

import os
import socket
import struct

NETLINK_SOCK_DIAG = 4
SOCK_DIAG_BY_FAMILY = 20
REQUEST_DUMP = 0x301
NLMSG_ERROR, NLMSG_DONE = 2, 3
INET_DIAG_SKMEMINFO = 7
# All but TIME_WAIT, which has no queues, and LISTEN.
STATES = 0xFFF & ~(1 << 6) & ~(1 << 10)

HEADER = struct.Struct("=IH10x")
DIAG_MESSAGE_BYTES = 72
ATTRIBUTE = struct.Struct("=HH")
# Received and unread, reserved for more, and queued to be sent: what a control group is charged.
CHARGED = struct.Struct("=I12xiI")


def _request(port: int) -> bytes:
    wanted = struct.pack("=BBBxI", socket.AF_INET, socket.IPPROTO_TCP, 1 << (INET_DIAG_SKMEMINFO - 1), STATES)
    body = wanted + struct.pack("!H46x", port)
    return struct.pack("=IHH8x", HEADER.size + len(body), SOCK_DIAG_BY_FAMILY, REQUEST_DUMP) + body


def _charged(messages: bytes, at: int, end: int) -> int:
    while at < end:
        length, kind = ATTRIBUTE.unpack_from(messages, at)
        if kind == INET_DIAG_SKMEMINFO:
            return sum(CHARGED.unpack_from(messages, at + ATTRIBUTE.size))
        at += (length + 3) & ~3
    return 0


def socket_bytes(port: int) -> int:
    """The sum over the IPv4 connections whose local port is `port`, accepted or not."""
    total = 0
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_SOCK_DIAG) as kernel:
        kernel.send(_request(port))
        while True:
            messages, at = kernel.recv(1 << 16), 0
            while at < len(messages):
                length, kind = HEADER.unpack_from(messages, at)
                if kind in (NLMSG_DONE, NLMSG_ERROR):
                    if code := -struct.unpack_from("=i", messages, at + HEADER.size)[0]:
                        raise OSError(code, f"sock_diag: {os.strerror(code)}")
                    return total
                total += _charged(messages, at + HEADER.size + DIAG_MESSAGE_BYTES, at + length)
                at += length
