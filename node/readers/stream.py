"""What every reader offers: one channel of samples, in timed blocks of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.inexact[Any]]


@dataclass(frozen=True)
class Chunk:
    """Evenly spaced samples, real or complex. NaN marks one that is missing.

    `index` counts sample periods from the stream's first sample. Chunks come in order and
    never overlap; a jump in `index` is a gap in the recording.
    """

    index: int
    samples: Samples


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

    def chunks(self) -> Iterator[Chunk]:
        """Read from the beginning. A file can be read again; a pipe only once."""

    def close(self) -> None:
        """Release the file or pipe."""
