"""From the cells that the nodes reported to a decision for each window."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.field import FieldRule, firing_cells, fuse, held
from sensemble.decision.field_measured import Frequencies
from sensemble.decision.quantizer import Cells
from sensemble.decision.rule import Rule
from sensemble.fusion.plan import Plan, Ranks
from sensemble.laws import Floats

# A sum that noise reaches less often than this may be an event, though it is no alarm.
_SUSPECT = 0.05
_RESTLESS = 0.3


@dataclass(frozen=True, eq=False)
class Reports:
    """Consecutive windows with the same reporters, and each reporter's cells."""

    first: int
    stop: int
    plan: Plan
    trim: float
    reporters: Ranks
    cells: tuple[Cells, ...]


@dataclass(frozen=True, eq=False)
class Decisions:
    """Consecutive windows with the same reporters and rule.

    With no reporters nothing was decided. Such a span can be years long, so its arrays are views
    of one value: do not copy or scan them.
    """

    first: int
    statistics: Floats
    plan: Plan
    reporters: Ranks
    rule: Rule
    cells: tuple[Cells, ...]  # of each reporter, as it sent them

    @property
    def stop(self) -> int:
        return self.first + len(self.statistics)

    @property
    def alarms(self) -> NDArray[np.bool_]:
        if not self.reporters:
            return np.broadcast_to(np.False_, len(self.statistics))
        return self.statistics > self.rule.point.threshold


@dataclass(frozen=True, eq=False)
class _Recent:
    """A sensor's latest cells, which still count in the windows to come."""

    stop: int
    cells: Cells
    edges: Floats


class Judge:
    """Give it every window once, in order. How they are batched changes no decision."""

    def __init__(self) -> None:
        self._recent: dict[int, _Recent] = {}
        self._counts: dict[int, tuple[object, Frequencies]] = {}  # each with what it began from
        self._recount_at = 0
        self._latest: tuple[Plan, Ranks, FieldRule] | None = None

    def decide(self, reports: Reports) -> list[Decisions]:
        plan, ranks, count = reports.plan, reports.reporters, reports.stop - reports.first
        if not ranks:
            return [
                Decisions(reports.first, np.broadcast_to(0.0, count), plan, (), plan.rule(()), ())
            ]
        if plan.measured:
            return self._measured(reports)
        rule = plan.rule(ranks, reports.trim)
        edges = [part.quantizer.edges for part in rule.contributions]
        statistics = fuse(rule, self._held(reports, edges), count)
        return [Decisions(reports.first, statistics, plan, ranks, rule, reports.cells)]

    def _held(self, reports: Reports, edges: Sequence[Floats]) -> Sequence[Cells]:
        hold = reports.plan.hold
        if hold == 1:
            return reports.cells
        result = []
        for rank, cells, now in zip(reports.reporters, reports.cells, edges, strict=True):
            before = np.zeros(hold - 1, np.uint8)
            if (recent := self._recent.get(rank)) and reports.first - recent.stop < hold - 1:
                # Under other edges, an old cell counts as the highest that it is sure to be in.
                sure = np.append(0, np.searchsorted(now, recent.edges, "right")).astype(np.uint8)
                kept = recent.cells[reports.first - recent.stop :]
                before[: len(kept)] = kept if np.array_equal(now, recent.edges) else sure[kept]
            cells = np.concatenate((before, cells))
            self._recent[rank] = _Recent(reports.stop, cells[1 - hold :].copy(), now)
            result.append(held(cells, hold)[hold - 1 :])
        return result

    def _measured(self, reports: Reports) -> list[Decisions]:
        """Frequencies are counted all along, and taken up at fixed window numbers."""
        plan, ranks = reports.plan, reports.reporters
        counts = [self._frequencies(plan, rank) for rank in ranks]
        cells = np.stack(self._held(reports, [np.array(plan.senders[r].edges) for r in ranks]))
        statistics, starts, at = np.empty(cells.shape[1]), dict[Rule, int](), 0
        while at < len(statistics):
            rule = self._rule(plan, ranks, counts, reports.first + at)
            part = slice(at, min(self._recount_at - reports.first, len(statistics)))
            statistics[part] = fuse(rule, cells[:, part], part.stop - at)
            if len(ranks) > 1:
                noise = _is_noise(rule, cells[:, part])
                for frequencies, row, counted in zip(counts, cells[:, part], noise, strict=True):
                    frequencies.count(row, counted)
            elif (tails := plan.ranked_tails(ranks[0])) is not None:
                # Alone, a sensor's bits cannot be told from the signal that it hears.
                counts[0].assume(tails, part.stop - at)
            starts.setdefault(rule, at)
            at = part.stop
        return [
            Decisions(
                reports.first + a,
                statistics[a:b],
                plan,
                ranks,
                rule,
                tuple(c[a:b] for c in reports.cells),
            )
            for rule, (a, b) in zip(starts, pairwise([*starts.values(), at]), strict=True)
        ]

    def _frequencies(self, plan: Plan, rank: int) -> Frequencies:
        source = plan.members[rank].edges, plan.members[rank].measured
        if rank not in self._counts or self._counts[rank][0] != source:
            self._counts[rank] = source, plan.frequencies(rank)
        return self._counts[rank][1]

    def _rule(
        self, plan: Plan, ranks: Ranks, counts: Sequence[Frequencies], window: int
    ) -> FieldRule:
        if window >= self._recount_at:
            if [rank for rank, (_, each) in self._counts.items() if each.settle()]:
                self._latest = None
            fewest = min(each.windows for each in counts)
            # About every hundredth of what is known: sooner would change nothing.
            step = 2 ** min(max(fewest.bit_length() - 7, 4), 10)
            self._recount_at = (window // step + 1) * step
        if self._latest is None or self._latest[:2] != (plan, ranks):
            self._latest = plan, ranks, plan.rule_from(ranks, counts)
        return self._latest[2]


def _is_noise(rule: FieldRule, cells: Cells) -> NDArray[np.bool_]:
    """For each sensor, the windows in which the others do not suggest an event.

    Counting only those keeps a long event from being learnt as noise. The choice does not look at
    the sensor's own cell, so for independent noise it biases nothing.
    """
    terms = [part.term.values for part in rule.contributions]
    scores = np.stack([values.take(row) for values, row in zip(terms, cells, strict=True)])
    # A sensor that has lately been firing most of the time is no witness.
    firing = firing_cells(rule)
    rates = [part.term.masses[0, -1] for part in rule.contributions]
    fired = (cells >= np.array(firing)[:, None]) & (np.array(rates) < _RESTLESS)[:, None]
    with_top = scores.sum(axis=0) - scores + np.array([values[-1] for values in terms])[:, None]
    suspect = min(rule.law.point(rule.law.lowest_safe(_SUSPECT)).threshold, rule.point.threshold)
    return np.asarray((with_top <= suspect) | (fired.sum(axis=0) == fired))
