"""upload.py URL FILE: posts FILE and a field with Python's requests, and prints the reply."""

import os
import sys

import requests

url, path = sys.argv[1:]
session = requests.Session()
session.trust_env = False
with open(path, "rb") as file:
    reply = session.post(url, data={"title": "Größe ✓"}, files={"file": (os.path.basename(path), file)})
sys.stdout.buffer.write(reply.content)
