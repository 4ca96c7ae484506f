"""What the fusion center tells whoever started it, while it runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sensemble.fusion.storage.log import Rows
from sensemble.fusion.storage.status import Snapshot
from sensemble.protocol.machine import Note
from sensemble.results import DecisionColumns, Event, Result, Summary


@dataclass(frozen=True, eq=False)
class Decided:
    first: int
    alarms: NDArray[np.bool_]  # empty for a long span without reports
    stop: int  # every window before this one is decided


@dataclass(frozen=True)
class EventNews:
    """An event has begun, or has ended. The record is what `--jsonl` prints."""

    record: dict[str, Any]


@dataclass(frozen=True)
class Collected:
    """Sent only to a caller who asked for every row and event."""

    rows: list[Rows]
    events: list[Event]


Update = Note | Decided | EventNews | Collected | Snapshot


class Collector:
    """Gathers a `Result` from the updates of a run whose recorder was told to `collect`."""

    def __init__(self) -> None:
        self._rows = [Rows.undecided(0, 0, 0)]
        self._events: list[Event] = []

    def add(self, update: Update) -> None:
        if isinstance(update, Collected):
            self._rows += update.rows
            self._events += update.events

    def result(self, summary: Summary) -> Result:
        def joined(name: str) -> NDArray[Any]:
            return np.concatenate([getattr(rows, name) for rows in self._rows])

        windows = joined("windows")
        decisions = DecisionColumns(
            window=windows,
            time_s=np.round(windows * summary.settings.window_seconds, 9),
            statistic=joined("statistics"),
            threshold=joined("thresholds"),
            decision=joined("alarms"),
            reporting=joined("reporting"),
            epoch=joined("epochs"),
        )
        return Result(summary, decisions, self._events)
