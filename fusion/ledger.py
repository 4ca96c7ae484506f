"""The windows that have been granted and not yet decided.

A batch fixes the epoch, the trim and the reporters of its windows before any report is made, so
no report is decoded with the wrong quantizer, and no window mixes two allocations' powers.
"""

from collections import deque
from dataclasses import dataclass, field

from sensemble.decision.quantizer import Cells
from sensemble.fusion.judge import Reports
from sensemble.fusion.plan import Plan, Ranks
from sensemble.protocol.codec import Refused
from sensemble.protocol.messages import Report
from sensemble.schemes.base import scheme_of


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
    trim: float
    accounts: dict[int, Account]


class Ledger:
    def __init__(self, decided: int) -> None:
        self.decided = self.granted = decided
        self.batches: deque[Batch] = deque()

    def open(self, stop: int, plan: Plan, reporters: Ranks) -> Batch:
        accounts = {rank: Account(self.granted) for rank in reporters}
        self.batches.append(Batch(stop, plan, plan.rule(reporters).trim, accounts))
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
        windows, cells = range(report.first, report.first + report.windows), None
        if windows.stop > batch.stop or report.overflowed > report.windows:
            raise Refused("malformed")
        if report.payload is not None:
            settings, sender = batch.plan.settings, batch.plan.senders[rank]
            cells = scheme_of(settings).decode(report.payload, windows, sender, settings)
            if cells is None:
                raise Refused("malformed")
        account.add(windows.stop, cells)

    def write_off(self, rank: int) -> None:
        """Stop waiting for this node's reports."""
        for batch, account in self.owing(rank):
            account.add(batch.stop, None)

    def take(self, limit: int) -> Reports | None:
        """The next windows, before `limit`, for which everyone has answered."""
        if not self.batches or self.decided >= limit:
            return None
        batch, first = self.batches[0], self.decided
        if not all(account.pieces for account in batch.accounts.values()):
            return None
        stop = min([limit, batch.stop, *(a.pieces[0][1] for a in batch.accounts.values())])
        reported = {}
        for rank, account in batch.accounts.items():
            start, end, cells = account.pieces[0]
            if cells is not None:
                reported[rank] = cells[first - start : stop - start]
            if end == stop:
                account.pieces.popleft()
        self.decided = stop
        if stop == batch.stop:
            self.batches.popleft()
        return Reports(first, stop, batch.plan, batch.trim, tuple(reported), (*reported.values(),))
