"""When to wait for a node that is away, and when to let windows go undecided.

Windows that nobody can report go undecided at once. If a node that is away may hold them, the
fusion center waits for it: until its patience ends, or until a live network has later windows that
are overdue. A run that goes on in either way is not complete.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from sensemble.fusion.config import FusionConfig
from sensemble.fusion.membership import Member
from sensemble.fusion.rest import gap_at
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import NEVER, Status


def lacks_until(member: Member, window: int) -> int:
    """The first window from this one on that the node may be able to report."""
    status, announced = member.status, member.announcement
    if window >= member.end or (announced and not (announced.law and announced.gain)):
        return NEVER
    if status is None:
        return window
    start, stop = gap_at(status, window) or (NEVER, NEVER)
    if member.live and (status.present is not None or not member.present):
        stop = min(stop, status.present or 0)  # the rest of that gap was a guess
    return max(stop if start <= window else window, status.oldest, window)


def _first_held(status: Status) -> int:
    window = 0
    for start, stop in status.gaps:
        window = max(window, stop) if start <= window else window
    return window


class _Doubt(NamedTuple):
    """Undecided windows that a node may have held: so many, all before `stop`."""

    windows: int = 0
    stop: int = 0

    def held_by(self, member: Member) -> int | None:
        """None until a live node has read that far, for its pipe may hold a backlog."""
        status = member.status
        if status is None:
            return None
        if not member.live:
            return self.windows
        first = _first_held(status)
        if first == NEVER or status.end != NEVER or (status.present or 0) >= self.stop:
            return min(self.windows, max(self.stop - first, 0))
        return None


class Waiting:
    def __init__(self, members: Mapping[int, Member], missed: int) -> None:
        self._members = members
        self._awaited: list[int] = []  # at the latest window that had to wait
        self._since = math.inf
        self._mentioned = False
        self._window = self._counted = -1
        self._given_up: set[int] = set()
        self._missed = missed
        self._doubts: dict[int, _Doubt] = {}
        self._holders: set[int] = set()  # of the windows that are known to be missed

    @property
    def missed(self) -> int:
        """Windows that went undecided although a node may have held them."""
        return self._missed + max((doubt.windows for doubt in self._doubts.values()), default=0)

    @property
    def blamed(self) -> set[int]:
        return self._holders | self._doubts.keys()

    def give_up_on(self, ranks: Iterable[int]) -> None:
        self._given_up.update(ranks)

    def hear(self, rank: int, back: bool) -> None:
        """Take note of a node's new status. One that is back is worth the whole wait again."""
        member = self._members[rank]
        if back:
            self._given_up.discard(rank)
            self._window = -1 if rank in self._awaited else self._window
        if rank in self._doubts and (held := self._doubts[rank].held_by(member)) is not None:
            del self._doubts[rank]
            self._missed += held
            if held:
                self._holders.add(rank)

    def waits(self, window: int, ranks: list[int], patience: float | None, now: float) -> bool:
        """Whether to go on waiting for these nodes at this window."""
        if window != self._window:
            self._window, self._since, self._mentioned = window, now, False
        self._awaited = ranks
        if patience is not None and now >= self._since + patience:
            self.give_up_on(ranks)
        return not self._given_up.issuperset(ranks)

    def is_waiting_at(self, window: int) -> bool:
        return window == self._window

    def mention(self, config: FusionConfig, now: float) -> list[Note]:
        """One warning for each wait that lasts."""
        if self._mentioned or not self._awaited or now < self._since + config.settings.timeout:
            return []
        self._mentioned = True
        away = [r for r in self._awaited if r in self._members and not self._members[r].present]
        endless = config.patience is None or config.settings.lasting
        text = (
            f"waiting for {config.named(away or self._awaited)}"
            + ("" if endless else f", for up to {config.patience:g} s")
            + f": no other node can report window {self._window:,}"
        )
        return [Note(text, warning=True)]

    def holders(self, windows: range, excused: Collection[int]) -> tuple[list[int], int]:
        """Who may hold the first of these windows, and where somebody else may begin to."""
        untils = {
            rank: lacks_until(member, windows.start)
            for rank, member in self._members.items()
            if rank not in excused
        }
        later = (until for until in untils.values() if until > windows.start)
        ranks = [rank for rank, until in untils.items() if until == windows.start]
        return ranks, min(windows.stop, min(later, default=NEVER))

    def pass_over(self, windows: range, ranks: list[int]) -> None:
        fresh = windows.stop - max(windows.start, self._counted)
        if fresh > 0:
            self._counted = windows.stop
            for rank in ranks:
                before = self._doubts.get(rank, _Doubt()).windows
                self._doubts[rank] = _Doubt(before + fresh, windows.stop)
