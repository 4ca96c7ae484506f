"""Tells a sensor that has gone loud from a signal that lasts, by asking the other sensors.

A sensor that reports its highest cells nearly always is a suspect. If other reporters are above
their noise too, that is a signal. If they are not, the suspect is loud. If there are no others, it
rests for a moment so that a sleeper can listen in its place. With no sleeper, nobody can tell.

A smaller rise in noise makes a sensor flicker: it raises brief alarms, again and again, in which no
other reporter fires. That is loud too, unless the others flicker as well, as in a weak signal.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sensemble.decision.quantizer import Cells
from sensemble.decision.rule import Contribution
from sensemble.fusion.judge import Decisions
from sensemble.fusion.rest import can_rest
from sensemble.protocol.messages import Announcement, MeasuredLaw

# A suspect's score rises by 1 with each high cell and falls by this with any other, so it needs
# more than four high cells in five.
_FALL = 4
# The score that makes a suspect. Noise that is high half the time reaches 40 once in 10^11.
_SUSPECT_SECONDS, _FEWEST_WINDOWS = 12.0, 40
# A cell is high if it is the top one, or if noise reaches it no more often than this.
_HIGH = 0.05
# A sensor hears a lasting signal if its cells pass its noise's median in this share of the windows
# in which noise would not. Short events, however strong, do not add up to that.
_HEARS = 0.4
# With more witnesses than this, it takes two to vouch for a suspect: one may be at fault itself.
_FEW_WITNESSES = 4
# Within one long event, trials are this many of their lengths apart.
_TRIALS_APART = 10
# Noise seldom fires in more windows on end than this. A longer run is an event, even at one sensor.
_BRIEF = 2
# Brief runs are counted over this many spans, and the lone ones must be spread over at least one.
_FLICKER_SPANS = 2.5
# It takes this many lone ones, beyond this multiple of the false alarms that the target allows.
_FLICKERS, _FALSE_ALARM_MARGIN = 6, 5


class _Noise(NamedTuple):
    high: int  # the lowest high cell
    raised: int  # the lowest cell past the median
    share: float  # of noise that is raised


def calibration_of(announced: Announcement) -> object:
    """A value that changes whenever the node has learnt its noise anew."""
    return announced.incarnation, announced.law, announced.fit


@lru_cache(maxsize=1_024)
def _noise(part: Contribution, measured: MeasuredLaw | None, hold: int) -> _Noise:
    # The rule's own masses are those of held cells, and measured ones follow what is reported.
    below = np.cumsum(part.term.masses[0][:-1]) ** (1 / hold)
    tails = np.array(measured.tails) if measured else 1 - below
    raised = 1 + int(np.count_nonzero(tails > 0.5))
    if raised > len(tails):  # even its top cell means nothing
        return _Noise(raised, raised, 0.0)
    high = min(1 + int(np.count_nonzero(tails > _HIGH)), len(tails))
    return _Noise(high, raised, float(tails[raised - 1]))


class _Run(NamedTuple):
    """Consecutive alarms in which a sensor's cell was high."""

    first: int
    stop: int
    lone: bool  # whether there were other reporters, and none of theirs was


@dataclass
class _Record:
    calibration: object
    score: int = 0
    level: float = 0.0  # how often its recent cells were raised: 0 is as noise, and 1 always
    windows: int = 0
    stop: int = 0  # of its latest report
    next_trial_at: float = -math.inf
    runs: deque[_Run] = field(default_factory=deque)

    def add(self, cells: Cells, noise: _Noise, stop: int, span: int) -> None:
        walk = np.cumsum(np.where(cells >= noise.high, 1, -_FALL))
        self.score = min(int(walk[-1]) + max(self.score, -int(walk.min())), span)
        if not self.score:
            self.next_trial_at = -math.inf
        self.windows, self.stop = self.windows + len(cells), stop
        recent = cells[-span:]
        weight = min(len(recent) / min(self.windows, span / 2), 1.0)
        share = int(np.count_nonzero(recent >= noise.raised)) / len(recent)
        self.level += weight * ((share - noise.share) / (1 - noise.share) - self.level)

    def add_alarms(self, fired: NDArray[np.bool_], lone: NDArray[np.bool_], since: int) -> None:
        """Take in the alarms of the windows just added, and forget runs that ended by `since`."""
        first, runs = self.stop - len(fired), self.runs
        for at in np.flatnonzero(fired).tolist():
            run = _Run(first + at, first + at + 1, bool(lone[at]))
            if runs and runs[-1].stop == run.first:
                start = runs.pop()
                run = _Run(start.first, run.stop, start.lone and run.lone)
            runs.append(run)
        while runs and runs[0].stop <= since:
            runs.popleft()

    def flickers(self, since: int) -> list[_Run]:
        """Its brief runs that are over."""
        return [r for r in self.runs if r.stop - r.first <= _BRIEF and since < r.stop < self.stop]


class Loudness:
    def __init__(self) -> None:
        self.loud: dict[int, object] = {}  # the calibration that each went loud with
        self.on_trial: dict[int, float] = {}  # when each trial ends at the latest
        self._records: dict[int, _Record] = {}

    def listen(self, decisions: Decisions, now: float) -> list[int]:
        """Take in the cells of these windows, and return the sensors that are newly found loud."""
        plan, records = decisions.plan, self._records
        span = max(round(_SUSPECT_SECONDS / plan.window_seconds), _FEWEST_WINDOWS)
        since, alarms, fired = decisions.stop - round(_FLICKER_SPANS * span), decisions.alarms, {}
        for rank, part, cells in zip(
            decisions.reporters, decisions.rule.contributions, decisions.cells, strict=True
        ):
            calibration, old = calibration_of(plan.members[rank]), records.get(rank)
            if not old or old.calibration != calibration or old.stop < decisions.first - span:
                records[rank] = _Record(calibration)
            noise = _noise(part, plan.members[rank].measured, plan.hold)
            records[rank].add(cells, noise, decisions.stop, span)
            fired[rank] = alarms & (cells >= noise.high)
        lone = (np.sum(list(fired.values()), axis=0) == 1) & (len(fired) > 1)
        for rank, windows in fired.items():
            records[rank].add_alarms(windows, lone, since)
        allowed = plan.settings.false_alarm * _FLICKER_SPANS * span
        fewest = _FLICKERS + int(_FALSE_ALARM_MARGIN * allowed)
        loud, may_try = [], plan.sleepers and can_rest(plan.settings)
        for rank in dict.fromkeys((*decisions.reporters, *self.on_trial)):
            if rank not in records:
                continue
            steady = records[rank].score >= span
            if not (steady or self._flickers_alone(rank, since, span, fewest)):
                continue
            if levels := self._witnesses(rank, decisions.stop, span):
                self.on_trial.pop(rank, None)
                if sum(level > _HEARS for level in levels) < 1 + (len(levels) > _FEW_WITNESSES):
                    loud.append(rank)
            elif steady and may_try and now >= records[rank].next_trial_at:
                seconds = plan.settings.timeout + span / 2 * plan.window_seconds
                self.on_trial[rank] = now + seconds
                records[rank].next_trial_at = now + _TRIALS_APART * seconds
        for rank in loud:
            self.loud[rank] = records.pop(rank).calibration
        return loud

    def _flickers_alone(self, suspect: int, since: int, span: int, fewest: int) -> bool:
        lone = [run.first for run in self._records[suspect].flickers(since) if run.lone]
        if len(lone) < fewest or lone[-1] - lone[0] < span:
            return False
        others = [each.flickers(since) for rank, each in self._records.items() if rank != suspect]
        # At the edge of hearing, a signal fires now one sensor, now another, and now several.
        elsewhere = sum(run.lone for runs in others for run in runs)
        return 2 * elsewhere < fewest and all(2 * len(runs) < len(lone) for runs in others)

    def _witnesses(self, suspect: int, window: int, span: int) -> list[float]:
        """The levels of the other sensors that have reported enough, and lately enough."""
        return [
            record.level
            for rank, record in self._records.items()
            if rank != suspect and record.windows >= span / 3 and record.stop >= window - span / 3
        ]

    def end_trials(self, now: float) -> None:
        """End those that are due by then."""
        self.on_trial = {rank: end for rank, end in self.on_trial.items() if end > now}

    def is_loud(self, rank: int, announced: Announcement | None) -> bool:
        """Whether this announcement is from before the node, found loud, learnt its noise anew."""
        if rank not in self.loud or announced is None:
            return False
        return self.loud[rank] == calibration_of(announced)
