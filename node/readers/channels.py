"""Which channels a node's `channel` means, where it is a list, a wildcard or a seismic code."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from sensemble.errors import InputError
from sensemble.node.readers.options import find_channel, listed
from sensemble.recording import MAX_CHANNELS, Channel, Recording
from sensemble.scenario.wildcards import has_wildcard
from sensemble.tables.text import Warn


def may_be_several(channel: Channel | tuple[Channel, ...] | None) -> bool:
    return isinstance(channel, tuple) or has_wildcard(str(channel))


def chosen_channels(
    recording: Recording, names: Sequence[str], seismic: bool, warn: Warn
) -> list[int]:
    """The positions in `names` of those that make up the sensor."""
    wanted = recording.channel
    chosen = [
        position
        for each in (wanted if isinstance(wanted, tuple) else [wanted])
        for position in _matching(replace(recording, channel=each), names, seismic, warn)
    ]
    if len(chosen := list(dict.fromkeys(chosen))) > MAX_CHANNELS:
        raise InputError(
            f"{recording.path}: `channel` means {len(chosen):,} channels; "
            f"one sensor can have {MAX_CHANNELS}"
        )
    return chosen


def seismic_channel(recording: Recording, channels: Sequence[str], warn: Warn) -> str:
    """The one channel that is meant: by default the vertical."""
    wanted = recording.channel
    if wanted is None:
        _check_one_station(recording, channels)
        chosen = next((channel for channel in channels if channel.endswith("Z")), channels[0])
        if len(channels) > 1:
            warn(f"{recording.path}: of {listed(channels)}, only {chosen} is read; set `channel`")
        return chosen
    if isinstance(wanted, str):
        found = [channel for channel in channels if wanted.upper() in channel.upper().split(".")]
        if len(found) > 1:
            raise InputError(
                f"{recording.path}: channel {wanted!r} may be any of {listed(found)}; name one"
            )
        if found:
            return found[0]
    return channels[find_channel(recording, channels)]


def _matching(recording: Recording, names: Sequence[str], seismic: bool, warn: Warn) -> list[int]:
    pattern, folded = str(recording.channel).strip().casefold(), [n.casefold() for n in names]
    # A column may really be called "Level [dB]".
    if may_be_several(recording.channel) and pattern not in folded:
        # A seismic pattern is for the last codes of a name, as many as it has.
        last = [".".join(name.split(".")[-1 - pattern.count(".") :]) for name in folded]
        for spelt in (last, folded) if seismic else (folded,):
            if found := [i for i, name in enumerate(spelt) if fnmatchcase(name, pattern)]:
                if seismic and "." not in pattern:
                    _check_one_station(recording, [names[i] for i in found])
                return found
    if seismic:
        return [names.index(seismic_channel(recording, names, warn))]
    return [find_channel(recording, names)]


def _check_one_station(recording: Recording, channels: Sequence[str]) -> None:
    if len({channel.rsplit(".", 2)[0] for channel in channels}) > 1:
        raise InputError(
            f"{recording.path}: there are several stations; set `channel` to one of "
            f'{listed(channels)}, or to the like of "{channels[0][:-1]}?"'
        )
