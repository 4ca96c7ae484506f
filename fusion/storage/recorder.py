"""Takes what the state machine produces: stores it, finds the events, and publishes the news."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import RunError
from sensemble.fusion.config import Checkpoint, FusionConfig
from sensemble.fusion.events import EventFinder, Events
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.plan import Plan
from sensemble.fusion.storage import files
from sensemble.fusion.storage.checkpoint import RecorderState
from sensemble.fusion.storage.clock import RunClock
from sensemble.fusion.storage.event_log import described, event_lines, plain_event_lines
from sensemble.fusion.storage.folder import OutputFolder
from sensemble.fusion.storage.log import LONGEST_LISTED_GAP, Rows
from sensemble.fusion.storage.monitor import Monitor
from sensemble.fusion.storage.strips import read_strips
from sensemble.fusion.storage.updates import Collected, Decided, EventNews, Update
from sensemble.fusion.summary import is_live, summarize
from sensemble.protocol.machine import Note, Output
from sensemble.results import Event, Summary
from sensemble.simulation import signal_present

CLOCK_FILE = files.CLOCK_FILE
_MOST_EVENTS_LISTED = 10_000
_RECENT_EVENTS = 12
# A step comes at least once a second, and must not just miss its turn.
_STATUS_SECONDS = 0.9
_MOST_UNSAVED_WINDOWS = 500_000
_START_KEYS = ("start_s", "start_unix", "first_window", "start_utc", "sensors", "chance")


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
        self._config, self._publish, self._run, self._now = config, publish, run, clock
        self._folder = OutputFolder(folder, config.settings) if folder else None
        self._state = self._folder.state if self._folder else RecorderState()
        self._totals = self._state.totals
        self._clock = self._folder.clock if self._folder else RunClock()
        self._finder = EventFinder(config.settings)
        self._finds = bool(folder) or list_events or run.collect or run.watch
        self._listed: list[Event] | None = [] if list_events else None
        self._strips = (
            read_strips(folder / files.STRIPS_FILE) if folder and run.seed is None else None
        )
        self._monitor = Monitor(clock(), run.watch)
        self._plan: Plan | None = None
        self._latest_full: Decisions | None = None  # with every transmitter's reports
        self._begun = -1  # the first window of the latest event that was announced
        self._saved = 0  # windows that the checkpoint accounts for
        self._started_at = self._status_at = self._so_far_at = clock()
        if self._folder:
            self._resume(self._folder)
        state = self._state
        self.progress = Checkpoint(
            self._totals.windows, state.epoch, self._clock.origin, state.missed
        )

    def store(self, output: Output[Decisions], machine: FusionMachine) -> None:
        self._config, urgent = machine.config, False
        for note in output.notes:
            if note.warning:
                self._totals.warnings.add(note)
            self._publish(note)
        if machine.plan and (
            machine.plan is not self._plan or machine.origin != self._clock.origin
        ):
            self._follow(machine.plan, machine)
        if machine.missed != self._state.missed:
            self._state.missed = machine.missed
            self._save()
        for decisions in output.store:
            urgent |= self._record(decisions)
        if self._now() >= self._status_at:
            self._report_status(machine, ended=False)
        elif urgent or self._totals.windows > self._saved + _MOST_UNSAVED_WINDOWS:
            self._save()

    def finish(self, machine: FusionMachine) -> Summary:
        """Close the files and return the summary."""
        try:
            self._write(self._totals.gap.release())
            self._save()  # with the last event still open, for a restart to carry on
            self._take(self._finder.close())
            self._report_status(machine, ended=True)
        finally:
            self.close()
        if machine.failure or machine.plan is None:
            raise RunError(machine.failure or "the run was stopped before the nodes had allocated")
        summary = self._summary(machine, machine.plan, self._listed)
        for text in summary.warnings[len(self._totals.warnings.texts()) :]:
            self._publish(Note(text, warning=True))
        return summary if self._run.scenario else __import__("json").loads(summary.to_json())

    def close(self) -> None:
        if self._folder:
            self._folder.close()

    def _follow(self, plan: Plan, machine: FusionMachine) -> None:
        clock = RunClock(plan.window_seconds, machine.origin)
        if self._plan is None or clock.origin != self._clock.origin:
            self._clock = clock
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
        if self._strips:
            self._strips.add(decisions)
        if self._finds:
            self._take(self._finder.add(decisions))
            if self._listed is not None and len(self._finder.open):
                self._notice(self._described(self._finder.open)[0])
        return not decisions.reporters or self._totals.alarms > alarms

    def _write(self, due: list[Rows]) -> None:
        for rows in due:
            if self._folder:
                self._folder.decisions.add(rows, self._clock)
            if self._run.collect:
                self._publish(Collected([rows], []))

    def _count(self, first: int, stop: int, alarms: NDArray[np.bool_] | None) -> None:
        """`alarms` is None for undecided windows, of which there may be years."""
        totals, seed = self._totals, self._run.seed
        totals.windows = stop
        if alarms is None:
            totals.undecided += stop - first
            alarms = np.zeros(
                0 if seed is None and stop - first > LONGEST_LISTED_GAP else stop - first, bool
            )
        totals.alarms += int(np.count_nonzero(alarms))
        if seed is not None:
            share = self._config.settings.signal_share
            totals.tally.add(alarms, signal_present(seed, first, len(alarms), share))
        self._publish(Decided(first, alarms, stop))

    def _take(self, found: Events, replayed: bool = False) -> None:
        if not len(found):
            return
        self._totals.event_count += len(found)
        plain = self._run.seed is not None and not (self._folder and self._folder.known)
        events = (
            []
            if plain and self._listed is None and not self._run.collect
            else self._described(found)
        )
        if self._folder:
            if replayed:
                known = self._folder.known
                events = [known.get((e.first_window, e.last_window), e) for e in events]
            lines = plain_event_lines(found, self._clock) if plain else event_lines(events)
            self._folder.events.write(lines)
        if self._run.collect:
            self._publish(Collected([], events))
        if self._listed is not None:
            self._listed += events[: _MOST_EVENTS_LISTED - len(self._listed)]
            self._state.recent_events = [*self._state.recent_events, *events][-_RECENT_EVENTS:]
            for event in () if replayed else events:
                self._notice(event)
                self._publish(EventNews({"event": "end", **event}))

    def _notice(self, event: Event) -> None:
        """An event that has ended, or is going on."""
        if self._strips:
            start = round(event.start_s / self._clock.window_seconds)
            self._strips.consider(
                start, 1.0 if event.chance is None else event.chance, event.alarms
            )
        if event.first_window > self._begun:
            self._begun = event.first_window
            self._publish(EventNews({"event": "start", **{key: event[key] for key in _START_KEYS}}))

    def _described(self, found: Events) -> list[Event]:
        return described(found, self._clock, self._config.names)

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
            ongoing = self._described(self._finder.open) if self._listed is not None else []
            snapshot = self._monitor.snapshot(machine, status, self._state, ongoing)
            self._publish(
                replace(snapshot, scenario=self._run.scenario, simulated=self._run.seed is not None)
            )
        if self._folder:
            if not ended:
                if is_live(machine):  # there a gap's length is not known until it is over
                    self._write(self._totals.gap.release())
                self._save()
            if ended or (machine.plan and now >= self._so_far_at):
                self._write_so_far(self._folder.path, machine, ended)
            files.replace_file(self._folder.path / files.STATUS_FILE, status.to_json(1) + "\n")

    def _write_so_far(self, folder: Path, machine: FusionMachine, ended: bool) -> None:
        """What `sensemble report` needs. It is larger than the status, so it comes less often."""
        begun = self._now()
        if self._strips:
            files.replace_file(folder / files.STRIPS_FILE, self._strips.to_bytes())
        if machine.plan and not ended:
            summary = self._summary(machine, machine.plan, None)
            files.replace_file(folder / files.SO_FAR_FILE, summary.to_json())
        else:
            files.remove_file(folder / files.SO_FAR_FILE)
        pause = max(min((begun - self._started_at) / 20, 15.0), 50 * (self._now() - begun))
        self._so_far_at = begun + pause

    def _save(self) -> None:
        if self._folder:
            self._state.open_event, self._saved = self._finder.saved(), self._totals.windows
            self._folder.save(self._now())

    def _resume(self, folder: OutputFolder) -> None:
        if self._state.open_event is not None:
            self._finder.restore(self._state.open_event)
        if self._listed is not None:
            self._listed += folder.first_events(_MOST_EVENTS_LISTED)
        for rows in folder.unaccounted():
            if self._run.stopping():
                self.close()
                raise RunError("the run was stopped while its earlier rows were being read")
            jumps = (np.flatnonzero(np.diff(rows.windows) > 1) + 1).tolist()
            for begin, end in zip([0, *jumps], [*jumps, len(rows)], strict=True):
                self._replay(rows[begin:end])
        folder.known.clear()
        self._begun = int(self._finder.open.first.max(initial=-1))
        if self._totals.windows:
            self._publish(Note(f"resuming {folder.path} at window {self._totals.windows}"))

    def _replay(self, rows: Rows) -> None:
        """Consecutive rows. Those of a gap may have been counted before they were written."""
        totals, gap = self._totals, self._totals.gap
        gap.held = []
        if not len(rows := rows[int(rows.windows.searchsorted(totals.windows)) :]):
            return
        first, gap.length = int(rows.windows[0]), 0
        if first > totals.windows:
            gap.left_out += first - totals.windows
            self._count(totals.windows, first, None)
        self._count(first, first + len(rows), rows.alarms)
        totals.undecided += int(np.count_nonzero(rows.reporting == 0))
        self._state.epoch = max(self._state.epoch, int(rows.epochs[-1]))
        self._take(self._finder.add_stored(first, rows.alarms, rows.statistics), replayed=True)
