"""Reconcile a node's `channel`, `sample_rate` and `time_zone` with what its file holds."""

import math
import unicodedata
from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path

from sensemble.errors import InputError
from sensemble.node.readers.names import read_name
from sensemble.recording import Recording
from sensemble.tables.dates import Stamp, find_zone
from sensemble.tables.text import Warn


def pick_channels(
    recording: Recording, count: int, warn: Warn, *, is_complex: bool = False
) -> tuple[int, ...]:
    """One of `count` unnamed channels, or the two that hold I and Q."""
    channel = recording.channel
    if wants_iq(recording):
        if count != (1 if is_complex else 2):
            raise InputError(
                f'{recording.path}: channel = "iq" needs two real channels, and there are {count}'
            )
        return tuple(range(count))
    if channel is None:
        if count > 1:
            warn(
                f"{recording.path}: only channel 0 of {count} is read; set `channel` to choose"
                + (', or to "iq" for I/Q' if count == 2 and not is_complex else "")
            )
        return (0,)
    return (find_channel(recording, [str(i) for i in range(count)]),)


def wants_iq(recording: Recording) -> bool:
    return str(recording.channel).lower() == "iq"


def find_channel(recording: Recording, names: Sequence[str]) -> int:
    """The position of the channel that the user named or numbered."""
    channel = recording.channel
    if isinstance(channel, str):
        wanted = channel.strip()
        found = [i for i, name in enumerate(names) if name == wanted]
        found = found or [i for i, name in enumerate(names) if _folded(name) == _folded(wanted)]
        if len(found) > 1:
            raise InputError(
                f"{recording.path}: {len(found)} channels are named {channel!r}; "
                f"set `channel` to one of the numbers {found}"
            )
        if found:
            return found[0]
    elif isinstance(channel, int) and 0 <= channel < len(names):
        return channel
    raise InputError(
        f"{recording.path}: there is no channel {channel!r}; "
        f"counted from 0, the channels are {listed(names)}"
    )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:12])
    return shown if len(names) <= 12 else f"{shown} and {len(names) - 12} more"


def settle_rate(recording: Recording, stated: float | None) -> float:
    """The rate that the file states or the scenario gives. They must not disagree."""
    given = recording.sample_rate
    rate = stated if given is None else given
    rate = recording.true_sample_rate if rate is None else rate
    if rate is None:
        raise InputError(f"{recording.path}: the sample rate is not stated; set `sample_rate`")
    if not 0 < rate < math.inf:
        raise InputError(f"{recording.path}: the sample rate must be positive, not {rate:g} Hz")
    # A small difference is the user's correction of the recorder's clock.
    if stated and not math.isclose(rate, stated, rel_tol=0.01):
        raise InputError(
            f"{recording.path}: the recording is at {stated:.9g} Hz but `sample_rate` is "
            f"{rate:.9g}; correct or remove `sample_rate`, or overrule "
            "the file with `true_sample_rate`"
        )
    return float(rate)


def rate_source(recording: Recording, stated_in: str) -> str:
    """Where `settle_rate` had the rate from."""
    return stated_in if recording.sample_rate is None else "`sample_rate`"


def assumed_zone(recording: Recording, warn: Warn) -> tzinfo:
    """The zone of a file's dates, where it states none."""
    if zone := find_zone(recording.time_zone):
        return zone
    warn(f"{recording.path}: the times name no zone and are read as UTC; `time_zone` sets another")
    return UTC


def unix_of(stamp: Stamp, recording: Recording, warn: Warn) -> float:
    """A zone is assumed, and warned of, only for a stamp that states none."""
    return stamp.unix(assumed_zone(recording, warn) if stamp.offset is None else None)


def named_start(recording: Recording, warn: Warn) -> float | None:
    """The Unix time in the file's name, for a file whose content has none."""
    named = read_name(Path(recording.path))
    # `start` moves the whole recording, so the name then only places its files.
    warn = warn if recording.start is None else lambda text: None
    if not named.start:
        return None
    if named.doubt:
        warn(named.doubt)
    return unix_of(named.start, recording, warn)
