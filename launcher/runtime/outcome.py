"""What happens to the fusion center's output: it is shown, scored against the truth, and stored."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from sensemble.fusion.storage.recorder import Decided, EventNews, Update
from sensemble.launcher.runtime.folder import claim_folder, mark_finished, write_json
from sensemble.launcher.runtime.progress import Progress
from sensemble.protocol.machine import Note
from sensemble.scoring import Tally
from sensemble.simulation import signal_present

Style = Literal["table", "json", "jsonl"]


class Outcome:
    """`seed` is that of the simulated truth, or None where the truth is unknown."""

    def __init__(
        self, source: str, windows: int | None, seed: int | None, folder: Path | None, style: Style
    ) -> None:
        self._source, self._seed, self._folder, self._style = source, seed, folder, style
        self._tally = Tally()
        self.progress = Progress(windows)

    @property
    def lists_events(self) -> bool:
        """In simulation a coin is tossed for every window, so its events mean little."""
        return self._seed is None or self._style == "jsonl"

    def claim(self, deployment: str | None = None) -> None:
        if self._folder and (archive := claim_folder(self._folder, deployment)):
            self.progress.say(Note(f"moved the earlier results to {archive}"))

    def publish(self, update: Update) -> None:
        match update:
            case Note():
                self.progress.say(update)
            case Decided(first, alarms):
                if self._seed is not None:
                    self._tally.add(alarms, signal_present(self._seed, first, len(alarms)))
                self.progress.reach(first + len(alarms))
            case EventNews(record) if self._style == "jsonl":
                print(json.dumps(record), flush=True)
            case EventNews(record):
                self.progress.event(record)

    def conclude(self, summary: dict[str, Any]) -> None:
        self.progress.close()
        summary |= {"scenario": self._source, "seed": self._seed}
        if self._seed is not None:
            summary["measured"] |= asdict(self._tally.rates())
        if self._folder:
            write_json(self._folder / "summary.json", summary)
            if summary["complete"]:
                mark_finished(self._folder)
        # Each of these is imported only if needed, to keep `--json` quick.
        if self._style == "json":
            print(json.dumps(summary, allow_nan=False))
        elif self._style == "table":
            from sensemble.launcher.cli.table import print_summary

            print_summary(summary)
        sys.stdout.flush()
        if self._folder:
            from sensemble.launcher.report import write_report

            self.progress.say(
                Note(f"results are in {self._folder}; open {write_report(self._folder)}")
            )
