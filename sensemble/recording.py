"""Where a node's samples are, how to read them, and how they came to be read."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

MAX_CHANNELS = 64  # in one sensor

Channel = int | str  # counted from 0, or a name; "iq" pairs a stereo file
Moment = float | datetime  # seconds after the run's time 0, or a date


@dataclass(frozen=True, eq=False)
class InMemory:
    """A NumPy array or a list of ObsPy traces: never copied, and equal only to itself."""

    data: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InMemory) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __deepcopy__(self, memo: object) -> "InMemory":
        return self

    def __repr__(self) -> str:
        if not isinstance(self.data, list):
            return f"the {' × '.join(map(str, self.data.shape))} array"
        return f"the trace {self.data[0].id}" if len(self.data) == 1 else "the ObsPy stream"

    def _identity(self) -> tuple[int, ...]:
        return tuple(map(id, self.data if isinstance(self.data, list) else [self.data]))


@dataclass(frozen=True)
class Recording:
    """A node's files, pipe or array, and how to read them."""

    path: str  # a file or a wildcard; "-" is standard input; for an array, what messages call it
    live: bool = False
    format: str | None = None
    sample_rate: float | None = None
    channel: Channel | tuple[Channel, ...] | None = None  # a reader is given only one
    start: Moment | None = None
    quiet: tuple[Moment, Moment] | None = None
    band: tuple[float, float] | None = None
    whiten: bool = False
    track_seconds: float | None = None  # how slowly the noise floor is followed
    calibrate_seconds: float = 5.0  # live only
    encoding: str | None = None  # text files only
    decimal: Literal[".", ","] | None = None  # text files only
    time_column: int | str | None = None  # text files only, as are the next two
    time_unit: str | None = None
    time_format: str | None = None
    time_zone: str | None = None  # of dates that state none
    true_sample_rate: float | None = None  # in place of the rate that the file states
    centre_frequency: float | None = None
    more_paths: tuple[str, ...] = ()  # the rest of a list
    in_memory: InMemory | None = None

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path, *self.more_paths)


@dataclass(frozen=True)
class Reading:
    """What a node took its recording to be, in words for the user, each with its source."""

    samples: str  # the format, the rate and the channels
    start_from: str
    start: float = 0.0
    dated: bool = False  # whether `start` is a Unix time
    seconds: float | None = None  # its length, if that is known without reading it
    tuning: tuple[tuple[float, float], float] | None = None  # a band of offsets, and their centre

    def __str__(self) -> str:
        return f"{self.samples}, starting at {self.when} ({self.start_from})"

    @property
    def when(self) -> str:
        return utc(self.start) if self.dated else f"{self.start:.9g} s"


def utc(unix: float) -> str:
    """A Unix time as a date for the user, to the millisecond."""
    try:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(unix, 3))
    except OverflowError:
        return f"Unix time {unix:.12g}"
    return f"{moment.isoformat(' ', 'milliseconds')[:-6].removesuffix('.000')} UTC"


def brief(seconds: float) -> str:
    """A time of the run: to six digits, but never coarser than a second."""
    return f"{seconds:.0f}" if 1e5 < abs(seconds) < 1e15 else f"{seconds:.6g}"


def duration(seconds: float) -> str:
    for unit, size in (("years", 31_557_600), ("days", 86_400), ("hours", 3_600)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.4g} s"
