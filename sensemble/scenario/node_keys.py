"""The keys of a node, each with its type and range."""

import contextlib
import numbers
import os
import re
from datetime import UTC, date, datetime, time
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from sensemble.recording import MAX_CHANNELS, Channel, InMemory, Moment
from sensemble.scenario.values import (
    Address,
    Decibels,
    Name,
    Positive,
    Real,
    Span,
    Table,
    Whole,
    within_range,
)

_DATE = 'a date and time such as "2024-03-13T12:00:00Z"'


def _recording(value: Any) -> str | tuple[str, ...] | InMemory:
    if isinstance(value, InMemory):
        return value
    parts = getattr(value, "traces", value)  # an ObsPy stream's
    parts = list(parts) if isinstance(parts, list | tuple) else [value]
    if not parts:
        raise ValueError("should not be empty")
    if all(isinstance(part, str | os.PathLike) for part in parts):
        if not all(paths := tuple(map(os.fsdecode, parts))):
            raise ValueError("should have at least 1 character")
        return paths if len(paths) > 1 else paths[0]
    if all(hasattr(part, "stats") and hasattr(part, "data") for part in parts):
        return InMemory(parts)
    if not hasattr(value, "__array__"):
        raise ValueError(
            "should be a file's name, a wildcard or a list of them; "
            "from Python, one NumPy array or an ObsPy trace or stream will do too"
        )
    array = np.asanyarray(value)
    if array.dtype.kind not in "iufc" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"should hold numbers in 1 or 2 dimensions, not {array.dtype} in shape {array.shape}"
        )
    return InMemory(array)


def _channels(value: Any) -> Channel | tuple[Channel, ...]:
    if not isinstance(value, list | tuple):
        return _channel(value)
    channels = tuple(map(_channel, value))
    if not 0 < len(set(channels)) == len(channels) <= MAX_CHANNELS:
        raise ValueError(f"should list from 1 to {MAX_CHANNELS} channels, each once")
    return channels if len(channels) > 1 else channels[0]


def _channel(value: Any) -> Channel:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ValueError("should be a name or a number from 0, or a list of them")
    return int(value)


def _moment(value: Any) -> Moment:
    if hasattr(value, "ns") and hasattr(value, "datetime"):  # ObsPy's UTCDateTime
        value = value.datetime.replace(tzinfo=UTC)
    elif isinstance(value, np.datetime64):
        value = f"{value.astype('datetime64[us]')}Z"  # NumPy has no zones, and means UTC
    if isinstance(value, str):
        value = _spelt_moment(value.strip())
    if isinstance(value, datetime):
        return datetime.fromisoformat(value.isoformat())  # plain, whatever its subclass
    if isinstance(value, date):
        return datetime.combine(value, time())
    if isinstance(value, bool) or not hasattr(value, "__float__") or np.ndim(value):
        raise ValueError(f"should be a number of seconds, or {_DATE}")
    if not abs(value) < 1e300:
        raise ValueError("should be a finite number")
    return float(value)


def _spelt_moment(text: str) -> Moment | None:
    """A date is tried first, since `float` takes 20240313_120000 too."""
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(re.sub(" ?(UTC|GMT|Z)$", "Z", text.upper().replace("/", "-")))
    with contextlib.suppress(ValueError):
        return float(text)
    return None


def _stretch(value: Any) -> tuple[Moment, Moment]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise ValueError("should be a list of 2 times: from, and until")
    since: Any = _moment(value[0])
    until: Any = _moment(value[1])
    # Unlike ones can be compared only once time 0 and the zone are known.
    kinds = {(type(each), getattr(each, "tzinfo", None) is None) for each in (since, until)}
    if len(kinds) == 1 and since >= until:
        raise ValueError("should rise from its first value to its second")
    return since, until


class NodeKeys(Table):
    """`[defaults]`. A key that is not set here or on the node is left out of the merge."""

    gain: Annotated[Real, Field(ge=0), AfterValidator(within_range)] | None = None
    channel_noise: Positive | None = None
    bit_error_rate: Annotated[Real, Field(ge=0, lt=0.5)] | None = None
    snr_db: Decibels | None = None
    noise_variance: Positive | None = None
    position: tuple[Real, Real] | None = None
    address: Address | None = None
    recording: Annotated[Any, AfterValidator(_recording)] | None = None
    live: bool | None = None
    format: str | None = None
    sample_rate: Positive | None = None
    channel: Annotated[Any, AfterValidator(_channels)] | None = None
    start: Annotated[Any, AfterValidator(_moment)] | None = None
    quiet: Annotated[Any, AfterValidator(_stretch)] | None = None
    band: Span | None = None
    whiten: bool | None = None
    track_seconds: Positive | None = None
    calibrate_seconds: Positive | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    time_column: Annotated[Whole, Field(ge=0)] | str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    true_sample_rate: Positive | None = None
    centre_frequency: Annotated[Real, Field(ge=0)] | None = None

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None}


class NodeTable(NodeKeys):
    name: Name
