"""What a node's status gives the fusion center's user to read."""

import math

from sensemble.fusion.membership import Member
from sensemble.protocol.messages import Status

# One late message looks like a slow clock, so it takes this many in a row.
_CLOCK_STRIKES = 4


def fresh_notices(member: Member, status: Status) -> list[str]:
    """The node's warnings that have not been shown yet."""
    fresh = status.notices[max(member.notices - status.notices_before, 0) :]
    member.notices = max(member.notices, status.notices_before + len(status.notices))
    return list(fresh)


def clock_notices(member: Member, status: Status, wall_time: float) -> list[str]:
    """A warning when a live node's clock has gone off, and then none until it does so again."""
    if status.wall_time is None:
        return []
    skew = status.wall_time - wall_time
    window = member.announcement.window_seconds if member.announcement else math.inf
    member.clock_strikes = member.clock_strikes + 1 if abs(skew) > max(window / 2, 0.1) else 0
    if member.clock_strikes != _CLOCK_STRIKES:
        return []
    return [
        f"its clock is {abs(skew):.2f} s {'ahead of' if skew > 0 else 'behind'} the fusion "
        "center's, so its windows may not line up with the others'; synchronise the clocks, "
        "for example with NTP"
    ]


def end_notices(member: Member, decided: int, window_seconds: float) -> list[str]:
    """A warning once the run has gone clearly past the end of a usable sensor's samples."""
    status, announced = member.status, member.announcement
    if member.ended or not (status and announced and announced.law) or decided <= status.end + 2:
        return []
    member.ended = True
    return [f"its samples end at {status.end * window_seconds:.6g} s; the others go on"]
