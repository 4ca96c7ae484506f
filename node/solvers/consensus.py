"""The `consensus` solver: every node answers (a1) at a batch of prices, and gossips the totals.

All nodes end a pass with the same totals (see `averaging`), so all choose the same next batch,
and stop together. No node learns whose power is in a total, or decides another's.
"""

import math
from collections.abc import Sequence

import numpy as np

from sensemble.allocation.demand import SmoothDemand, StepDemand
from sensemble.channel import ROUNDING
from sensemble.laws import Floats
from sensemble.node.solvers import bands
from sensemble.node.solvers.averaging import Averager, Integers, Sums
from sensemble.node.solvers.bands import BATCH, LEAST, MOST, OCTAVE, spaced
from sensemble.node.solvers.base import (
    Bidder,
    Inconsistent,
    Outcome,
    Solution,
    Solver,
    Steps,
    Trace,
)
from sensemble.node.solvers.group import Group, roll_call

_MOST_PASSES = 32
# The first batch, in octaves from a likely price: close around it, then out to any scale.
_OCTAVES = np.array([*np.arange(0.25, 8, 0.5), 9, 11, 15, 23, 39, 71, 135, 1_000])
_RAMP = np.arange(BATCH - 2) / (BATCH - 3)


class Consensus(Solver):
    def agree(self, bidder: Bidder) -> Steps[Outcome]:
        group = yield from roll_call(bidder)
        demand = yield from bidder.calibrated(group.start)
        market = _Market(group, bidder.rank)
        if isinstance(demand, SmoothDemand):
            price, power = yield from _water_level(market, demand)
        else:
            price, power = yield from _step_price(market, demand, bidder.lot_secret)
        solution, rounds = Solution(price, power, market.passes), market.averager.rounds
        return Outcome(solution, len(group.ranks), rounds, group.name, market.trace)


SOLVER = Consensus()


class _Market:
    """Totals the group's answers to prices, in whole units of power so that the sums are exact."""

    def __init__(self, group: Group, rank: int) -> None:
        self.averager, self.share = Averager(group, rank), group.share
        self.units = 2**61 // len(group.ranks)  # in the share; a node may ask for twice that
        self.passes = 0
        self.trace: Trace = []
        self._likely = np.float64(len(group.ranks) / group.share / 32).view(np.int64)

    def opening(self) -> Integers:
        """Falling prices, as bit patterns."""
        octaves = self._likely / OCTAVE + np.concatenate((_OCTAVES[::-1], -_OCTAVES))
        return np.array(np.clip(octaves * OCTAVE, LEAST, MOST), np.int64)

    def ask(self, prices: Floats, powers: Floats, extra: Integers | None = None) -> Steps[Integers]:
        """The totals of the powers at these falling prices, then those of `extra`."""
        self.passes += 1
        if self.passes > _MOST_PASSES:
            raise Inconsistent("the price does not settle")
        mine = np.ceil(np.minimum(powers / self.share, 2) * self.units).astype(np.int64)
        sums = yield from self.averager.sum(mine if extra is None else np.append(mine, extra))
        totals = sums.exact[: len(prices)]
        if totals[0] < 0 or (totals[1:] < totals[:-1]).any():
            raise Inconsistent("the total power rises with the price")
        self._note(prices, sums)
        return sums.exact

    def conclude(self, price: float, units: float) -> None:
        self.trace[-1] = self.averager.rounds, price, self.share * (units / self.units)

    def _note(self, prices: Floats, sums: Sums) -> None:
        """In each round, the least price that seemed to this node to fit, and the power there."""
        totals = sums.estimates[:, : len(prices)]
        best = np.maximum((totals <= self.units).sum(1) - 1, 0)
        powers = totals[np.arange(len(best)), best] * (self.share / self.units)
        self.trace += zip(sums.rounds, prices[best].tolist(), powers.tolist(), strict=True)


def _water_level(market: _Market, demand: SmoothDemand) -> Steps[tuple[float, float]]:
    """Total power is convex in the level 1/√λ, and linear wherever no node wakes."""
    levels, target = 1 / np.sqrt(market.opening().view(np.float64)), market.units * (1 - ROUNDING)
    while True:
        levels = np.array(sorted(set(levels.tolist())))
        mine = demand.power(levels)
        totals = (yield from market.ask(1 / (levels * levels), mine)).tolist()
        above = sum(total <= target for total in totals)
        if above == len(totals):  # no node ever wakes
            market.conclude(0.0, 0)
            return 0.0, 0.0
        if not above:
            raise Inconsistent("even the highest price is too low")
        low, high = levels[above - 1 : above + 1].tolist()
        rise = totals[above] - totals[above - 1]
        part = (target - totals[above - 1]) / rise
        short, most = _bounds(levels.tolist(), totals, above, target, 2 * market.units)
        if short <= 1e-11 * target or math.nextafter(low, math.inf) >= high:
            level = low + part * (high - low)
            market.conclude(1 / (level * level), target)
            before, after = np.minimum(mine[above - 1 : above + 1], 2 * market.share).tolist()
            return 1 / (level * level), before + part * (after - before)
        if totals[above] < 2 * market.units:
            margin = (most - part) / 16
            parts = np.clip(part - margin + (most - part + 2 * margin) * _RAMP, 0, 1)
            levels = np.concatenate(([low, high], low + parts * (high - low)))
        else:
            first, last = np.array([low, high]).view(np.int64).tolist()
            levels = np.array(spaced(first, last, BATCH - 1)).view(np.float64)


def _bounds(
    levels: Sequence[float], totals: Sequence[int], above: int, target: float, cap: int
) -> tuple[float, float]:
    """How far short of the target interpolation may fall, and how far along the answer may lie.

    A convex curve runs under its chord, and over the chords on either side when they are extended.
    """
    low, width = levels[above - 1], levels[above] - levels[above - 1]
    part = (target - totals[above - 1]) / (totals[above] - totals[above - 1])
    short, most = target - totals[above - 1], 1.0
    for k in (above - 1, above + 1):
        # A total at the cap may have been cut short.
        if 0 < k < len(totals) and totals[k - 1] < totals[k] and totals[max(k, above)] < cap:
            slope = (totals[k] - totals[k - 1]) * (width / (levels[k] - levels[k - 1]))
            at_low = totals[k - 1] + slope * ((low - levels[k - 1]) / width)
            short = min(short, abs(target - at_low - slope * part))
            most = min(most, (target - at_low) / slope)
    return short, max(most, part)


def _step_price(market: _Market, demand: StepDemand, secret: bytes) -> Steps[tuple[float, float]]:
    """Cut the bands of prices around the margin finer, until buying whole bands wastes little."""
    fits = demand.powers <= market.share * (1 + ROUNDING)
    prices, powers = StepDemand(demand.powers[fits], demand.values[fits]).steps()
    bids, powers = bands.bids(prices, secret), np.append(0.0, powers)
    limit = market.units + int(market.units * ROUNDING * 0.99)
    edges = np.append(market.opening()[:-1], 0)
    while True:
        taken = np.searchsorted(-bids, -edges)
        answers, tally = powers[taken], bands.tally(bids, edges, taken)
        sums = yield from market.ask(edges.view(np.float64), answers, tally)
        totals = sums[: len(edges)].tolist()
        if totals[-1] <= limit:
            market.conclude(0.0, totals[-1])
            return 0.0, float(powers[-1])
        choice = bands.choose(edges.tolist(), totals, sums[len(edges) :], limit, market.passes)
        if not choice.finer:
            break
        edges = np.array(choice.finer)

    market.conclude(choice.price, choice.spent)
    # Where an earlier step of its own was left out, it takes the best that the rest will pay for.
    last = max(choice.bought, default=0)
    missed = sum(answers[k] - answers[k - 1] for k in range(1, last) if k not in choice.bought)
    within = demand.powers <= (answers[last] - missed) * (1 + 1e-15)
    return choice.price, float(demand.powers[demand.values[within].argmax()])
