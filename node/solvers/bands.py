"""Bands of prices, for demands that rise in steps: which to buy, and which to cut finer.

A price alone leaves some power unspent. Band k holds the steps that are bought at price k of a
falling batch, but not at the one before. Its cost is the difference of two totals, so every node
can work out which bands fill the share best, and then which of its own steps lie in those.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sensemble.laws import Floats
from sensemble.node.solvers.averaging import Integers
from sensemble.node.solvers.base import Inconsistent

BATCH = 48
# Prices are spaced in their bit patterns, which is near-geometric, and alike on every CPU.
OCTAVE = 2**52
LEAST, MOST = 23 * OCTAVE, 2_023 * OCTAVE
# Prices that differ only in these bits, by under 0.2%, are a tie.
_TIE_BITS = 43
_TRADED = 12


class Choice(NamedTuple):
    price: float  # of the first band that does not fit
    bought: set[int]
    spent: int
    finer: list[int]  # the next batch of prices, if another pass is worth its rounds


class _Band(NamedTuple):
    cost: int
    price: float
    steps: int  # each node counts two at most
    top: int
    bottom: int


def bids(prices: Floats, secret: bytes) -> Integers:
    """Ties are broken by a private lot. A rank in its place would give the bidder away."""
    lot = int.from_bytes(hashlib.shake_128(secret).digest(8), "little") % 2**_TIE_BITS
    patterns = np.minimum.accumulate(np.clip(prices.view(np.int64), LEAST, MOST - OCTAVE))
    drawn: Integers = patterns >> _TIE_BITS << _TIE_BITS | lot
    return drawn


def tally(own: Integers, edges: Integers, taken: Integers) -> Integers:
    """For each band, whether the node has no step in it, one or several; and in which sixteenth."""
    fields = np.zeros((BATCH, 2), "<u2")
    for k in np.flatnonzero(taken[1:] > taken[:-1]).tolist():
        inside, (top, bottom) = own[taken[k] : taken[k + 1]].tolist(), edges[k : k + 2].tolist()
        steps, middle = min(len(inside), 2), sum(inside) // len(inside)
        fields[k + 1] = steps, steps * (16 * (middle - bottom - 1) // (top - bottom))
    return fields.ravel().view("<i8")[: (len(edges) + 1) // 2]


def choose(
    edges: Sequence[int], totals: Sequence[int], tallies: Integers, limit: int, passes: int
) -> Choice:
    """Given totals that end over the limit."""
    bands, margin = _bands(edges, totals, tallies), sum(total <= limit for total in totals)
    if not margin:
        raise Inconsistent("even the highest price is too low")
    price = bands[margin].price
    # What it costs, in power at the margin's price, to treat a band otherwise than that price does.
    regret = {k: abs(band.price / price - 1) * band.cost for k, band in bands.items()}
    near = [k for k in sorted(bands, key=regret.__getitem__) if regret[k] <= bands[margin].cost]
    bought = _best(bands, margin, near[:_TRADED], limit - totals[0])
    spent = totals[0] + sum(bands[k].cost for k in bought)
    waste = limit - spent + math.fsum(regret[k] for k in bands if (k in bought) != (k < margin))

    # A step can be part of a better choice only if its regret is less than the waste.
    doubtful = sorted((regret[k] / band.steps, k != margin, k) for k, band in bands.items())
    chosen = [bands[k] for each, _, k in doubtful if each <= waste][:_TRADED]
    if passes > 2:
        done = waste <= limit / 1_000 or not _divisible(bands[margin])
    else:
        done = passes == 2 and waste <= limit / 250
    finer = _finer(chosen) if not done and any(map(_divisible, chosen)) else []
    return Choice(price, bought, spent, finer)


def spaced(first: int, last: int, parts: int) -> list[int]:
    return [first + (last - first) * k // parts for k in range(parts + 1)]


def _bands(edges: Sequence[int], totals: Sequence[int], tallies: Integers) -> dict[int, _Band]:
    fields, bands = tallies.astype("<i8").view("<u2").reshape(-1, 2).tolist(), {}
    for k in range(1, len(edges)):
        if cost := totals[k] - totals[k - 1]:
            (steps, places), top, bottom = fields[k], edges[k - 1], edges[k]
            middle = bottom + (top - bottom) * (2 * places + steps) // (32 * steps)
            bands[k] = _Band(cost, float(np.int64(middle).view(np.float64)), steps, top, bottom)
    return bands


def _best(bands: Mapping[int, _Band], margin: int, traded: Sequence[int], limit: int) -> set[int]:
    """Try every choice among the traded bands, then fill what is left from the highest price."""
    bought = {k for k in bands if k < margin and k not in traded}
    left = limit - sum(bands[k].cost for k in bought)
    costs, values = np.zeros(1, np.int64), np.zeros(1)
    for band in (bands[k] for k in traded):
        costs = np.concatenate((costs, costs + band.cost))
        values = np.concatenate((values, values + band.cost * (band.price / bands[margin].price)))
    best = int(np.where(costs <= left, values, -1).argmax())
    bought |= {k for place, k in enumerate(traded) if best >> place & 1}
    left -= int(costs[best])
    for k, band in bands.items():
        if k not in bought and band.cost <= left:
            bought.add(k)
            left -= band.cost
    return bought


def _divisible(band: _Band) -> bool:
    return band.steps > 1 and band.top - band.bottom > 1


def _finer(bands: Sequence[_Band]) -> list[int]:
    """A batch that keeps these bands, and cuts up those with several steps, the first the most."""
    edges = {0, *(edge for band in bands for edge in (band.top, band.bottom))}
    weights = [_divisible(band) * band.steps * 12 // (2 + k) for k, band in enumerate(bands)]
    spare = BATCH - len(edges)
    for band, weight in zip(bands, weights, strict=True):
        edges.update(spaced(band.top, band.bottom, 1 + spare * weight // sum(weights)))
    return sorted(edges, reverse=True)
