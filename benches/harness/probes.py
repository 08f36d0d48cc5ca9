"""What a running server is asked between measurements."""

import http.client
import re
import ssl
import subprocess
from contextlib import closing
from pathlib import Path

from . import Failed
from .tools import OFFERED_GROUPS

# What forebay-load offers, in its order, which is that of browsers.
OFFERED_CIPHERS = ("TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256")


def _connect(port: int, certificate: Path | None) -> http.client.HTTPConnection:
    if certificate is None:
        return http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    trust = ssl.create_default_context(cafile=certificate)
    return http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=trust)


def key_exchange(openssl: Path, port: int) -> str:
    """The group that the server picks from a browser's offer. Its cipher must be the first one offered."""
    command = [str(openssl), "s_client", "-brief", "-connect", f"127.0.0.1:{port}", "-groups", OFFERED_GROUPS]
    command += ["-ciphersuites", ":".join(OFFERED_CIPHERS)]
    told = subprocess.run(command, input="", capture_output=True, text=True, timeout=20, check=False).stderr
    cipher = re.search(r"^Ciphersuite: (\S+)", told, re.MULTILINE)
    group = re.search(r"^(?:Negotiated TLS1.3 group|Peer Temp Key): (\w+)", told, re.MULTILINE)
    if not cipher or not group or cipher[1] != OFFERED_CIPHERS[0]:
        raise Failed(f"it did not choose {OFFERED_CIPHERS[0]}: {told[-400:]}")
    return group[1]


def metrics_text(port: int, certificate: Path | None = None) -> str:
    with closing(_connect(port, certificate)) as connection:
        connection.request("GET", "/metrics")
        return connection.getresponse().read().decode()


def written_bytes(port: int, certificate: Path | None) -> dict[str, int]:
    """forebay's count of the bytes that it has written to files, by I/O path."""
    text = metrics_text(port, certificate)
    counts = dict(re.findall(r'^forebay_written_bytes_total\{path="(\w+)"\} (\d+)$', text, re.MULTILINE))
    if "direct" not in counts:
        raise Failed("/metrics does not count the bytes written directly")
    return {path: int(count) for path, count in counts.items()}
