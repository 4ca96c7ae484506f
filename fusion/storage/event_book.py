"""Every use of a run's events: they are found, stored, announced, and listed for the summary."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from sensemble.fusion.events import EventFinder, Events
from sensemble.fusion.judge import Decisions
from sensemble.fusion.storage.checkpoint import RecorderState
from sensemble.fusion.storage.clock import RunClock
from sensemble.fusion.storage.event_log import described, event_lines, plain_event_lines
from sensemble.fusion.storage.log import Rows
from sensemble.fusion.storage.updates import Collected, EventNews, Update
from sensemble.results import Event
from sensemble.settings import Settings

if TYPE_CHECKING:
    from sensemble.fusion.storage.folder import OutputFolder

_MOST_LISTED = 10_000
_RECENT = 8
_START_KEYS = ("start_s", "start_unix", "first_window", "start_utc", "sensors", "chance")


class EventBook:
    """`listed` is None unless it is to `announce` them. `clock` and `names` are kept up to date."""

    def __init__(
        self,
        settings: Settings,
        state: RecorderState,
        folder: "OutputFolder | None",
        publish: Callable[[Update], None],
        announce: bool,
        collect: bool,
    ) -> None:
        self._state, self._folder, self._publish, self._collect = state, folder, publish, collect
        self.clock = folder.clock if folder else RunClock()
        self.names: Sequence[str] = ()
        self.finder = EventFinder(settings)
        if state.open_event is not None:
            self.finder.restore(state.open_event)
        self.listed: list[Event] | None = None
        if announce:
            self.listed = folder.first_events(_MOST_LISTED) if folder else []
        self._begun = self._open_since()  # the first window of the latest that was announced

    @property
    def ongoing(self) -> list[Event]:
        if self.listed is None or not len(self.finder.open):
            return []
        return described(self.finder.open, self.clock, self.names)

    def add(self, decisions: Decisions) -> None:
        self._announce(self._keep(self.finder.add(decisions)))

    def replay(self, rows: Rows) -> None:
        """Consecutive rows of an earlier life, which has announced their events."""
        self._keep(self.finder.add_stored(int(rows.windows[0]), rows.alarms, rows.statistics))
        self._begun = self._open_since()

    def close(self) -> None:
        self._announce(self._keep(self.finder.close()))

    def _open_since(self) -> int:
        return int(self.finder.open.first.max(initial=-1))

    def _keep(self, found: Events) -> list[Event]:
        if not len(found):
            return []
        self._state.totals.event_count += len(found)
        known = self._folder.known if self._folder else {}
        # A simulation has an event every few windows, and no time to describe each.
        plain = self.clock.origin is None and not known and not any(found.sensors)
        wanted = self.listed is not None or self._collect or not plain
        events = described(found, self.clock, self.names) if wanted else []
        events = [known.get((event.first_window, event.last_window), event) for event in events]
        if self._folder:
            lines = plain_event_lines(found, self.clock) if plain else event_lines(events)
            self._folder.events.write(lines)
        if self._collect:
            self._publish(Collected([], events))
        if self.listed is None:
            return []
        self.listed += events[: _MOST_LISTED - len(self.listed)]
        self._state.recent_events = [*self._state.recent_events, *events][-_RECENT:]
        return events

    def _announce(self, ended: list[Event]) -> None:
        for event in ended:
            self._notice(event)
            self._publish(EventNews({"event": "end", **event}))
        for event in self.ongoing:
            self._notice(event)

    def _notice(self, event: Event) -> None:
        if self._folder and self._folder.strips:
            start = round(event.start_s / self.clock.window_seconds)
            self._folder.strips.consider(start, event.ranking[0], event.alarms)
        if event.first_window > self._begun:
            self._begun = event.first_window
            self._publish(EventNews({"event": "start", **{key: event[key] for key in _START_KEYS}}))
