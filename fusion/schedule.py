"""Which windows are granted and decided next, when nodes come, go and fall behind."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from sensemble.fusion.config import Checkpoint, FusionConfig
from sensemble.fusion.grants import next_batch
from sensemble.fusion.health import Watch
from sensemble.fusion.judge import Reports
from sensemble.fusion.ledger import Batch, Ledger
from sensemble.fusion.membership import Member, beyond_budget
from sensemble.fusion.plan import Plan
from sensemble.fusion.rest import can_rest, gap_at, resting_at
from sensemble.fusion.waiting import Waiting, lacks_until
from sensemble.protocol.liveness import heartbeat_interval
from sensemble.protocol.messages import NEVER, Status

Statuses = Mapping[int, Status]

# A new allocation usually follows a change within moments. Grants wait this many timeouts for it,
# or the second if windows are overdue.
_PAUSE, _URGENT_PAUSE = 1 / 2, 1 / 8


class Schedule:
    """Reads the members and the watch, and keeps the ledger."""

    def __init__(
        self, members: Mapping[int, Member], watch: Watch, config: FusionConfig, start: Checkpoint
    ) -> None:
        self._members, self._watch, self._config = members, watch, config
        self.ledger = Ledger(start.decided)
        self.waiting = Waiting(members, start.missed)
        self._abandoned: list[int] = []  # nodes whose last windows the run has ended without
        self._rewound_to = -1
        self._retry_at = self._wake_at = -math.inf
        self.limit = NEVER  # one past the run's last window, as far as that is known
        self.find_limit()

    @property
    def has_ended(self) -> bool:
        return bool(self._abandoned) or self.ledger.decided >= self.limit

    def find_limit(self) -> None:
        """A node that is away counts, and one that was never heard may have any number."""
        windows, ends = self._config.windows, (member.end for member in self._members.values())
        end = NEVER if self._config.settings.lasting else max(ends, default=NEVER)
        self.limit = end if windows is None else min(windows, end)

    def deadline(self, now: float) -> float:
        return min((at for at in (self._retry_at, self._wake_at) if at > now), default=math.inf)

    def shortfall(self) -> str | None:
        """Why the run, which has ended, is not complete."""
        if self._abandoned:
            return (
                f"the run is incomplete: it ended after {self.ledger.decided:,} windows, and gave "
                f"up waiting for {self._config.named(self._abandoned)}, which may have more"
            )
        if missed := self.waiting.missed:
            who = self._config.named(self.waiting.blamed) if self.waiting.blamed else "a node"
            return (
                f"the run is incomplete: {missed:,} windows went undecided while it could not use "
                f"{who}, which may have held them"
            )
        return None

    def reconfigure(self, config: FusionConfig) -> None:
        self._config = config
        self.find_limit()
        if any(beyond_budget(batch.plan, config.settings) for batch in self.ledger.batches):
            self.ledger = Ledger(self.ledger.decided)

    def write_off_left_out(self, plan: Plan) -> None:
        for rank in self._watch.left_out(plan):
            self.ledger.write_off(rank)

    def statuses(self, plan: Plan) -> dict[int, Status]:
        """Of the plan's nodes that are here. One that is left out looks as if it had no samples."""
        left_out, statuses = self._watch.left_out(plan), {}
        if plan.settings is not self._config.settings:
            left_out |= beyond_budget(plan, self._config.settings)
        for rank, announced in plan.members.items():
            member = self._members.get(rank)
            if not (member and member.contact.up and (status := member.status)):
                continue
            if rank in left_out or (member.live and not announced.law):
                status = status._replace(
                    oldest=0, horizon=NEVER, gaps=((0, NEVER),), end=0, present=None
                )
            elif member.live and status.present is None and status.end != NEVER:
                status = status._replace(present=status.end)  # it ended before its first window
            if member.contact.incarnation == announced.incarnation:
                statuses[rank] = status
        return statuses

    def has_work(self, statuses: Statuses) -> bool:
        return self.ledger.granted < self._reach(statuses)

    def is_stranded(self, statuses: Statuses) -> bool:
        """Whether the nodes that are here have nothing more, although the run is not over."""
        return not self.ledger.batches and self._reach(statuses) <= self.ledger.decided < self.limit

    def strand(self, now: float) -> None:
        window = self.ledger.decided
        ranks = [rank for rank, member in self._members.items() if member.end > window]
        if not self.waiting.waits(window, ranks, self._config.patience, now):
            self._abandoned = [] if self._config.settings.lasting else ranks

    def is_paused(self, unsettled_since: float | None, now: float) -> bool:
        if unsettled_since is None or self.is_urgent(unsettled_since, now):
            return now < self._retry_at
        timeout = self._config.settings.timeout
        self._wake_at = unsettled_since + _URGENT_PAUSE * timeout
        return now < max(self._retry_at, unsettled_since + _PAUSE * timeout)

    def is_urgent(self, unsettled_since: float | None, now: float) -> bool:
        """Whether overdue windows have waited long enough for a plan that suits them."""
        return (
            unsettled_since is not None
            and self.ledger.granted < self._watch.overdue
            and now >= unsettled_since + _URGENT_PAUSE * self._config.settings.timeout
        )

    def resting(self, plan: Plan, statuses: Statuses) -> set[int] | None:
        """Who should rest in the next window; None if it is too early to say."""
        resting = resting_at(self.ledger.granted, plan, statuses, self._config.settings)
        unfit = self._watch.unfit(plan) & statuses.keys() & plan.senders.keys()
        return None if resting is None else resting | unfit

    def open(self, plan: Plan, statuses: Statuses, current: bool, now: float) -> Batch | None:
        """The next batch, if there is one. `current` says that no other plan is on its way."""
        ledger = self.ledger
        upcoming = next_batch(plan, statuses, ledger, self._reach(statuses), self._config.settings)
        if upcoming is None:
            return None
        stop, reporters = upcoming
        if not reporters:
            windows = range(ledger.granted, stop)
            stop = self._undecided_until(
                windows, plan, self._unwakeable(plan, statuses, current), now
            )
        return ledger.open(stop, plan, reporters) if stop > ledger.granted else None

    def take(self, now: float) -> Reports | None:
        """The next windows to decide. Those that were granted in vain are granted again."""
        granted = bool(self.ledger.batches and self.ledger.batches[0].accounts)
        reports = self.ledger.take(self.limit)
        if reports is None or reports.reporters:
            return reports
        plan, windows = reports.plan, range(reports.first, reports.stop)
        stop = self._undecided_until(windows, plan, plan.sleepers, now)
        if granted and can_rest(plan.settings):  # the gap was not foreseen, or did not cut a frame
            sleepers = (self._members[rank] for rank in plan.sleepers & self._members.keys())
            stop = min([stop, *(lacks_until(member, reports.first) for member in sleepers)])
        if stop == reports.stop:
            return reports
        self.ledger = Ledger(stop)
        if stop == self._rewound_to:  # a node that keeps refusing is not asked at full speed
            self._retry_at = now + heartbeat_interval(self._config.settings.timeout)
        self._rewound_to = stop
        return replace(reports, stop=stop) if stop > reports.first else None

    def _unwakeable(self, plan: Plan, statuses: Statuses, current: bool) -> Collection[int]:
        """The sleepers that cannot be woken, not even with the whole network's budget."""
        group = next(iter(plan.members.values())).agreement
        whole = len(statuses) == len(self._members) <= group.size
        hopeless = current and whole and not plan.transmitters
        return plan.sleepers if hopeless or not can_rest(plan.settings) else ()

    def _reach(self, statuses: Statuses) -> int:
        return min(self.limit, max((status.end for status in statuses.values()), default=0))

    def _known_until(self, window: int, left_out: Collection[int]) -> int:
        """Where a gap at this window becomes a guess: a live node stretches one past its clock."""
        known = NEVER
        for rank, member in self._members.items():
            if member.live and member.present and rank not in left_out and member.status:
                start, stop = gap_at(member.status, window) or (NEVER, NEVER)
                present = member.status.present
                # One that has yet to read a window is never called late, so it gets only as long.
                reached = self._watch.overdue if present is None else present
                if member.end == NEVER and start <= window and reached < stop < NEVER:
                    known = min(known, reached)
        return known

    def _undecided_until(
        self, windows: range, plan: Plan, excused: Collection[int], now: float
    ) -> int:
        """How many of these windows, which have no reporter, may go undecided."""
        first, left_out = windows.start, self._watch.left_out(plan)
        windows = range(first, min(windows.stop, self._known_until(first, left_out)))
        if not windows:
            return first
        holders, stop = self.waiting.holders(windows, {*excused, *self._watch.unfit(plan)})
        if not holders:
            return stop
        if first > self.ledger.decided:
            return first  # the wait begins when the earlier windows are done
        resumes = (
            lacks_until(member, first)
            for rank in {*plan.transmitters, *plan.resting} - left_out
            if (member := self._members.get(rank)) and member.present and member.live
        )
        if overdue := [window for window in resumes if first < window < self._watch.overdue]:
            stop = min(stop, *overdue)
        elif self.waiting.waits(first, holders, self._config.patience, now):
            return first
        self.waiting.pass_over(range(first, stop), holders)
        return stop
