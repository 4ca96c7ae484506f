"""Which windows to grant next, and to whom.

Nodes declare their gaps ahead of time, so the trim for those who remain is chosen before they
report. That also makes a recording's decisions independent of timing.
"""

from collections.abc import Mapping

from sensemble.fusion.ledger import Ledger
from sensemble.fusion.plan import Plan, Ranks
from sensemble.fusion.rest import gap_at
from sensemble.protocol.messages import MAX_GRANT_WINDOWS, MAX_GRANTS, Status
from sensemble.settings import Settings

_BATCHES_AHEAD = 4
_SAMPLES_PER_BATCH = 2**21
_REPORTS_PER_BATCH = 2**22


def next_batch(
    plan: Plan, statuses: Mapping[int, Status], ledger: Ledger, limit: int, settings: Settings
) -> tuple[int, Ranks] | None:
    """Where the next batch stops, and who reports in it. `statuses` are the usable members'."""
    first, size = ledger.granted, _batch_size(plan, settings)
    if len(ledger.batches) >= MAX_GRANTS or first - ledger.decided >= _BATCHES_AHEAD * size:
        return None
    stop = min(limit, first + size, *(status.horizon for status in statuses.values()))
    if settings.fade_every:
        stop = min(stop, (plan.period + 1) * settings.fade_every)
    if stop <= first:
        return None
    reporters = []
    for rank in (*plan.transmitters, *plan.resting):
        if rank in statuses:
            start, end = gap_at(statuses[rank], first) or (stop, stop)
            stop = min(stop, start if start > first else end)
            reporters += [rank] * (start > first and rank not in plan.resting)
    clocks = [status.present for status in statuses.values() if status.present is not None]
    if clocks and not reporters:
        stop = min(stop, max(clocks))  # with no report to wait for, wait for the time itself
    return (stop, tuple(reporters)) if stop > first else None


def _batch_size(plan: Plan, settings: Settings) -> int:
    """A few milliseconds of a node's work, and a whole number of bytes."""
    windows = min(
        MAX_GRANT_WINDOWS,
        _SAMPLES_PER_BATCH // (settings.window_samples or 1),
        _REPORTS_PER_BATCH // max(len(plan.transmitters), 1),
    )
    return max(windows - windows % 8, 8)
