"""From the cells that the nodes reported to a decision for each window."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.rule import Rule
from sensemble.fusion.plan import Plan, Ranks
from sensemble.laws import Floats
from sensemble.protocol.bits import Cells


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


class Judge:
    """Give it every window once, in order."""

    def decide(self, reports: Reports) -> list[Decisions]:
        plan, count = reports.plan, reports.stop - reports.first
        rule = plan.rule(reports.reporters, reports.trim)
        statistics = np.zeros(count) if reports.reporters else np.broadcast_to(0.0, count)
        for part, cells in zip(rule.contributions, reports.cells, strict=True):
            statistics += part.term.values.take(cells)
        return [Decisions(reports.first, statistics, plan, reports.reporters, rule, reports.cells)]
