"""What every reader offers: one channel of samples, in timed blocks of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError
from sensemble.recording import Recording

Samples = NDArray[np.inexact[Any]]


@dataclass(frozen=True)
class Chunk:
    """Evenly spaced samples, real or complex. NaN marks one that is missing.

    `index` counts sample periods from the stream's first sample. Chunks come in order and
    never overlap; a jump in `index` is a gap in the recording.
    """

    index: int
    samples: Samples


@dataclass(frozen=True)
class Metadata:
    """What a reader knows besides the samples.

    Each `_from` completes "from ...", for the user: "the header", "the name", "`sample_rate`".
    """

    format: str = ""  # as the user would call it: "WAV", "cs8", "miniSEED"
    format_from: str = ""  # left empty, it is `format` if that is set, or else the content
    rate_from: str = ""
    start_from: str = ""  # empty where the file does not say when it starts
    centre_frequency: float | None = None  # in Hz
    channels: tuple[str, ...] = ()  # all that hold samples, as `channel` names them; "0" if unnamed
    levels: bool = False  # the samples are levels already, and the reader has applied `band`
    length: int | None = None  # the index after the last sample, if known without reading them
    seismic: bool = False  # channels have SEED's names, and each file may hold another one
    cycle: float = 0.0  # the seconds after which its clock, which has no date, starts again
    elapsed: float | None = None  # its own clock's first time, where the name has dated a table
    files: tuple[str, ...] = ()


class Stream(Protocol):
    @property
    def sample_rate(self) -> float:
        """In Hz."""

    @property
    def is_complex(self) -> bool:
        """Whether the samples are I/Q."""

    @property
    def start(self) -> float:
        """The time of the first sample, in seconds; 0 where the file does not say."""

    @property
    def absolute(self) -> bool:
        """Whether `start` is a Unix time."""

    @property
    def metadata(self) -> Metadata: ...

    def chunks(self) -> Iterator[Chunk]:
        """Read from the beginning. A file can be read again; a pipe only once."""

    def close(self) -> None:
        """Release the file or pipe."""


def baseband(stream: Stream, recording: Recording) -> tuple[float, float] | None:
    """The band to filter, as offsets from the centre frequency.

    One that fits the sample rate is such already. Any other may be in radio-frequency hertz.
    """
    band, centre = recording.band, stream.metadata.centre_frequency
    if band is None or stream.metadata.levels:
        return None
    half = stream.sample_rate / 2
    reach = half * (1 + 1e-4)  # a rate worked out from rounded timestamps is not exact
    if not centre or max(map(abs, band)) <= reach:
        return band
    low, high = band[0] - centre, band[1] - centre
    if low < -reach * stream.is_complex or high > reach:
        raise InputError(
            f"band [{band[0]:.12g}, {band[1]:.12g}] Hz is not within the "
            f"{centre - half * stream.is_complex:.12g} to {centre + half:.12g} Hz that was "
            f"recorded; nor, as offsets from the centre, within the Nyquist frequency, {half:g} Hz"
        )
    return low, high
