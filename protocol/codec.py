"""Messages to and from bytes: one version byte, one kind byte, then a msgpack array."""

import math
import struct
from collections.abc import Sequence
from typing import Any, get_args

import msgpack
from pydantic import TypeAdapter

from protocol.messages import Gossip, Message
from sensemble.settings import MAX_NODES

VERSION = 1
MAX_MESSAGE_BYTES = 2**19

_KINDS: tuple[type[Message], ...] = get_args(Message)
_HEADERS = {kind: bytes([VERSION, number]) for number, kind in enumerate(_KINDS)}
_VALIDATORS = {header: TypeAdapter[Any](kind).validator for kind, header in _HEADERS.items()}


class Refused(Exception):
    """A peer's message cannot be used. `reason` is the name it is counted under."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


class OtherVersion(Refused):
    def __init__(self, version: int) -> None:
        super().__init__("version")
        self.version = version


def encode(message: Message) -> bytes:
    body: bytes = msgpack.Packer(buf_size=1024).pack(message)
    return _HEADERS[type(message)] + body


def decode(data: bytes) -> Message:
    if len(data) > MAX_MESSAGE_BYTES:
        raise Refused("oversized")
    if data and data[0] != VERSION:
        raise OtherVersion(data[0])
    try:
        fields = msgpack.unpackb(
            data[2:], use_list=False, max_array_len=MAX_NODES, max_map_len=0, max_ext_len=0
        )
        message: Message = _VALIDATORS[data[:2]].validate_python(fields, strict=True)
    except (KeyError, ValueError, TypeError, msgpack.UnpackException):
        raise Refused("malformed") from None
    if isinstance(message, Gossip):
        if len(message.values) % 8:
            raise Refused("malformed")
        if not all(map(math.isfinite, unpack_values(message.values))):
            raise Refused("non-finite")
    return message


def pack_values(values: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def unpack_values(data: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(data) // 8}d", data)
