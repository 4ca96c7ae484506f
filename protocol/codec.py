"""Messages to and from bytes: one version byte, one kind byte, then a msgpack array."""

import math
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, get_args

import msgpack
from pydantic import TypeAdapter

from sensemble.protocol.messages import NEVER, Gossip, Message
from sensemble.settings import MAX_NODES

VERSION = 2
MAX_MESSAGE_BYTES = 2**19
MAX_VALUES = MAX_MESSAGE_BYTES // 8 - 8  # in one gossip message

_KINDS: tuple[type[Message], ...] = get_args(Message)
_HEADERS = {
    (kind, version): bytes([version, number])
    for number, kind in enumerate(_KINDS)
    for version in (1, VERSION)
}
_DEFAULTS = {kind: tuple(kind._field_defaults.values()) for kind in _KINDS}
_PACKER = msgpack.Packer(buf_size=1_024)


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
    kind, fields, version = type(message), tuple(message), 1
    if defaults := _DEFAULTS[kind]:
        if fields[-len(defaults) :] == defaults:
            fields = fields[: -len(defaults)]
        else:
            version = VERSION
    body: bytes = _PACKER.pack(fields)
    return _HEADERS[kind, version] + body


def decode(data: bytes) -> Message:
    if len(data) > MAX_MESSAGE_BYTES:
        raise Refused("oversized")
    if data and not 1 <= data[0] <= VERSION:
        raise OtherVersion(data[0])
    try:
        fields = msgpack.unpackb(
            data[2:], use_list=False, max_array_len=MAX_NODES, max_map_len=0, max_ext_len=0
        )
        message: Message = _VALIDATORS[data[:2]](fields)
    except (KeyError, ValueError, TypeError, struct.error, msgpack.UnpackException):
        raise Refused("malformed") from None
    return message


def pack_values(values: Sequence[float]) -> bytes:
    return _doubles(len(values)).pack(*values)


def unpack_values(data: bytes) -> tuple[float, ...]:
    return _doubles(len(data) // 8).unpack(data)


def all_finite(data: bytes) -> bool:
    """Only a double whose last byte is one of these two can be infinite or NaN."""
    last = data[7::8]
    return (127 not in last and 255 not in last) or all(map(math.isfinite, unpack_values(data)))


@lru_cache(maxsize=64)
def _doubles(count: int) -> struct.Struct:
    return struct.Struct(f"<{count}d")


def _gossip(fields: Any) -> Gossip:
    """Checked by hand, because a round's speed hangs on it."""
    incarnation, number, period, sequence, values = fields
    counts = incarnation, number, period, sequence
    if not type(incarnation) is type(number) is type(period) is type(sequence) is int:
        raise TypeError(counts)
    if min(counts) < 0 or max(counts) > NEVER or type(values) is not bytes or len(values) % 8:
        raise ValueError(counts)
    if not all_finite(values):
        raise Refused("non-finite")
    return tuple.__new__(Gossip, fields)


def _validator(kind: type[Message]) -> Callable[[Any], Any]:
    return _gossip if kind is Gossip else partial(TypeAdapter(kind).validate_python, strict=True)


_BY_KIND = {kind: _validator(kind) for kind in _KINDS}
_VALIDATORS = {header: _BY_KIND[kind] for (kind, _), header in _HEADERS.items()}
