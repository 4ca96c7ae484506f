"""An output folder while the fusion center writes it, and picks it up again after a restart."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sensemble.fusion.storage.checkpoint import Checkpoints
from sensemble.fusion.storage.clock import RunClock, read_clock
from sensemble.fusion.storage.event_log import EVENTS_HEADER, event_lines, read_events
from sensemble.fusion.storage.files import (
    CLOCK_FILE,
    EVENTS_FILE,
    OVERVIEW_FILE,
    SO_FAR_FILE,
    STRIPS_FILE,
    AppendedFile,
    remove_file,
    replace_file,
)
from sensemble.fusion.storage.log import (
    DecisionLog,
    Rows,
    decision_files,
    read_decisions,
    read_folder,
)
from sensemble.fusion.storage.overview import read_overview
from sensemble.fusion.storage.strips import Strips, read_strips
from sensemble.results import Event, Summary
from sensemble.settings import Settings

# Only the loss of the checkpoint leaves more events than this unaccounted for.
_MOST_KNOWN = 200_000
_LONGEST_PAUSE_SECONDS = 15.0
# The rows of this many are read in a fraction of a second.
_MANY_WINDOWS = 500_000


class OutputFolder:
    """`state` is where the recorder left off. The rows of `unaccounted` came after that."""

    def __init__(self, path: Path, settings: Settings, with_strips: bool, now: float) -> None:
        self.path, self.clock = path, read_clock(path)
        self._checkpoints = Checkpoints(path, now)
        self.state = self._checkpoints.state
        self.strips = (read_strips(path / STRIPS_FILE) or Strips()) if with_strips else None
        self._overview = read_overview(path / OVERVIEW_FILE)
        self._overview_stored = self._overview.stop
        self._opened_at = self.summary_due = now
        self._decisions = DecisionLog(path, settings.keep_days if settings.lasting else None)
        # The events of unaccounted rows are found again, but rows tell no sensors or chance.
        self.known: dict[tuple[int, int], Event] = {}
        expired = self._events_after(self.state.events_size)
        self.events = AppendedFile(path / EVENTS_FILE, EVENTS_HEADER, self.state.events_size)
        self.events.write(event_lines(expired))
        self.state.totals.event_count += len(expired)
        self.state.totals.alarms += sum(event.alarms for event in expired)

    def add(self, rows: Rows) -> None:
        self._decisions.add(rows, self.clock)
        self._overview.add(rows)

    def unaccounted(self) -> Iterator[Rows]:
        """Empty blocks come first, while the overview catches up with the checkpoint."""
        if self._overview.stop < self.state.totals.windows:
            for rows in read_folder(self.path, self._overview.stop):
                self._overview.add(rows)
                yield rows[:0]
                if self._overview.stop >= self.state.totals.windows:
                    break
        for rows in self._after_checkpoint():
            self._overview.add(rows)
            yield rows

    def _after_checkpoint(self) -> Iterator[Rows]:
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
        self.state.decisions_file, self.state.decisions_size = self._decisions.end
        self.state.events_size = self.events.size
        self._checkpoints.save(now)
        if self._overview.stop > self._overview_stored + _MANY_WINDOWS:
            self._store_overview()

    def write_so_far(self, summary: Summary | None, began: float, now: Callable[[], float]) -> None:
        """What `sensemble report` needs beside the rows. At the run's end there is no summary."""
        if self._overview_stored:
            self._store_overview()
        if self.strips:
            replace_file(self.path / STRIPS_FILE, self.strips.to_bytes())
        if summary:
            replace_file(self.path / SO_FAR_FILE, summary.to_json())
        else:
            remove_file(self.path / SO_FAR_FILE)
        # These are large, so an older or a slower run writes them less often.
        pause = min((began - self._opened_at) / 20, _LONGEST_PAUSE_SECONDS)
        self.summary_due = began + max(pause, 50 * (now() - began))

    def close(self) -> None:
        self._decisions.close()
        self.events.close()

    def _store_overview(self) -> None:
        self._overview.size, self._overview_stored = self._decisions.end[1], self._overview.stop
        replace_file(self.path / OVERVIEW_FILE, self._overview.to_bytes())

    def _events_after(self, size: int) -> list[Event]:
        """Remember the events beyond this byte. Return those whose rows are gone."""
        path = self.path / EVENTS_FILE
        if not path.is_file():
            return []
        oldest = next((int(rows.windows[0]) for rows in self._after_checkpoint()), 0)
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
