"""An output folder while the fusion center writes it, and picks it up again after a restart."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sensemble.fusion.storage.checkpoint import Checkpoints
from sensemble.fusion.storage.clock import RunClock, read_clock
from sensemble.fusion.storage.event_log import EVENTS_HEADER, event_lines, read_events
from sensemble.fusion.storage.files import CLOCK_FILE, EVENTS_FILE, AppendedFile, replace_file
from sensemble.fusion.storage.log import DecisionLog, Rows, decision_files, read_decisions
from sensemble.results import Event
from sensemble.settings import Settings

# Only the loss of the checkpoint leaves more events than this unaccounted for.
_MOST_KNOWN = 200_000


class OutputFolder:
    """`state` is where the recorder left off. The rows of `unaccounted` came after that."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.path, self.clock = path, read_clock(path)
        self._checkpoints = Checkpoints(path)
        self.state = self._checkpoints.load()
        self.decisions = DecisionLog(path, settings.keep_days if settings.lasting else None)
        # The events of unaccounted rows are found again, but rows tell no sensors or chance.
        self.known: dict[tuple[int, int], Event] = {}
        expired = self._events_after(self.state.events_size)
        self.events = AppendedFile(path / EVENTS_FILE, EVENTS_HEADER, self.state.events_size)
        self.events.write(event_lines(expired))
        self.state.totals.event_count += len(expired)
        self.state.totals.alarms += sum(event.alarms for event in expired)

    def unaccounted(self) -> Iterator[Rows]:
        files, name = decision_files(self.path), self.state.decisions_file
        for path in files:
            if path.name == name:
                yield from read_decisions(path, self.state.decisions_size)
            elif _order(path.name) > _order(name):
                yield from read_decisions(path)

    def first_events(self, most: int) -> list[Event]:
        blocks = read_events(self.events.path)
        events = (rows.event(k) for rows in blocks for k in range(len(rows.lines)))
        return list(itertools.islice(filter(None, events), most))

    def set_clock(self, clock: RunClock) -> None:
        self.clock = clock
        replace_file(self.path / CLOCK_FILE, clock.to_json() + "\n")

    def save(self, now: float) -> None:
        self.state.decisions_file, self.state.decisions_size = self.decisions.end
        self.state.events_size = self.events.size
        self._checkpoints.save(self.state, now)

    def close(self) -> None:
        self.decisions.close()
        self.events.close()

    def _events_after(self, size: int) -> list[Event]:
        """Remember the events beyond this byte. Return those whose rows are gone."""
        path = self.path / EVENTS_FILE
        if not path.is_file():
            return []
        oldest = next((int(rows.windows[0]) for rows in self.unaccounted()), 0)
        expired = []
        for rows in read_events(path, size):
            gone = (rows.first < oldest) & (not size)
            worth = gone | (~np.isnan(rows.chance) & (len(self.known) < _MOST_KNOWN))
            for k in np.flatnonzero(worth).tolist():
                if event := rows.event(k):
                    self.known[event.first_window, event.last_window] = event
                    expired += [event] * bool(gone[k])
        return expired


def _order(name: str) -> str:
    """decisions.csv before the daily files, and no name at all before that."""
    return name.removesuffix(".csv")
