"""What a scheme decides: what a node bids, how it quantizes, and how its reports are read.

A scheme must give `demand`, `edges`, `quantizer` and `weight`. The other methods suit one that
sends a whole number of bits for each window.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from sensemble import registry
from sensemble.allocation.demand import Demand
from sensemble.channel import Channel, through_bit_errors
from sensemble.decision.quantizer import Cells, Quantizer
from sensemble.laws import Floats, Law
from sensemble.schemes.frames import Frames
from sensemble.schemes.packing import pack_cells, unpack_cells
from sensemble.settings import Sensor, Settings


@dataclass(frozen=True)
class Transmitter:
    """What the fusion center must know of a node: its law, and its edges before the trim."""

    law: Law
    edges: tuple[float, ...]
    bit_error_rate: float = 0.0
    code: tuple[float, ...] = ()  # whatever else its scheme needs to read its reports

    @property
    def bits(self) -> int:
        """Enough to number its cells."""
        return len(self.edges).bit_length()


class Scheme(ABC):
    # Whether any edges cost the same power, so that they may be moved and trimmed at will.
    free_edges = False
    # Whether its levels and weights are its point, so that no rule for recordings replaces them.
    keeps_weights = False
    # What to try when the network is nearly blind.
    advice = "more power or longer windows"

    @abstractmethod
    def demand(self, law: Law | None, channel: Channel, settings: Settings) -> Demand:
        """A node's answer to any price. With no law, its sensor has nothing to say."""

    @abstractmethod
    def edges(self, law: Law, bits: int, channel: Channel, settings: Settings) -> Floats:
        """The 2^bits − 1 edges, before any trim."""

    @abstractmethod
    def quantizer(self, law: Law, edges: Floats, trim: float, settings: Settings) -> Quantizer:
        """The quantizer in use. Node and fusion center both derive it from the announced edges."""

    @abstractmethod
    def weight(
        self, node: Transmitter, levels: Floats, masses: Floats, settings: Settings
    ) -> float:
        """α°, given the masses of the cells as they are received."""

    def transmitter(
        self, law: Law, power: float, channel: Channel, settings: Settings
    ) -> Transmitter | None:
        """What a node does with this power. None is to sleep."""
        if not (bits := channel.whole_bits(power)):
            return None
        edges = self.edges(law, bits, channel, settings)
        return Transmitter(law, tuple(edges.tolist()), channel.bit_error_rate)

    def trims(self, node: Transmitter) -> bool:
        """Whether the fusion center should look for a trim on this node's account."""
        return self.free_edges

    def received(self, masses: Floats, node: Transmitter, settings: Settings) -> Floats:
        """The cells' masses under H0 (row 0) and H1 on arrival, from those at the quantizer.

        The threshold rests on row 0, so it must not count on anything that may fail to happen.
        """
        return through_bit_errors(masses, node.bit_error_rate)

    def frames(self, settings: Settings) -> Frames:
        """Which windows are coded together, and so are decided together."""
        return Frames()

    def frame_windows(self, settings: Settings) -> int:
        """The most windows that a decision can wait for."""
        return self.frames(settings).longest

    def frame_parts(self) -> Floats:
        """The shares of a frame within which reports fare alike."""
        return np.ones(1)

    def along_frame(self, masses: Floats, node: Transmitter, settings: Settings) -> Floats:
        """As `received`, but what is really expected, in each of the frame's parts."""
        return np.stack([self.received(masses, node, settings)] * len(self.frame_parts()))

    def encode(
        self, cells: Cells, first: int, node: Transmitter, settings: Settings
    ) -> tuple[bytes, int]:
        """The payload for the windows from `first` on, and how many of them it had to lower."""
        return pack_cells(cells, node.bits), 0

    def decode(
        self, payload: bytes, windows: range, node: Transmitter, settings: Settings
    ) -> Cells | None:
        """The cells in any bytes at all, or None if they cannot be a report of these windows."""
        return unpack_cells(payload, node.bits, len(windows))

    def coherent(
        self,
        cells: int,
        code: tuple[float, ...],
        power: float,
        channel: Channel,
        settings: Settings,
    ) -> bool:
        """Whether a node that announces this could send it within the capacity (5)."""
        bits = cells.bit_length() - 1
        return cells == 2**bits and bits <= channel.whole_bits(power) and not code

    def least_bits(self, settings: Settings) -> float:
        """The fewest bits for a window that a node can send."""
        return 1.0

    def least_power(self, channel: Channel, settings: Settings) -> float:
        """The least budget that is of any use to a node."""
        return channel.cost(self.least_bits(settings))

    def faults(self, masses: Sequence[Floats], settings: Settings) -> list[str]:
        """Reasons of its own why a network with these transmitters may be nearly blind."""
        return []

    def check(self, settings: Settings, sensors: Sequence[Sensor]) -> None:
        """Raise InputError if the scenario asks for something that this scheme cannot do."""
        return


def scheme_of(settings: Settings) -> Scheme:
    return cast(Scheme, registry.find("scheme", settings.scheme))
