"""Fractional bits: cells that are rare enough to be sent, a frame at a time, in under a bit each.

A rate R costs (4^R − 1)·ζ/h², so many nodes at a fraction of a bit beat a few at one. A node's
options are the best rare-cell quantizer for each size of frame, and the whole bits of `fitted`.
An announcement's `code` is each layer's shift and then each layer's slot; see `runs`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from sensemble.allocation.demand import StepDemand
from sensemble.channel import Channel, affordable
from sensemble.decision.quantizer import Cells, Quantizer, separating_edges, trimmed_edges
from sensemble.errors import InputError
from sensemble.laws import Floats, Law, cell_masses
from sensemble.schemes.base import Transmitter
from sensemble.schemes.fitted import Fitted
from sensemble.schemes.frames import Frames
from sensemble.schemes.runs import RunCode, best_shift, chance_of_room
from sensemble.settings import MAX_BITS, Sensor, Settings

# An option is worth −log Σ P0^(1−s)·P1^s. Above the ½ of `fitted`, s suits a test that allows
# fewer false alarms than misses.
_TILT = 0.7
# The levels allow for signals that a node does not report, so that no one node has a veto.
_UNREPORTED = 0.01
# The sizes of frame on offer, up to this rate. Above it, whole bits are as good.
_SIZES, _HIGHEST_RATE = 48, 1.6
# What is tried at each size: the second layer's share of the bits, and each layer's density as
# a share of the one whose entropy would just fill its slot.
_SECOND_SHARES = (0.0, 0.04, 0.08, 0.14, 0.22, 0.33)
_FIRST_LOADS = (0.3, 0.45, 0.6, 0.7, 0.78, 0.85, 0.91, 0.96, 1.0)
_SECOND_LOADS = (0.35, 0.6, 0.85)
# Overflow gathers at a frame's end, so the parts in which it is reckoned shrink towards there.
_PARTS = 1 - np.linspace(1, 0, 9) ** 2
_SAMPLES_PER_PART = 12
_MOST_SHIFT = 24


@dataclass(frozen=True)
class _Option:
    rate: float
    value: float
    edges: tuple[float, ...] = ()  # whole bits have no code, and the edges of `fitted`
    code: tuple[float, ...] = ()


class Coded(Fitted):
    free_edges = False
    advice = "more power, longer windows or longer frames"

    def demand(self, law: Law | None, channel: Channel, settings: Settings) -> StepDemand:
        menu = self._menu(law, settings.power_budget, channel, settings) if law else []
        powers = [0.0, *(channel.cost(option.rate) for option in menu)]
        return StepDemand(np.array(powers), np.array([0.0, *(option.value for option in menu)]))

    def transmitter(
        self, law: Law, power: float, channel: Channel, settings: Settings
    ) -> Transmitter | None:
        if not (menu := self._menu(law, power, channel, settings)):
            return None
        if menu[-1].code:
            return Transmitter(law, menu[-1].edges, code=menu[-1].code)
        return super().transmitter(law, channel.cost(menu[-1].rate), channel, settings)

    def quantizer(self, law: Law, edges: Floats, trim: float, settings: Settings) -> Quantizer:
        """Each level is its cell's log-likelihood ratio, which is a weighting already."""
        if settings.combining == "equal":
            return super().quantizer(law, edges, trim, settings)
        edges = trimmed_edges(law, edges, trim)
        noise, signal = (cell_masses(law, edges, h) for h in (False, True))
        ratios = _UNREPORTED + (1 - _UNREPORTED) * signal / np.maximum(noise, 1e-30)
        return Quantizer(edges, np.maximum.accumulate(np.log(ratios)))

    def weight(
        self, node: Transmitter, levels: Floats, masses: Floats, settings: Settings
    ) -> float:
        return 1.0

    def trims(self, node: Transmitter) -> bool:
        """A trim that makes cells commoner costs overflow, and the search sees that cost."""
        return True

    def received(self, masses: Floats, node: Transmitter, settings: Settings) -> Floats:
        """The threshold never counts on overflow, so no signal can break the target."""
        if not node.code:
            return masses
        mean = np.tensordot(np.diff(_PARTS), self.along_frame(masses, node, settings), 1)
        return np.stack((masses[0], mean[1]))

    def frame_parts(self) -> Floats:
        return np.diff(_PARTS)

    def along_frame(self, masses: Floats, node: Transmitter, settings: Settings) -> Floats:
        if not node.code:
            return super().along_frame(masses, node, settings)
        code = self._code(node.code, settings)
        tails = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1]
        passing = np.array([1 - settings.signal_share, settings.signal_share]) @ tails
        slots, shifts = np.array(code.slots, float), np.array(code.shifts, float)
        windows = _middles(code.windows, _SAMPLES_PER_PART)[..., None]
        room = chance_of_room(windows, passing[:-1], passing[1:], slots, shifts)
        kept = np.insert(np.cumprod(room, axis=2).mean(axis=1), 0, 1.0, axis=1)
        return np.asarray(-np.diff(kept[:, None, :] * tails, append=0.0))

    def frames(self, settings: Settings) -> Frames:
        """A frame cannot outlast its fade, and equal frames waste less than a short last one."""
        span = settings.fade_every or settings.frame_windows
        return Frames(span, -(-span // settings.frame_windows))

    def encode(
        self, cells: Cells, first: int, node: Transmitter, settings: Settings
    ) -> tuple[bytes, int]:
        if not node.code:
            return super().encode(cells, first, node, settings)
        cuts = self.frames(settings).cuts(range(first, first + len(cells)))
        return self._code(node.code, settings).encode(cells, cuts)

    def decode(
        self, payload: bytes, windows: range, node: Transmitter, settings: Settings
    ) -> Cells | None:
        if not node.code:
            return super().decode(payload, windows, node, settings)
        return self._code(node.code, settings).decode(payload, self.frames(settings).cuts(windows))

    def coherent(
        self,
        cells: int,
        code: tuple[float, ...],
        power: float,
        channel: Channel,
        settings: Settings,
    ) -> bool:
        if not code:
            return super().coherent(cells, code, power, channel, settings)
        shifts, slots = code[: cells - 1], code[cells - 1 :]
        rate = min(channel.capacity(power), MAX_BITS)
        return (
            len(shifts) == len(slots)
            and all(number >= 0 and number % 1 == 0 for number in code)
            and max(shifts) <= _MOST_SHIFT
            and 0 < sum(slots) <= rate * self.frames(settings).shortest
        )

    def least_bits(self, settings: Settings) -> float:
        return min(_rate(8, self.frames(settings).shortest), 1.0)

    def check(self, settings: Settings, sensors: Sequence[Sensor]) -> None:
        if noisy := next((sensor for sensor in sensors if sensor.bit_error_rate), None):
            raise InputError(
                f'bit_error_rate: node {noisy.name!r} has one, but scheme = "coded" needs reports '
                "to arrive intact: one flipped bit would move every later report of its frame to "
                'the wrong window. Use scheme = "fitted", where it spoils only its own window'
            )
        if settings.backlog < (needed := 2 * self.frames(settings).longest + 8):
            raise InputError(
                f'backlog: {settings.backlog} windows are too few for scheme = "coded", because a '
                f"node holds one frame while it fills the next; raise it to {needed}, or lower "
                f"frame_windows from {settings.frame_windows}"
            )

    def _menu(self, law: Law, power: float, channel: Channel, settings: Settings) -> list[_Option]:
        """The options within this power that are worth more than any cheaper one, in order."""
        whole = [_whole_option(law, bits) for bits in range(1, channel.whole_bits(power) + 1)]
        rare = _rare_options(law, self.frames(settings).shortest, settings.signal_share)
        menu: list[_Option] = []
        for option in sorted(whole + rare, key=lambda option: option.rate):
            better = option.value > (menu[-1].value if menu else 0.0)
            if better and affordable(channel.cost(option.rate), power):
                menu.append(option)
        return menu

    def _code(self, code: tuple[float, ...], settings: Settings) -> RunCode:
        numbers, layers = tuple(map(int, code)), len(code) // 2
        return RunCode(self.frames(settings).shortest, numbers[:layers], numbers[layers:])


@lru_cache(maxsize=16_384)
def _whole_option(law: Law, bits: int) -> _Option:
    edges = separating_edges(law, bits)
    noise, signal = (cell_masses(law.separable(), edges, h) for h in (False, True))
    return _Option(bits, float(_value(noise, signal)))


@lru_cache(maxsize=4_096)
def _rare_options(law: Law, windows: int, share: float) -> list[_Option]:
    """The best of the trial codes at each size, with edges that give their densities."""
    densities, kept, shifts, slots = _trial_codes(windows)
    odds = np.linspace(-30.0, 2.0, 129)
    edges = law.noise_edge(odds)
    noise = law.noise_above(edges)
    signal = np.maximum(1 - law.separable().below(edges, True), noise)
    mixed = np.log((1 - share) * noise + share * signal)
    places = np.interp(np.log(densities), mixed, odds)
    # Bits to spare are no reason to lower a single edge from where it would be if they were free.
    free = odds[_value(_cells_of(noise[None]), _cells_of(signal[None])).argmax()]
    places[0] = np.where(slots[1] > 0, places[0], np.minimum(places[0], free))

    without, present = (np.exp(np.interp(places, odds, np.log(t))) for t in (noise, signal))
    values = _value(_cells_of(without * (slots > 0)), _cells_of(present * kept))
    sound = (np.log(densities) > mixed[0]) & (present * kept > without)
    values[~np.all(sound | (slots == 0), axis=0)] = 0.0
    values[(shifts[0] == 0) & (slots[1] == 0)] = 0.0  # that is a whole bit
    options = []
    for size, best in enumerate(values.argmax(axis=1)):
        chosen = np.flatnonzero(slots[:, size, best]), size, best
        options.append(
            _Option(
                _rate(slots[chosen].sum(), windows),
                float(values[size, best]),
                tuple(law.noise_edge(places[chosen]).tolist()),
                (*shifts[chosen].tolist(), *slots[chosen].tolist()),
            )
        )
    return options


@cache
def _trial_codes(windows: int) -> list[Floats]:
    """Densities, the shares of entries that fit, shifts and slots: each layers × sizes × trials.

    They are the same for any law, so they are worked out once.
    """
    most = max(windows * _HIGHEST_RATE // 8, 1)
    sizes = 8 * np.unique(np.geomspace(1, most, _SIZES).round())
    trials = _SECOND_SHARES, _FIRST_LOADS, _SECOND_LOADS
    bits, share, load, second_load = np.ix_(sizes, *map(np.array, trials))
    second_slot = np.round(bits * share)
    slot = bits - second_slot
    first = load * _density_at(slot / windows)
    among = second_load * _density_at(second_slot / (windows * first))
    shift, second_shift = (np.minimum(best_shift(d), _MOST_SHIFT) for d in (first, among))
    middles = _middles(windows, 1).reshape(-1, 1, 1, 1, 1)
    room = chance_of_room(middles, np.ones(1), first, slot, shift)
    second_room = room * chance_of_room(middles, first, first * among, second_slot, second_shift)
    kept = [np.tensordot(np.diff(_PARTS), each, 1) for each in (room, second_room)]
    pairs = (first, first * among), kept, (shift, second_shift), (slot, second_slot)
    return [
        np.stack([np.broadcast_to(layer, among.shape).reshape(len(sizes), -1) for layer in pair])
        for pair in pairs
    ]


def _density_at(entropy: Floats) -> Floats:
    """The chance, up to ½, of a coin that has this entropy in bits."""
    chances = np.geomspace(1e-9, 0.5, 400)
    entropies = -(chances * np.log(chances) + (1 - chances) * np.log1p(-chances)) / math.log(2)
    return np.interp(entropy, entropies, chances)


def _middles(windows: int, count: int) -> Floats:
    """For each part of a frame (a row), so many windows spread evenly over it."""
    steps = np.multiply.outer(np.diff(_PARTS), (np.arange(count) + 0.5) / count)
    return np.floor(windows * (_PARTS[:-1, None] + steps))


def _rate(bits: float, windows: int) -> float:
    """A hair more than is sent, so that no rounding of (5) can leave a frame a bit short."""
    return float(bits / windows * (1 + 1e-9))


def _cells_of(tails: Floats) -> Floats:
    """The cells' masses, from the chances of passing each edge (the first axis)."""
    return np.maximum(-np.diff(tails, axis=0, prepend=1.0, append=0.0), 0.0)


def _value(noise: Floats, signal: Floats) -> Floats:
    overlap = np.sum(noise ** (1 - _TILT) * signal**_TILT, axis=0)
    return np.asarray(-np.log(np.maximum(overlap, 1e-300)))


SCHEME = Coded()
