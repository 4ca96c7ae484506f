"""The windows that have been granted and not yet decided.

A batch fixes the epoch, the trim and the reporters of its windows before any report is made, so
no report is decoded with the wrong quantizer, and no window mixes two allocations' powers.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fusion.plan import Plan, Ranks
from protocol.bits import Cells, unpack_cells
from protocol.codec import Refused
from protocol.messages import Report
from sensemble.laws import Floats
from sensemble.rule import Rule


@dataclass(frozen=True, eq=False)
class Decisions:
    """Consecutive windows with the same reporters. With none, nothing was decided."""

    first: int
    statistics: Floats
    plan: Plan
    reporters: Ranks
    rule: Rule

    @property
    def stop(self) -> int:
        return self.first + len(self.statistics)

    @property
    def alarms(self) -> NDArray[np.bool_]:
        return self.statistics > self.rule.point.threshold


@dataclass
class Account:
    """One node's reports for one batch."""

    next: int  # the first window that it has not answered for
    serial: int = 0  # of its latest grant
    pieces: deque[tuple[int, int, Cells | None]] = field(default_factory=deque)

    def add(self, stop: int, cells: Cells | None) -> None:
        self.pieces.append((self.next, stop, cells))
        self.next = stop


@dataclass
class Batch:
    stop: int
    plan: Plan
    rule: Rule
    accounts: dict[int, Account]


class Ledger:
    def __init__(self, decided: int) -> None:
        self.decided = self.granted = decided
        self.batches: deque[Batch] = deque()

    def open(self, stop: int, plan: Plan, reporters: Ranks) -> Batch:
        accounts = {rank: Account(self.granted) for rank in reporters}
        self.batches.append(Batch(stop, plan, plan.rule(reporters), accounts))
        self.granted = stop
        return self.batches[-1]

    def owing(self, rank: int) -> list[tuple[Batch, Account]]:
        pairs = ((batch, batch.accounts.get(rank)) for batch in self.batches)
        return [
            (batch, account) for batch, account in pairs if account and account.next < batch.stop
        ]

    def enter(self, rank: int, report: Report) -> None:
        for batch in self.batches:
            account = batch.accounts.get(rank)
            if account and account.serial == report.grant:
                break
        else:
            raise Refused("stale")
        if report.first != account.next:
            raise Refused("duplicate" if report.first < account.next else "stale")
        if report.first + report.windows > batch.stop:
            raise Refused("malformed")
        cells = None
        if report.payload is not None:
            cells = unpack_cells(report.payload, batch.plan.members[rank].bits, report.windows)
        account.add(report.first + report.windows, cells)

    def write_off(self, rank: int) -> None:
        """Stop waiting for this node's reports."""
        for batch, account in self.owing(rank):
            account.add(batch.stop, None)

    def decide(self, limit: int) -> Decisions | None:
        """The next windows, before `limit`, for which everyone has answered."""
        if not self.batches or self.decided >= limit:
            return None
        batch, first = self.batches[0], self.decided
        if not all(account.pieces for account in batch.accounts.values()):
            return None
        stop = min([limit, batch.stop, *(a.pieces[0][1] for a in batch.accounts.values())])
        statistics, reporters = np.zeros(stop - first), []
        for (rank, account), part in zip(
            batch.accounts.items(), batch.rule.contributions, strict=True
        ):
            start, end, cells = account.pieces[0]
            if cells is not None:
                statistics += part.term.values.take(cells[first - start : stop - start])
                reporters.append(rank)
            if end == stop:
                account.pieces.popleft()
        self.decided = stop
        if stop == batch.stop:
            self.batches.popleft()
        rule = batch.rule
        if len(reporters) < len(batch.accounts):
            rule = batch.plan.rule(tuple(reporters), rule.trim)
        return Decisions(first, statistics, batch.plan, tuple(reporters), rule)
