"""checkpoint.json: what follows from the rows so far, so that a restart need not read them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.fusion.storage import files
from sensemble.fusion.summary import Totals
from sensemble.results import Count, Event, checked, read_json

_FORMAT = 1
# After a power cut the files may be shorter than the latest state says, so an older one is kept.
_OLDER_BY_SECONDS, _OLDER_BY_WINDOWS = 60.0, 1_000_000


@dataclass
class RecorderState:
    format: int = _FORMAT
    totals: Totals = field(default_factory=Totals)
    epoch: Count = 0
    missed: Count = 0
    open_event: Any = None  # as the event finder saved it
    recent_events: list[Event] = field(default_factory=list)
    # How much of the files it accounts for.
    decisions_file: str = ""
    decisions_size: Count = 0
    events_size: Count = 0


class Checkpoints:
    """`state` is the latest that the files bear out; at worst that before any row."""

    def __init__(self, folder: Path, now: float) -> None:
        self._latest, self._older = (folder / name for name in files.CHECKPOINT_FILES)
        stored = [state for path in (self._latest, self._older) if (state := _read(path))]
        self.state = next((each for each in stored if _borne_out(each, folder)), RecorderState())
        for latest in stored[:1]:
            self.state.totals.warnings = latest.totals.warnings
            self.state.epoch, self.state.missed = latest.epoch, latest.missed
        self._aging, self._aging_since = self._text(), (now, self.state.totals.windows)
        if stored and self.state is not stored[0]:  # the files will grow back with other bytes
            files.replace_file(self._older, self._aging)
            self.save(now)

    def save(self, now: float) -> None:
        text, windows = self._text(), self.state.totals.windows
        # In place, in one write. It follows each alarm, and a rename may wait for the disk.
        with (
            files.writing(path := self._latest),
            path.open("r+b" if path.exists() else "wb") as file,
        ):
            file.write(text.ljust(files.size_of(path)))
        then, window = self._aging_since
        if now > then + _OLDER_BY_SECONDS or windows > window + _OLDER_BY_WINDOWS:
            files.replace_file(self._older, self._aging)
            self._aging, self._aging_since = text, (now, windows)

    def _text(self) -> bytes:
        return json.dumps(self.state, default=vars).encode()


def _read(path: Path) -> RecorderState | None:
    """None if it is missing or damaged, as a power cut may leave it. The rows can still tell."""
    try:
        state = checked(RecorderState, read_json(path), path) if path.exists() else None
    except InputError:
        return None
    if state and state.format > _FORMAT:
        raise InputError(f"{path}: is of a later release; upgrade sensemble")
    return state


def _borne_out(state: RecorderState, folder: Path) -> bool:
    def ends_a_line(name: str, size: int) -> bool:
        if not (size and (folder / name).is_file()):
            # A day's file may have been taken away to an archive, and is not missed.
            return not size or Path(name).match(files.DAILY_FILES)
        with (folder / name).open("rb") as file:
            file.seek(size - 1)
            return file.read(1) == b"\n"

    decisions = ends_a_line(state.decisions_file, state.decisions_size)
    return decisions and ends_a_line(files.EVENTS_FILE, state.events_size)
