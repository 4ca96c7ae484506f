"""Which nodes should bid for no power, so that a sleeping node can take their place.

A transmitter rests from the start of a long gap to its end, and in a short one if that would leave
a window undecided. For files the choice waits until every node has read far enough, so that it
does not depend on timing.
"""

from collections.abc import Mapping

from sensemble import registry
from sensemble.fusion.plan import Plan
from sensemble.protocol.messages import Status
from sensemble.settings import Settings

_LONG_GAP = 16


def gap_at(status: Status, window: int) -> tuple[int, int] | None:
    """The gap that holds this window, or else the next one."""
    return next((gap for gap in status.gaps if gap[1] > window), None)


def can_rest(settings: Settings) -> bool:
    """Whether one node's rest gives the others more power."""
    return not registry.find("solver", settings.solver).equal_shares


def resting_at(
    window: int, plan: Plan, statuses: Mapping[int, Status], settings: Settings
) -> set[int] | None:
    """Who should rest in this window; None if it is too early to say."""
    if any(status.horizon <= window for status in statuses.values()):
        return None
    absent = {
        rank: gap[1]
        for rank, status in statuses.items()
        if (gap := gap_at(status, window)) and gap[0] <= window and window >= status.oldest
    }
    resting = absent.keys() & plan.resting
    leaving = absent.keys() & plan.transmitters
    sleepers = statuses.keys() & plan.sleepers
    if not (leaving and sleepers and can_rest(settings)):
        return resting
    if leaving == statuses.keys() & plan.transmitters and sleepers - absent.keys():
        return resting | leaving
    # A node reads only a backlog ahead, and its horizon is rounded down to whole bytes.
    later = window + min(_LONG_GAP, settings.backlog - 7)
    if any(s.wall_time is None and s.horizon < later for s in statuses.values()):
        return None
    if all(statuses[rank].end < later for rank in sleepers):
        return resting
    # A live node cannot look ahead; it stretches a gap to its horizon once that has lasted.
    return resting | {
        rank for rank in leaving if absent[rank] >= min(later, statuses[rank].horizon)
    }
