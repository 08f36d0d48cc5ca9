"""Uploads that begin, send a part of their body and then fall silent."""

import os
import select
import socket

from . import Failed

PART_HEAD = b'--B\r\nContent-Disposition: form-data; name="file"; filename="stalled.bin"\r\n\r\n'
ANNOUNCED_BYTES = 64 << 20


def _sent_bytes(index):
    """Most stop early, and some far enough in to have been given a large buffer or a pipe."""
    pair = index // 2
    return 3 << 20 if pair % 100 == 0 else 300 << 10 if pair % 10 == 0 else 10_000


class Stalled:
    def __init__(self):
        self.sockets = []

    def open(self, port, count):
        payload = memoryview(os.urandom(3 << 20))
        for index in range(count):
            is_raw = index % 2
            start = f"PUT /files/stalled-{index}" if is_raw else "POST /files/"
            kind = "application/octet-stream" if is_raw else "multipart/form-data; boundary=B"
            head = (
                f"{start} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n"
                f"Content-Type: {kind}\r\nContent-Length: {ANNOUNCED_BYTES}\r\n\r\n"
            )
            try:
                self.sockets.append(socket.create_connection(("127.0.0.1", port), timeout=20))
                self.sockets[-1].sendall(head.encode() + (b"" if is_raw else PART_HEAD) + payload[: _sent_bytes(index)])
            except OSError as error:
                raise Failed(f"stalled upload {index} of {count}: {error}") from error

    def check_still_open(self):
        """A server that had dropped them would be measured beside nothing."""
        watch = select.poll()
        for connection in self.sockets:
            watch.register(connection, select.POLLIN)
        if ended := watch.poll(0):
            raise Failed(f"it answered or closed {len(ended)} of {len(self.sockets)} stalled uploads")

    def close(self):
        for connection in self.sockets:
            connection.close()
