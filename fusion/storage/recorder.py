"""Takes what the state machine produces: logs it, finds the events, and publishes the news."""

import json
from collections.abc import Callable
from dataclasses import dataclass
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
from sensemble.fusion.storage.log import DecisionLog, read_decisions, seconds_at, write_error
from sensemble.fusion.summary import History, summarize
from sensemble.laws import Floats
from sensemble.protocol.machine import Note, Output

CLOCK_FILE = "clock.json"
_MOST_EVENTS_LISTED = 10_000
_MOST_WARNINGS_LISTED = 200


@dataclass(frozen=True, eq=False)
class Decided:
    first: int
    alarms: NDArray[np.bool_]


@dataclass(frozen=True)
class EventNews:
    """An event has begun, or has ended. The record is what `--jsonl` prints."""

    record: dict[str, Any]


Update = Note | Decided | EventNews


class Recorder:
    """With a folder that already holds decisions, it replays them and carries on from there."""

    def __init__(
        self,
        config: FusionConfig,
        folder: Path | None,
        publish: Callable[[Update], None],
        list_events: bool,
    ) -> None:
        self._folder, self._publish, self._list_events = folder, publish, list_events
        self._merger = EventMerger(config.settings.merge_gap)
        self._history = History()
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

    def finish(self, machine: FusionMachine) -> dict[str, Any]:
        """Close the files and return the summary."""
        self._store_events(self._merger.close(), announce=True)
        if self._log:
            self._log.close()
        if machine.failure or machine.plan is None:
            raise RunError(machine.failure or "the run was stopped before the nodes had allocated")
        summary = summarize(machine, machine.plan, self._history)
        if not self._list_events:
            summary |= {"event_count": None, "events": None}
        for text in summary["warnings"][len(self._history.warnings) :]:
            self._publish(Note(text, warning=True))
        return summary

    def _note(self, note: Note) -> None:
        if note.warning and len(self._history.warnings) < _MOST_WARNINGS_LISTED:
            self._history.warnings.append(note.text)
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
        self._history.predict(decisions.rule.point, len(decisions.statistics))
        self._history.undecided += 0 if decisions.reporters else len(decisions.statistics)
        self._count(decisions.first, decisions.alarms, decisions.statistics, announce=True)

    def _count(
        self, first: int, alarms: NDArray[np.bool_], statistics: Floats, announce: bool
    ) -> None:
        self._history.windows += len(alarms)
        self._history.alarms += int(np.count_nonzero(alarms))
        self._publish(Decided(first, alarms))
        if self._log or self._list_events:
            self._store_events(self._merger.add(first, alarms, statistics), announce)
            if self._merger.open and self._list_events and announce:
                self._announce_start(self._merger.open)

    def _store_events(self, events: list[Event], announce: bool) -> None:
        if self._log and events:
            self._log.add_events(events, self._window_seconds)
        for event in events if self._list_events else ():
            record = self._described(event)
            self._history.event_count += 1
            if len(self._history.events) < _MOST_EVENTS_LISTED:
                self._history.events.append(record)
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
