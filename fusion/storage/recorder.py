"""Takes what the state machine produces: logs it, finds the events, and publishes the news."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sensemble.errors import InputError, RunError
from sensemble.fusion.config import FusionConfig, Progress
from sensemble.fusion.events import Event, EventMerger
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.plan import Plan
from sensemble.fusion.storage.log import DecisionLog, Rows, read_decisions, seconds_at, write_error
from sensemble.fusion.storage.updates import Collected, Decided, EventNews, Update
from sensemble.fusion.summary import Totals, summarize
from sensemble.laws import Floats
from sensemble.protocol.machine import Note, Output
from sensemble.results import Event as Described
from sensemble.scoring import Tally
from sensemble.simulation import signal_present

__all__ = ["CLOCK_FILE", "Decided", "EventNews", "Recorder", "Run", "Update"]

CLOCK_FILE = "clock.json"
_MOST_EVENTS_LISTED = 10_000


@dataclass(frozen=True)
class Run:
    """What the recorder must be told by whoever starts the fusion center."""

    scenario: str = ""
    seed: int | None = None  # of the simulated truth, by which the decisions are scored
    collect: bool = False  # publish every row and event, for a `Collector`
    stopping: Callable[[], object] = lambda: False  # asked while old rows are read back


class Recorder:
    """With a folder that already holds decisions, it replays them and carries on from there."""

    def __init__(
        self,
        config: FusionConfig,
        folder: Path | None,
        publish: Callable[[Update], None],
        list_events: bool,
        run: Run | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._folder, self._publish, self._list_events = folder, publish, list_events
        self._merger = EventMerger(config.settings.merge_gap)
        self._history = Totals()
        self._run, self._typed, self._tally = run or Run(), run is not None, Tally()
        self._events: list[Described] = []
        self._plan: Plan | None = None
        self._window_seconds = 1.0
        self._origin: float | None = None
        self._begun = -1  # the first window of the latest event that was announced
        self._log = DecisionLog(folder) if folder else None
        self.progress = self._replay(self._log) if self._log else Progress()

    def store(self, output: Output[Decisions], machine: FusionMachine) -> None:
        for note in output.notes:
            self._note(note)
        if machine.plan and machine.plan is not self._plan:
            self._new_epoch(machine.plan, machine)
        for decisions in output.store:
            self._record(decisions)

    def finish(self, machine: FusionMachine) -> Any:
        """Close the files and return the summary."""
        self._store_events(self._merger.close(), announce=True)
        if self._log:
            self._log.close()
        if machine.failure or machine.plan is None:
            raise RunError(machine.failure or "the run was stopped before the nodes had allocated")
        events = self._events if self._list_events else None
        summary = summarize(machine, machine.plan, self._history, self._tally, events)
        for text in summary.warnings[len(self._history.warnings.texts()) :]:
            self._publish(Note(text, warning=True))
        summary = replace(summary, scenario=self._run.scenario, seed=self._run.seed)
        return summary if self._typed else json.loads(summary.to_json())

    def _note(self, note: Note) -> None:
        if note.warning:
            self._history.warnings.add(note)
        self._publish(note)

    def _new_epoch(self, plan: Plan, machine: FusionMachine) -> None:
        if self._plan is None:
            self._window_seconds, self._origin = plan.window_seconds, machine.origin
            self._save_clock()
        if self._plan is None or self._plan.period == plan.period:
            rounds = max(member.agreement.rounds for member in plan.members.values())
            text = (
                f"epoch {plan.epoch}: {len(plan.members)} of {len(machine.members)} nodes agreed "
                f"in {rounds} rounds; {len(plan.transmitters)} transmit"
            )
            self._publish(Note(text))
        self._plan = plan

    def _record(self, decisions: Decisions) -> None:
        if self._log:
            self._log.add_decisions(decisions)
        self._history.explain(decisions)
        if self._run.collect:
            self._publish(Collected([Rows.of(decisions)], []))
        self._history.undecided += 0 if decisions.reporters else len(decisions.statistics)
        self._count(decisions.first, decisions.alarms, decisions.statistics, announce=True)

    def _count(
        self, first: int, alarms: NDArray[np.bool_], statistics: Floats, announce: bool
    ) -> None:
        self._history.windows += len(alarms)
        self._history.alarms += int(np.count_nonzero(alarms))
        if self._run.seed is not None:
            self._tally.add(alarms, signal_present(self._run.seed, first, len(alarms)))
        self._publish(Decided(first, alarms, first + len(alarms)))
        if self._log or self._list_events or self._run.collect:
            self._store_events(self._merger.add(first, alarms, statistics), announce)
            if self._merger.open and self._list_events and announce:
                self._announce_start(self._merger.open)

    def _store_events(self, events: list[Event], announce: bool) -> None:
        if self._log and events:
            self._log.add_events(events, self._window_seconds)
        if self._run.collect and events:
            self._publish(Collected([], [Described(**self._described(e)) for e in events]))
        for event in events if self._list_events else ():
            record = self._described(event)
            self._history.event_count += 1
            if len(self._events) < _MOST_EVENTS_LISTED:
                self._events.append(Described(**record))
            if announce:
                self._announce_start(event)
                self._publish(EventNews({"event": "end", **record}))

    def _announce_start(self, event: Event) -> None:
        if event.first > self._begun:
            self._begun, record = event.first, self._described(event)
            start = {key: record[key] for key in ("start_s", "start_unix", "first_window")}
            self._publish(EventNews({"event": "start", **start}))

    def _described(self, event: Event) -> dict[str, Any]:
        start = seconds_at(event.first, self._window_seconds)
        return {
            "start_s": start,
            "end_s": seconds_at(event.last + 1, self._window_seconds),
            "start_unix": None if self._origin is None else round(self._origin + start, 6),
            "first_window": event.first,
            "last_window": event.last,
            "alarms": event.alarms,
            "peak_statistic": event.peak,
        }

    def _save_clock(self) -> None:
        if self._folder:
            path = self._folder / CLOCK_FILE
            draft = path.with_suffix(".part")
            clock = {"window_seconds": self._window_seconds, "origin": self._origin}
            try:
                draft.write_text(json.dumps(clock) + "\n")
                draft.replace(path)
            except OSError as error:
                raise write_error(path, error) from None

    def _replay(self, log: DecisionLog) -> Progress:
        path, epoch = log.path.with_name(CLOCK_FILE), 0
        if path.exists():
            try:
                clock = json.loads(path.read_text())
                self._window_seconds, self._origin = clock["window_seconds"], clock["origin"]
            except (OSError, ValueError, LookupError, TypeError) as error:
                raise InputError(f"{path}: cannot be read ({error})") from None
        for rows in read_decisions(log.path):
            self._history.undecided += int(np.count_nonzero(rows.reporting == 0))
            self._count(rows.first, rows.alarms, rows.statistics, announce=False)
            epoch = int(rows.epochs[-1])
        if self._history.windows:
            self._publish(Note(f"resuming {log.path} at window {self._history.windows}"))
        return Progress(self._history.windows, epoch, self._origin)
