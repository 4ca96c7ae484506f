"""Exact sums of private numbers, by average consensus among neighbours.

*Masks.* The two ends of each link draw the same random numbers; one adds them and the other takes
them away, modulo 2^64. The sum is unchanged, and what a node then shows is uniformly random.

*Averaging.* Each masked number is cut into four digits of 16 bits. Every round, a node replaces
its digits by a mix of their last two values and the mean of its neighbours' (Chebyshev's
iteration). A column that began as ones takes out the weight that this gives to high degrees.

*Stopping.* A sum of digits is a whole number, and lies between the nodes' estimates of it. So
once all round to the same number, that is the sum. Max-consensus tells every node, in the same
round, whether any two neighbours still differed a diameter's worth of rounds ago.

*Speed.* The iteration needs the graph's spectral gap. The first guess comes from the diameter.
Public columns whose sum is known to be zero show how fast the error really falls, and the guess
is lowered to match. They also time the checks, so that the rounds do not depend on the masks.

Whatever steers a node is either a whole number or the same bits at every node, and is worked on
only with +, −, ×, / and √, which every CPU rounds alike.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sensemble.laws import Floats
from sensemble.node.solvers.base import Inconsistent, Steps, Vector
from sensemble.node.solvers.group import Group
from sensemble.protocol.codec import pack_values

Integers = NDArray[np.int64]

_PLACES = 1 << np.arange(0, 64, 16)
_PROBES = 8
# A row's columns: the digits, the probes, the ones, and three for max-consensus.
_DIGITS, _PROBES_AND_ONES = slice(-_PROBES - 4), slice(-_PROBES - 4, -3)
_ONES, _CHECK = -4, slice(-3, None)
_DIGIT_SPREAD = 65_536 / math.sqrt(12)
# With the probes this close to zero, it is rare for any digit to be out by a half.
_CLOSE = 0.08


class Sums(NamedTuple):
    exact: Integers
    rounds: list[int]  # at which this node's estimates were noted
    estimates: Integers  # one row for each


class Averager:
    def __init__(self, group: Group, rank: int) -> None:
        self.rounds = group.rounds
        self._group, self._rank, self._size = group, rank, len(group.ranks)
        self._passes = 0
        noise = hashlib.shake_128(b"probes").digest(2 * _PROBES * self._size)
        probes = np.frombuffer(noise, "<i2").reshape(self._size, _PROBES)
        self._probes = probes[group.ranks.index(rank)] - probes.sum(0, float) / self._size
        # Right for a grid or a disc; a line or a ring is half as quick.
        turn = math.pi / max(group.diameter, 1)
        self._gap = min(turn * turn / (2 if self._size <= 2 * group.diameter + 1 else 1), 1.0)
        self._first_check = self._rounds_to_shrink(2)

    def sum(self, mine: Integers) -> Steps[Sums]:
        """The group's sums modulo 2^64. All nodes get the same, in the same round."""
        if not (degree := len(self._group.seeds)):
            return Sums(mine, [self.rounds], mine[None])
        self._passes += 1
        digits = self._masked(mine).astype("<i8").view("<u2") - 32_768.0
        start = np.concatenate((digits, self._probes, (1, 0, 0, 0))) / degree
        # Every node's estimates end up in the summary, so a large group notes fewer.
        mixer = _Mixer(start, degree, most_glimpses=24 if self._size <= 64 else 8)
        sums = yield from self._converge(mixer)
        rounds = [self.rounds + k for k in mixer.glimpses]
        self.rounds += mixer.rounds
        rows = np.frombuffer(b"".join(mixer.glimpses.values()), "<f8").reshape(len(rounds), -1)
        return Sums(self._joined(sums), rounds, self._joined(self._rounded(rows)))

    def _converge(self, mixer: "_Mixer") -> Steps[Floats]:
        diameter, wait = self._group.diameter, self._first_check
        first: tuple[int, float] | None = None  # the age and the probes' size at the first check
        while True:
            yield from mixer.mix(self._gap, wait)
            age, (sums, mine) = mixer.age, self._check(mixer.latest)
            probe, scale, differ = yield from mixer.mix(self._gap, diameter, mine)
            error = probe * scale
            if error <= _CLOSE and not differ:
                break
            if not 1e-7 < error < 1e30:
                raise Inconsistent("the averages have settled and yet differ, or have blown up")
            if first and self._learn(first[0], age, probe / first[1]):
                mixer.age, first, wait = 0, None, 1
                continue
            first = first or (age, probe)
            # While the end is far off, look again as soon as the error's fall would show.
            stride = self._rounds_to_shrink(8)
            wait = self._rounds_to_shrink(1.2 * error / _CLOSE) - diameter
            wait = max(wait if wait < stride else stride - diameter, 0)

        if age + diameter == mixer.rounds:  # never restarted, so the next pass will be the same
            spare = self._rounds_to_shrink(_CLOSE / max(1.5 * error, 1e-7)) - 1
            self._first_check = max(age - max(spare, 0), 1)
        else:
            self._first_check = self._rounds_to_shrink(self._size * _DIGIT_SPREAD / _CLOSE / 4)
        return sums

    def _masked(self, mine: Integers) -> Integers:
        for neighbour, seed in self._group.seeds.items():
            noise = hashlib.shake_128(seed + b"%d" % self._passes).digest(mine.nbytes)
            mask = np.frombuffer(noise, "<i8")
            mine = mine + mask if self._rank < neighbour else mine - mask
        return mine

    def _rounded(self, rows: Floats) -> Floats:
        """Each row's estimates of the sums of the digits."""
        rounded: Floats = np.rint(rows[:, _DIGITS] * (self._size / rows[:, _ONES, None]))
        return rounded

    def _joined(self, digits: Floats) -> Integers:
        whole = digits.astype(np.int64) + 32_768 * self._size
        joined: Integers = whole.reshape(*digits.shape[:-1], -1, 4) @ _PLACES
        return joined

    def _check(self, rows: Floats) -> tuple[Floats, Vector]:
        """From its own row and its neighbours': its sums, and its part in the max-consensus."""
        *probes, ones = rows[0, _PROBES_AND_ONES].tolist()
        probe = math.sqrt(math.fsum(each * each for each in probes) / _PROBES)
        scale = self._size / max(ones, 1 / self._size)
        if probe * scale > _CLOSE or ones <= 0:
            return rows[0], (probe, scale, 1.0)
        sums = self._rounded(rows)
        return sums[0], (probe, scale, float((sums != sums[0]).any()))

    def _rounds_to_shrink(self, factor: float) -> int:
        root, rounds = math.sqrt(self._gap / 2), 0
        while factor > 1:
            factor, rounds = factor * (1 - root) / (1 + root), rounds + 1
        return rounds

    def _learn(self, first: int, last: int, shrunk: float) -> bool:
        """Lower the gap, if the error fell too little between these ages. Return whether it did."""
        assumed = gap = self._gap
        while _left(assumed, gap, last) < shrunk * _left(assumed, gap, first):
            gap *= 0.95
            if gap < assumed / 32:
                break
        # No connected graph has a gap below 1/(diameter × the sum of its degrees).
        if assumed * self._group.diameter * self._size**2 < 1 / 32:
            raise Inconsistent("the averages do not settle")
        self._gap = gap if gap < 0.9 * assumed else assumed
        return self._gap != assumed


def _left(assumed: float, gap: float, rounds: int) -> float:
    """What these rounds leave of the slowest error, when the iteration assumes another gap."""
    slowest, mean = ((1 + assumed / 2 - each) / (1 - assumed / 2) for each in (gap, 0))
    return _chebyshev(slowest, rounds) / _chebyshev(mean, rounds)


def _chebyshev(x: float, degree: int) -> float:
    """The polynomial, for x ≥ 1. It avoids `**`, whose last digit may differ between CPUs."""
    power = math.prod([x + math.sqrt(max(x * x - 1, 0))] * degree)
    return (power + 1 / power) / 2


class _Mixer:
    """Chebyshev's iteration on the mean of the neighbours. This is the busiest loop in a node."""

    def __init__(self, start: Floats, degree: int, most_glimpses: int) -> None:
        self.rounds = self.age = 0  # the age counts from when the iteration was last restarted
        self.latest = start[None]  # the rows of the last round: its own, then its neighbours'
        self.glimpses: dict[int, bytes] = {}  # its own row in evenly spaced rounds
        self._previous = self._row = start.astype("<f8").tobytes()
        self._degree, self._momentum, self._stride = degree, 2.0, 1
        self._most_glimpses = most_glimpses

    def mix(self, gap: float, rounds: int, greatest: Vector = ()) -> Steps[list[float]]:
        """Run some rounds. Return the maxima of `greatest` over the nodes within that many hops."""
        previous, row, momentum, degree = self._previous, self._row, self._momentum, self._degree
        radius, own = (1 - gap / 2) / (1 + gap / 2), gap / (2 + gap)
        weights = np.empty(2 + degree)
        if greatest:
            row = row[:-24] + pack_values(greatest)
        for k in range(self.rounds, self.rounds + rounds):
            theirs = yield row
            momentum = 1 / (1 - radius * radius * momentum / 4) if self.age else 2.0
            step = momentum if self.age else 1.0
            self.age += 1
            weights.fill(step * (1 - own) / degree)
            weights[0], weights[1] = 1 - step, step * own
            rows = np.ndarray(
                (2 + degree, len(row) // 8), "<f8", b"".join((previous, row, *theirs))
            )
            mixed = weights.dot(rows)
            if greatest:
                np.maximum.reduce(rows[1:, _CHECK], out=mixed[_CHECK])
            previous, row = row, mixed.tobytes()
            if k % self._stride == 0:
                self._glimpse(k + 1, row)
            self.latest = rows[1:]
        self._previous, self._row, self._momentum = previous, row, momentum
        self.rounds += rounds
        maxima: list[float] = np.frombuffer(row, "<f8")[_CHECK].tolist()
        return maxima

    def _glimpse(self, when: int, row: bytes) -> None:
        self.glimpses[when] = row
        if len(self.glimpses) > self._most_glimpses:
            self.glimpses, self._stride = dict(list(self.glimpses.items())[::2]), 2 * self._stride
