"""What `launch` and a host's agent say to each other: msgpack pairs of a kind and its content.

To the agent:    options, bundle, file (a piece of the last bundle's recording), prepare, start,
                 stop, alive
To the launcher: ready, started, note, whole note, decided, event, snapshot, shortfall, summary,
                 ended, failed; and for the results, file (a piece to append), replace, remove

Each side skips a kind that it does not know, so kinds can be added while hosts are upgraded.
"""

import os
from typing import Any

import msgpack

# A login script may print anything first. The number changes only if a kind changes its meaning.
GREETING = b"sensemble-agent "
VERSION = b"1"

PIECE_BYTES = 2**20
ALIVE_SECONDS = 5.0
# A link that is cut gives no end of file, so each side gives the other up after this long.
SILENCE_SECONDS = 120.0

Order = tuple[str, Any]


def packed(kind: str, content: Any = None) -> bytes:
    # A file name need not be valid Unicode.
    data: bytes = msgpack.packb((kind, content), unicode_errors="surrogateescape")
    return data


def write_all(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


class OrderReader:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._unpacker = msgpack.Unpacker(unicode_errors="surrogateescape")

    def read(self) -> list[Order]:
        """Wait for some bytes, and give the orders that they complete."""
        data = os.read(self.descriptor, PIECE_BYTES)
        if not data:
            raise EOFError
        self._unpacker.feed(data)
        return list(self._unpacker)
