"""What the fusion center has heard from each node, and which announcements make an epoch."""

import math
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from sensemble.channel import whole_bits
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Contact
from sensemble.protocol.messages import Announcement, Status
from sensemble.settings import Settings

_NOTICES_KEPT = 64
# One late message looks like a slow clock, so it takes this many in a row.
_CLOCK_STRIKES = 4


@dataclass
class Member:
    contact: Contact
    status: Status | None = None
    announcement: Announcement | None = None
    announced_at: float = 0.0
    resting: bool = False  # what it is being asked
    ended: bool = False  # whether the end of its samples has been mentioned
    notices: int = 0  # shown so far, of this incarnation
    notice_texts: deque[str] = field(default_factory=lambda: deque(maxlen=_NOTICES_KEPT))
    clock_strikes: int = 0  # statuses in a row whose clock was off
    dropped: int = 0  # windows that fell out of its backlog before they were decided
    payload_bytes: int = 0

    @property
    def present(self) -> bool:
        return self.contact.up and self.status is not None and not self.status.leaving

    def settled(self, period: int) -> Announcement | None:
        """Its announcement, if that is its latest word and is what was asked for."""
        latest = self.announcement
        if latest and self.status and self.status.allocation == latest.agreement.id:
            asked = (latest.agreement.id.epoch.period, latest.resting) == (period, self.resting)
            return latest if asked else None
        return None

    def take(self, announcement: Announcement, now: float) -> None:
        if announcement.incarnation != self.contact.incarnation:
            raise Refused("stale")
        if self.announcement and announcement.agreement.id <= self.announcement.agreement.id:
            raise Refused("duplicate" if announcement == self.announcement else "stale")
        if not _coherent(announcement):
            raise Refused("malformed")
        self.announcement, self.announced_at = announcement, now

    def hear(self, status: Status, wall_time: float) -> list[str]:
        """Take in a heartbeat, and return the warnings that it gives rise to."""
        if self.status and self.status.pulse.incarnation != status.pulse.incarnation:
            self.announcement, self.notices = None, 0
        self.status = status
        fresh = status.notices[max(self.notices - status.notices_before, 0) :]
        self.notices = max(self.notices, status.notices_before + len(status.notices))
        self.notice_texts += fresh
        if status.wall_time is None:
            return list(fresh)
        return [*fresh, *self._check_clock(status.wall_time - wall_time)]

    def miss(self, first: int, stop: int, window_seconds: float, resting: bool) -> list[str]:
        """Note windows that were decided without it. Warn once they are clearly past its end."""
        status, announced = self.status, self.announcement
        if status and not resting:
            self.dropped += max(min(stop, status.oldest) - first, 0)
        if self.ended or not (status and announced and announced.law) or stop <= status.end + 2:
            return []
        self.ended = True
        return [f"its samples end at {status.end * window_seconds:.6g} s; the others go on"]

    def _check_clock(self, skew: float) -> list[str]:
        window = self.announcement.window_seconds if self.announcement else math.inf
        self.clock_strikes = self.clock_strikes + 1 if abs(skew) > max(window / 2, 0.1) else 0
        if self.clock_strikes != _CLOCK_STRIKES:
            return []
        return [
            f"its clock is {abs(skew):.2f} s {'ahead of' if skew > 0 else 'behind'} the fusion "
            "center's, so its windows may not line up with the others'; synchronise the clocks, "
            "for example with NTP"
        ]


def _coherent(node: Announcement) -> bool:
    return (
        len(node.edges) == 2**node.bits - 1
        and all(low <= high for low, high in pairwise(node.edges))
        and (node.law is not None or not node.bits)
        and all(1e-150 < value < 1e150 for value in (*(node.law or ()), node.channel_noise))
        and max(node.gain, node.power) < 1e50
        and node.bits <= whole_bits(node.power, node.gain, node.channel_noise)
    )


class Roster:
    def __init__(self, contacts: Mapping[int, Contact], settings: Settings) -> None:
        self.members = {rank: Member(contact) for rank, contact in contacts.items()}
        self._settings = settings
        self._first_heard_at = math.inf
        self._incomplete_since = math.inf

    def duration(self, proposal: Mapping[int, Announcement]) -> float:
        """From the last node's start to the last node's end; before that, the rest were waiting."""
        ends = {rank: self.members[rank].announced_at for rank in proposal}
        return max(ends.values()) - max(end - proposal[rank].seconds for rank, end in ends.items())

    def proposal(self, period: int, starting: bool, now: float) -> dict[int, Announcement] | None:
        """The announcements to decide with, or None while the network is between allocations."""
        present = {rank: m.settled(period) for rank, m in self.members.items() if m.present}
        settled = {rank: latest for rank, latest in present.items() if latest}
        if present:
            self._first_heard_at = min(self._first_heard_at, now)
        # Around a partition, old and new groups can overlap, and together spend too much.
        power = math.fsum(latest.power for latest in settled.values())
        if not settled or settled != present or power > self._settings.power_budget * (1 + 1e-9):
            self._incomplete_since = math.inf
            return None

        timeout = self._settings.timeout
        heard = Counter(latest.agreement.id for latest in settled.values())
        if any(heard[latest.agreement.id] < latest.agreement.size for latest in settled.values()):
            # Some of a group are late, or just died, or can reach their neighbours but not here.
            self._incomplete_since = min(self._incomplete_since, now)
            return settled if now >= self._incomplete_since + timeout * (1 + 4 * starting) else None
        self._incomplete_since = math.inf
        others_may_come = starting and len(settled) < len(self.members)
        return None if others_may_come and now < self._first_heard_at + timeout else settled
