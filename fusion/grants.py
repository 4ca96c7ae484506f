"""Which windows to grant next, and to whom.

Nodes declare their gaps ahead of time, so the trim for those who remain is chosen before they
report. A batch ends with a frame, unless a gap, a fade or the run's end cuts it, and a frame is
granted only once every node can see to its end. So a recording's decisions do not depend on timing,
and a fault in mid-frame finds nothing half sent. Without a code, each window is its own frame.
"""

from collections.abc import Mapping

from sensemble.fusion.ledger import Ledger
from sensemble.fusion.plan import Plan, Ranks
from sensemble.fusion.rest import gap_at
from sensemble.protocol.messages import MAX_GAPS, MAX_GRANT_WINDOWS, MAX_GRANTS, NEVER, Status
from sensemble.schemes.base import scheme_of
from sensemble.schemes.frames import Frames
from sensemble.settings import Settings

_BATCHES_AHEAD = 4
_SAMPLES_PER_BATCH = 2**21
_REPORTS_PER_BATCH = 2**22
# A shorter gap cuts only its own node's frame, because a short frame carries little.
_CUTTING_GAP = 16


def next_batch(
    plan: Plan, statuses: Mapping[int, Status], ledger: Ledger, limit: int, settings: Settings
) -> tuple[int, Ranks] | None:
    """Where the next batch stops, and who reports in it. `statuses` are the usable members'."""
    frames = scheme_of(settings).frames(settings)
    first, size = ledger.granted, max(_batch_size(plan, settings), frames.longest)
    if len(ledger.batches) >= MAX_GRANTS or first - ledger.decided >= _BATCHES_AHEAD * size:
        return None
    horizon = min(status.horizon for status in statuses.values())
    reporters: Ranks = ()
    # While nobody has samples there is nothing to do, however many windows and fades that lasts.
    stop = min(limit, horizon, *(_absent_until(status, first) for status in statuses.values()))
    if stop <= first:
        stop = min(limit, *(_listed_until(status, first, frames) for status in statuses.values()))
        if settings.fade_every:
            stop = min(stop, (plan.period + 1) * settings.fade_every)
        if (seen := min(horizon, first + size)) < stop:
            stop = frames.around(seen).start
        stop, reporters = _cut_at_gaps(range(first, stop), plan, statuses, frames)
    clocks = [status.present for status in statuses.values() if status.present is not None]
    if clocks and not reporters:
        stop = min(stop, max(clocks))  # with no report to wait for, wait for the time itself
    return (stop, reporters) if stop > first else None


def _cut_at_gaps(
    windows: range, plan: Plan, statuses: Mapping[int, Status], frames: Frames
) -> tuple[int, Ranks]:
    first, stop, reporters = windows.start, windows.stop, []
    for rank in (*plan.transmitters, *plan.resting):
        if rank not in statuses:
            continue
        gaps = ((max(start, first), end) for start, end in statuses[rank].gaps if end > first)
        cutting = (
            (start, end)
            for start, end in gaps
            if rank in plan.resting or end >= min(start + _CUTTING_GAP, frames.around(start).stop)
        )
        start, end = next(cutting, (stop, stop))
        stop = min(stop, start if start > first else end)
        reporters += [rank] * (start > first and rank not in plan.resting)
    return stop, tuple(reporters)


def _absent_until(status: Status, window: int) -> int:
    start, end = gap_at(status, window) or (window, window)
    return end if start <= window else window


def _listed_until(status: Status, first: int, frames: Frames) -> int:
    """A status lists only so many gaps, so a frame that has more is cut before they run out."""
    starts = [start for start, end in status.gaps if end > first]
    if len(starts) <= MAX_GAPS // 2:
        return NEVER
    crowded = starts[MAX_GAPS // 2]
    frame = frames.around(crowded)
    return crowded if first in frame else frame.start


def _batch_size(plan: Plan, settings: Settings) -> int:
    """A few milliseconds of a node's work, and a whole number of bytes."""
    windows = min(
        MAX_GRANT_WINDOWS,
        _SAMPLES_PER_BATCH // (settings.window_samples or 1),
        _REPORTS_PER_BATCH // max(len(plan.transmitters), 1),
    )
    return max(windows - windows % 8, 8)
