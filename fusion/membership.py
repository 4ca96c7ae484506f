"""What the fusion center has heard from each node, and which announcements make a plan."""

import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from sensemble.channel import Channel
from sensemble.fusion.plan import Plan
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Contact
from sensemble.protocol.messages import NEVER, Announcement, Report, Status
from sensemble.schemes.base import scheme_of
from sensemble.settings import Settings

_NOTICES_KEPT = 64


@dataclass
class Member:
    contact: Contact
    status: Status | None = None
    announcement: Announcement | None = None
    announced_at: float = 0.0
    joined_at: float = 0.0  # when it announced a law after none
    resting: bool = False  # what it is being asked
    end: int = NEVER  # one past its last window; remembered while it is away
    ended: bool = False  # whether the end of its samples has been mentioned
    notices: int = 0  # shown so far, of this incarnation
    notice_texts: deque[str] = field(default_factory=lambda: deque(maxlen=_NOTICES_KEPT))
    dropped: int = 0  # windows that fell out of its backlog before they were decided
    reported: int = 0  # windows
    overflowed: int = 0  # of those, how many a full frame sent as a lower cell
    payload_bytes: int = 0

    @property
    def present(self) -> bool:
        return self.contact.up and self.status is not None and not self.status.leaving

    @property
    def live(self) -> bool:
        return self.status is not None and self.status.wall_time is not None

    def settled(self, period: int) -> Announcement | None:
        """Its announcement, if that is its latest word and is what was asked for."""
        latest = self.announcement
        if latest and self.status and self.status.allocation == latest.agreement.id:
            asked = (latest.agreement.id.epoch.period, latest.resting) == (period, self.resting)
            return latest if asked else None
        return None

    def take(self, announcement: Announcement, settings: Settings, now: float) -> None:
        if announcement.incarnation != self.contact.incarnation:
            raise Refused("stale")
        if self.announcement and announcement.agreement.id <= self.announcement.agreement.id:
            raise Refused("duplicate" if announcement == self.announcement else "stale")
        if not _coherent(announcement, settings):
            raise Refused("malformed")
        if not (self.announcement and self.announcement.law):
            self.joined_at = now
        self.announcement, self.announced_at = announcement, now

    def hear(self, status: Status) -> tuple[str, ...]:
        """Take in a heartbeat, and return the node's warnings that have not been shown yet."""
        if self.status and self.status.proof.incarnation != status.proof.incarnation:
            self.announcement, self.notices = None, 0
        self.status = status
        # A file is as long after a restart as before it, but a pipe may be fed again.
        if self.live or status.end != NEVER:
            self.end = status.end
        fresh = status.notices[max(self.notices - status.notices_before, 0) :]
        self.notices = min(max(self.notices, status.notices_before + len(status.notices)), NEVER)
        self.notice_texts += fresh
        return fresh

    def fail(self, text: str) -> list[str]:
        """A complaint that is repeated with every heartbeat is shown once."""
        if text in self.notice_texts:
            return []
        self.notice_texts.append(text)
        return [text]

    def count(self, report: Report) -> None:
        if report.payload is not None:
            self.payload_bytes += len(report.payload)
            self.reported += report.windows
            self.overflowed += report.overflowed

    def miss(self, first: int, stop: int, window_seconds: float, resting: bool) -> list[str]:
        """Note windows that were decided without it. Warn once they are clearly past its end."""
        status, announced = self.status, self.announcement
        if status and not resting:
            self.dropped += max(min(stop, status.oldest) - first, 0)
        if self.ended or not (announced and announced.law) or stop <= self.end + 2:
            return []
        self.ended = True
        return [f"its samples end at {self.end * window_seconds:.6g} s; the others go on"]


def _coherent(node: Announcement, settings: Settings) -> bool:
    channel, measured = Channel(node.gain, node.channel_noise, node.bit_error_rate), node.measured
    scales = (*(node.law or ()), node.channel_noise, node.window_seconds)
    return (
        node.bits == len(node.edges).bit_length()
        and all(low <= high for low, high in pairwise(node.edges))
        and (node.law is not None or not node.bits)
        and (measured is None or len(measured.tails) == len(measured.held_tails) == len(node.edges))
        and all(1e-150 < value < 1e150 for value in scales)
        and max(node.gain, node.power) < 1e50
        and scheme_of(settings).coherent(
            len(node.edges) + 1, node.code, node.power, channel, settings
        )
    )


def within_budget(power: float, settings: Settings) -> bool:
    return power <= settings.power_budget * (1 + 1e-9)


def beyond_budget(plan: Plan, settings: Settings) -> set[int]:
    """The transmitters that must keep quiet if the budget has fallen since the plan was made."""
    spent, quiet = 0.0, set()
    for power, rank in sorted((plan.members[rank].power, rank) for rank in plan.transmitters):
        spent += power
        if not within_budget(spent, settings):
            quiet.add(rank)
    return quiet


class Roster:
    """Reads the members, and says when their announcements make a plan."""

    def __init__(self, members: Mapping[int, Member]) -> None:
        self._members = members
        self._first_heard_at = self._incomplete_since = math.inf
        self.unsettled_since: float | None = None  # None while the latest proposal stands
        self._allocating_since: dict[int, float] = {}

    def duration(self, proposal: Mapping[int, Announcement]) -> float:
        """From the last node's start to the last node's end; before that, the rest were waiting."""
        ends = {rank: self._members[rank].announced_at for rank in proposal}
        return max(ends.values()) - max(end - proposal[rank].seconds for rank, end in ends.items())

    def proposal(
        self, period: int, starting: bool, settings: Settings, now: float
    ) -> dict[int, Announcement] | None:
        """The announcements to decide with, or None while the network is between allocations."""
        proposal, since = self._propose(period, starting, settings, now), self.unsettled_since
        self.unsettled_since = None if proposal else now if since is None else since
        return proposal

    def _propose(
        self, period: int, starting: bool, settings: Settings, now: float
    ) -> dict[int, Announcement] | None:
        settled, timeout = self._settled(period, settings, now), settings.timeout
        # Around a partition or an update, old and new groups can together spend too much.
        if not settled or not within_budget(math.fsum(a.power for a in settled.values()), settings):
            self._incomplete_since = math.inf
            return None
        heard = Counter(latest.agreement.id for latest in settled.values())
        if any(heard[latest.agreement.id] < latest.agreement.size for latest in settled.values()):
            # Some of a group are late, or just died, or can reach their neighbours but not here.
            self._incomplete_since = min(self._incomplete_since, now)
            ready_at = self._incomplete_since + timeout * (
                5 if starting and not settings.lasting else 1
            )
        else:
            self._incomplete_since = math.inf
            others_may_come = starting and len(settled) < len(self._members)
            ready_at = self._first_heard_at + timeout if others_may_come else now
        return self._with_one_window(settled, settings) if now >= ready_at else None

    def _settled(self, period: int, settings: Settings, now: float) -> dict[int, Announcement]:
        """Everyone's announcement, or nobody's while a node is still allocating."""
        present = {rank: m.settled(period) for rank, m in self._members.items() if m.present}
        if present:
            self._first_heard_at = min(self._first_heard_at, now)
        since = self._allocating_since
        since = self._allocating_since = {r: since.get(r, now) for r in present if not present[r]}
        patience = settings.timeout if settings.lasting else math.inf
        if any(now < moment + patience for moment in since.values()):
            return {}
        return {rank: latest for rank, latest in present.items() if latest}

    def _with_one_window(
        self, settled: dict[int, Announcement], settings: Settings
    ) -> dict[int, Announcement] | None:
        """A node that is still waiting for its samples can only guess how long a window is."""
        if known := next((latest for latest in settled.values() if latest.law), None):
            return {
                rank: latest if latest.law else latest._replace(window_seconds=known.window_seconds)
                for rank, latest in settled.items()
            }
        statuses = (self._members[rank].status for rank in settled)
        samples_may_come = any(s and s.horizon == s.end == NEVER and s.gaps for s in statuses)
        return None if settings.lasting or samples_may_come else settled
