"""checkpoint.json: what follows from the rows so far, so that a restart need not read them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.fusion.storage.files import CHECKPOINT_FILE, EVENTS_FILE, replace_file, size_of
from sensemble.fusion.storage.log import decision_files
from sensemble.fusion.summary import Totals
from sensemble.results import Count, Event, checked, read_json

_FORMAT = 1
# After a power cut the files may be shorter than the latest state says, so an older one is kept.
_OLDER_BY_SECONDS, _OLDER_BY_WINDOWS = 60.0, 1_000_000


@dataclass
class RecorderState:
    totals: Totals = field(default_factory=Totals)
    epoch: Count = 0
    missed: Count = 0
    open_event: Any = None  # as the event finder saved it
    recent_events: list[Event] = field(default_factory=list)
    # How much of the files it accounts for.
    decisions_file: str = ""
    decisions_size: Count = 0
    events_size: Count = 0


@dataclass(frozen=True)
class _Stored:
    format: int
    states: list[RecorderState]  # the latest first


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder / CHECKPOINT_FILE
        self._older: list[str] = []
        self._aged_at, self._aged_window = -float("inf"), 0

    def load(self) -> RecorderState:
        """The latest state that the files bear out; at worst that before any row."""
        if not hasattr(Totals().tally, "quiet"):
            return RecorderState()
        try:
            stored = checked(_Stored, read_json(self._path), self._path)
        except InputError:  # there is none, or a power cut emptied it; the rows still tell
            return RecorderState()
        if stored.format > _FORMAT:
            raise InputError(f"{self._path}: is of a later release; upgrade sensemble")
        state = next(filter(self._borne_out, stored.states), RecorderState())
        for latest in stored.states[:1]:
            state.totals.warnings, state.missed = latest.totals.warnings, latest.missed
            state.epoch = latest.epoch
        self._older = [json.dumps(state, default=vars)]
        return state

    def save(self, state: RecorderState, now: float) -> None:
        text, window = json.dumps(state, default=vars), state.totals.windows
        states = ", ".join([text, *self._older[1:]])
        replace_file(self._path, f'{{"format": {_FORMAT}, "states": [{states}]}}\n')
        if (
            now > self._aged_at + _OLDER_BY_SECONDS
            or window > self._aged_window + _OLDER_BY_WINDOWS
        ):
            self._older = [text, *self._older[:1]]
            self._aged_at, self._aged_window = now, window

    def _borne_out(self, state: RecorderState) -> bool:
        sizes = {path.name: size_of(path) for path in decision_files(self._folder)}
        # A day's file may have been taken away to an archive, and is not missed.
        gone = state.decisions_size if state.decisions_file.startswith("decisions-") else 0
        return (
            sizes.get(state.decisions_file, gone) >= state.decisions_size
            and size_of(self._folder / EVENTS_FILE) >= state.events_size
        )
