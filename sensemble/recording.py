"""Where a node's samples are, and how to read them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Recording:
    """A node's file or pipe, and how to read it. Times are seconds after the run's time 0."""

    path: str  # "-" is standard input
    live: bool = False
    format: str | None = None
    sample_rate: float | None = None
    channel: int | str | None = None  # counted from 0, or a name; "iq" pairs a stereo file
    start: float | None = None
    quiet: tuple[float, float] | None = None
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
