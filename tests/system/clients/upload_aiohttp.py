"""upload_aiohttp.py URL FILE: posts FILE and a field with aiohttp's default form, and prints the reply."""

import asyncio
import sys

import aiohttp


async def main(url, path):
    with open(path, "rb") as file:
        async with aiohttp.ClientSession() as session:
            async with session.post(url, data={"title": "Größe ✓", "file": file}) as reply:
                sys.stdout.buffer.write(await reply.read())


asyncio.run(main(*sys.argv[1:]))
