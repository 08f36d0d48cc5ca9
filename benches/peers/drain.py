"""A plain reader, as the measure of what a link can carry: `drain.py PORT`.

It reads each request's body with blocking calls and the socket's default options, keeps nothing,
and answers 201. Bodies must have a Content-Length.
"""

import socketserver
import sys

READ_BYTES = 1 << 20


class Drain(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        buffer = memoryview(bytearray(READ_BYTES))
        while (left := self.read_head()) is not None:
            while left:
                count = self.rfile.readinto1(buffer[:left])
                if not count:
                    return
                left -= count
            self.wfile.write(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n")

    def read_head(self) -> int | None:
        """The length of the body, or None if the client has left or gives none."""
        length = None
        while line := self.rfile.readline().strip():
            name, _, value = line.partition(b":")
            if name.lower() == b"content-length":
                length = int(value)
        return length


if __name__ == "__main__":
    socketserver.ThreadingTCPServer(("127.0.0.1", int(sys.argv[1])), Drain).serve_forever()
