"""resumable.py ENDPOINT FILE MODE: uploads FILE with tuspy in two sittings, and prints the URL."""

import sys

from tusclient.client import TusClient
from tusclient.exceptions import TusCommunicationError

endpoint, path, mode = sys.argv[1:]
CHUNK = 1_000_003
client = TusClient(endpoint)
options = {"chunk_size": CHUNK, "upload_checksum": mode == "checksums"}

first = client.uploader(path, metadata={"filename": path, "note": ""}, **options)
first.upload(stop_at=3 * CHUNK)

if mode == "checksums":
    # As if the bytes had been damaged on their way.
    damaged = client.uploader(path, url=first.url, **options)
    digest = damaged.checksum_algorithm
    damaged._BaseUploader__checksum_algorithm = lambda chunk: digest(chunk + b"!")
    try:
        damaged.upload_chunk()
        sys.exit("a wrong checksum was accepted")
    except TusCommunicationError as error:
        assert error.status_code == 460, error

second = client.uploader(path, url=first.url, **options)
assert second.offset == 3 * CHUNK, second.offset
second.upload()
print(second.url)
