"""Takes what the state machine produces: stores it, finds the events, and publishes the news."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import RunError
from sensemble.fusion.config import Checkpoint, FusionConfig
from sensemble.fusion.diagnosis import live_warnings
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.plan import Plan
from sensemble.fusion.storage import files
from sensemble.fusion.storage.checkpoint import RecorderState
from sensemble.fusion.storage.clock import RunClock
from sensemble.fusion.storage.event_book import EventBook
from sensemble.fusion.storage.log import LONGEST_LISTED_GAP, Rows
from sensemble.fusion.storage.monitor import Monitor
from sensemble.fusion.storage.updates import Collected, Decided, Update
from sensemble.fusion.summary import is_live, summarize
from sensemble.protocol.machine import Note, Output
from sensemble.results import Event, Summary
from sensemble.simulation import signal_present

if TYPE_CHECKING:
    from sensemble.fusion.storage.folder import OutputFolder

# A step comes at least once a second, and must not just miss its turn.
_STATUS_SECONDS = 0.9
_REVIEW_SECONDS = 30.0
_MOST_UNSAVED_WINDOWS = 500_000


@dataclass(frozen=True)
class Run:
    """What the recorder must be told by whoever starts the fusion center."""

    scenario: str = ""
    seed: int | None = None  # of the simulated truth, by which the decisions are scored
    collect: bool = False  # publish every row and event, for a `Collector`
    watch: bool = False  # publish a `Snapshot` each second, for the live page
    stopping: Callable[[], object] = lambda: False  # asked while old rows are read back


class Recorder:
    """With a folder that already holds decisions, it carries on from there."""

    def __init__(
        self,
        config: FusionConfig,
        folder: Path | None,
        publish: Callable[[Update], None],
        list_events: bool,
        run: Run = Run(),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._settings, self._publish, self._run, self._now = config.settings, publish, run, clock
        self._folder = None
        if folder:
            from sensemble.fusion.storage.folder import OutputFolder  # only now, to start sooner

            self._folder = OutputFolder(folder, config.settings, run.seed is None, clock())
        self._state = state = self._folder.state if self._folder else RecorderState()
        self._totals = state.totals
        self._events = EventBook(
            config.settings, state, self._folder, publish, list_events, run.collect
        )
        self._finds_events = bool(folder) or list_events or run.collect or run.watch
        self._events.names = config.names
        self._monitor = Monitor(clock(), run.watch)
        self._plan: Plan | None = None
        self._latest_full: Decisions | None = None  # with every transmitter's reports
        self._saved = 0  # windows that the checkpoint accounts for
        self._status_at = clock()
        self._review_at, self._reviewed = clock() + _REVIEW_SECONDS, ""
        if self._folder:
            self._resume(self._folder)
        origin = self._events.clock.origin
        self.progress = Checkpoint(self._totals.windows, state.epoch, origin, state.missed)

    def store(self, output: Output[Decisions], machine: FusionMachine) -> None:
        self._events.names, urgent = machine.config.names, False
        for note in output.notes:
            if note.warning:
                self._totals.warnings.add(note)
                urgent = True
            self._publish(note)
        if machine.plan and (
            machine.plan is not self._plan or machine.origin != self._events.clock.origin
        ):
            self._follow(machine.plan, machine)
        if machine.missed != self._state.missed:
            self._state.missed = machine.missed
            self._save()
        for decisions in output.store:
            urgent |= self._record(decisions)
        if self._latest_full and self._now() >= self._review_at and is_live(machine):
            self._review(self._latest_full)
        if self._now() >= self._status_at:
            self._report_status(machine, ended=False)
        elif urgent or self._totals.windows > self._saved + _MOST_UNSAVED_WINDOWS:
            self._save()

    def finish(self, machine: FusionMachine) -> Summary:
        """Close the files and return the summary."""
        try:
            self._write(self._totals.gap.release())
            self._save()  # with the last event still open, for a restart to carry on
            self._events.close()
            if self._folder:
                self._folder.write_so_far(None, self._now(), self._now)
            self._report_status(machine, ended=True)
        finally:
            self.close()
        if machine.failure or machine.plan is None:
            raise RunError(machine.failure or "the run was stopped before the nodes had allocated")
        summary = self._summary(machine, machine.plan, self._events.listed)
        for text in summary.warnings[len(self._totals.warnings.texts()) :]:
            self._publish(Note(text, warning=True))
        return summary

    def close(self) -> None:
        if self._folder:
            self._folder.close()

    def _review(self, decisions: Decisions) -> None:
        """Warn once of each way in which a live network's rule falls short."""
        self._review_at = self._now() + _REVIEW_SECONDS
        text = next(iter(live_warnings(decisions.plan, decisions.rule)), "")
        kind, self._reviewed = self._reviewed, re.sub(r"\d[\d.e+-]*", "", text)
        if text and kind != self._reviewed:
            self._publish(Note(text, warning=True))

    def _follow(self, plan: Plan, machine: FusionMachine) -> None:
        clock = RunClock(plan.window_seconds, machine.origin)
        if self._plan is None or clock.origin != self._events.clock.origin:
            self._events.clock = clock
            if self._folder:
                self._folder.set_clock(clock)
        if self._plan is None:
            self._status_at = self._now()
        if self._plan is None or (self._plan is not plan and self._plan.period == plan.period):
            rounds = max(member.agreement.rounds for member in plan.members.values())
            text = (
                f"epoch {plan.epoch}: {len(plan.members)} of {len(machine.members)} nodes agreed "
                f"in {rounds} rounds; {len(plan.transmitters)} transmit"
            )
            self._publish(Note(text))
        self._plan = plan

    def _record(self, decisions: Decisions) -> bool:
        """Return whether they hold something that their rows could not tell after a crash."""
        if self._folder or self._run.collect:
            self._write(self._totals.gap.rows(decisions))
        self._state.epoch, alarms = decisions.plan.epoch, self._totals.alarms
        self._monitor.add(decisions, self._now())
        self._totals.explain(decisions, self._monitor.blind)
        if decisions.reporters == decisions.plan.transmitters:
            self._latest_full = decisions
        self._count(
            decisions.first, decisions.stop, decisions.alarms if decisions.reporters else None
        )
        if self._folder and self._folder.strips:
            self._folder.strips.add(decisions)
        if self._finds_events:
            self._events.add(decisions)
        return not decisions.reporters or self._totals.alarms > alarms

    def _write(self, due: list[Rows]) -> None:
        for rows in due:
            if self._folder:
                self._folder.add(rows)
            if self._run.collect:
                self._publish(Collected([rows], []))

    def _count(self, first: int, stop: int, alarms: NDArray[np.bool_] | None) -> None:
        """`alarms` is None for undecided windows, of which there may be years."""
        totals, seed = self._totals, self._run.seed
        totals.windows = stop
        if alarms is None:
            totals.undecided += stop - first
            unscored = seed is None and stop - first > LONGEST_LISTED_GAP
            alarms = np.zeros(0 if unscored else stop - first, bool)
        totals.alarms += int(np.count_nonzero(alarms))
        if seed is not None:
            share = self._settings.signal_share
            totals.tally.add(alarms, signal_present(seed, first, len(alarms), share))
        self._publish(Decided(first, alarms, stop))

    def _summary(self, machine: FusionMachine, plan: Plan, events: list[Event] | None) -> Summary:
        full = self._latest_full
        rule = full.rule if full and full.plan is plan else plan.rule(plan.transmitters)
        summary = summarize(machine, plan, rule, self._totals, events)
        return replace(summary, scenario=self._run.scenario, seed=self._run.seed)

    def _report_status(self, machine: FusionMachine, ended: bool) -> None:
        now = self._now()
        self._status_at = now + _STATUS_SECONDS
        if not (self._folder or self._run.watch):
            return
        status = self._monitor.status(machine, self._totals, now, ended)
        if self._run.watch:
            snapshot = self._monitor.snapshot(machine, status, self._state, self._events.ongoing)
            self._publish(
                replace(snapshot, scenario=self._run.scenario, simulated=self._run.seed is not None)
            )
        if self._folder:
            if not ended:
                self._keep_up(self._folder, machine, now)
            files.replace_file(self._folder.path / files.STATUS_FILE, status.to_json(1) + "\n")

    def _keep_up(self, folder: "OutputFolder", machine: FusionMachine, now: float) -> None:
        if is_live(machine):  # there a gap's length is not known until it is over
            self._write(self._totals.gap.release())
        self._save()
        if machine.plan and now >= folder.summary_due:
            folder.write_so_far(self._summary(machine, machine.plan, None), now, self._now)

    def _save(self) -> None:
        if self._folder:
            self._state.open_event, self._saved = self._events.finder.saved(), self._totals.windows
            self._folder.save(self._now())

    def _resume(self, folder: "OutputFolder") -> None:
        for rows in folder.unaccounted():
            if self._run.stopping():
                self.close()
                raise RunError("the run was stopped while its earlier rows were being read")
            jumps = (np.flatnonzero(np.diff(rows.windows) > 1) + 1).tolist()
            for begin, end in zip([0, *jumps], [*jumps, len(rows)], strict=True):
                self._replay(rows[begin:end])
        folder.known.clear()
        if self._totals.windows:
            self._publish(Note(f"resuming {folder.path} at window {self._totals.windows}"))

    def _replay(self, rows: Rows) -> None:
        """Consecutive rows. Those of a gap may have been counted before they were written."""
        totals, gap = self._totals, self._totals.gap
        gap.held = [] if len(rows) else gap.held
        if not len(rows := rows[int(rows.windows.searchsorted(totals.windows)) :]):
            return
        first, gap.length = int(rows.windows[0]), 0
        expired = self._settings.lasting and not totals.windows
        if first > totals.windows and not expired:
            gap.left_out += first - totals.windows
            self._count(totals.windows, first, None)
        self._count(first, first + len(rows), rows.alarms)
        totals.undecided += int(np.count_nonzero(rows.reporting == 0))
        self._state.epoch = max(self._state.epoch, int(rows.epochs[-1]))
        self._events.replay(rows)
