"""What happens to the fusion center's output: it is shown, stored, and becomes an exit status."""

import contextlib
import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from sensemble.errors import RunError
from sensemble.fusion.config import FusionConfig
from sensemble.fusion.storage.files import replace_file
from sensemble.fusion.storage.recorder import Recorder, Run
from sensemble.fusion.storage.updates import Collector, Decided, EventNews, Update
from sensemble.launcher.runtime.folder import claimed, mark_finished
from sensemble.launcher.runtime.progress import Display
from sensemble.launcher.runtime.readings import Readings
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION
from sensemble.results import Summary

if TYPE_CHECKING:
    from sensemble.launcher.watch.server import WatchServer

Style = Literal["table", "json", "jsonl"]


@dataclass(frozen=True)
class Destination:
    """Where the user wants a run's output."""

    folder: Path | None = None
    style: Style | None = None  # None prints nothing at all
    serve: str | None = None  # the address of the live page
    collector: Collector | None = None


@dataclass(frozen=True)
class Ending:
    summary: Summary
    shortfall: str | None  # why it is not complete, unless it was stopped


class RunOutcome:
    """`seed` is that of the simulated truth, or None where the truth is unknown."""

    def __init__(
        self,
        config: FusionConfig,
        scenario: str,
        seed: int | None,
        live: bool,
        to: Destination,
        stop: StopSignals,
    ) -> None:
        self._config, self._live, self._to, self._stop = config, live, to, stop
        self._run = Run(scenario, seed, bool(to.collector), bool(to.serve), lambda: stop.received)
        self._display = Display(config.windows, timed=live) if to.style else None
        self._watch: WatchServer | None = None
        self._readings = Readings(len(config.names) - len(config.revoked))
        self._open = contextlib.ExitStack()  # what must end before the summary is printed
        self._warnings: list[str] = []
        self._lost: set[int] = set()
        # In simulation a coin is tossed for every window, so its events mean little.
        self.lists_events = seed is None or to.style == "jsonl"
        self.summary: Summary | None = None

    def conduct(self, work: Callable[[], Ending | None], deployment: str | None = None) -> None:
        """Hold the folder while `work` runs the network, then store and print how it ended.

        There is no ending if it was stopped too early. A `deployment` resumes its unfinished run.
        """
        with contextlib.ExitStack() as stack:
            if self._to.serve:
                from sensemble.launcher.watch.server import WatchServer

                self._watch = stack.enter_context(contextlib.closing(WatchServer(self._to.serve)))
            archive = stack.enter_context(claimed(self._to.folder, deployment))
            if archive:
                self.publish(Note(f"moved the earlier results to {archive}"))
            try:
                with self._open:
                    ending = work()
            except RunError:
                if not self._stop.received:
                    raise
                return
            if ending:
                self._conclude(ending.summary)
                if ending.shortfall:
                    raise RunError(ending.shortfall)

    def status(self) -> int:
        """Being stopped is the ordinary end of a live run."""
        if self.summary and (self.summary.complete or self._live):
            return 0
        if not self._stop.received:
            raise RunError("the fusion center was stopped before the last window")
        self.publish(Note("stopped before the last window", warning=True))
        return 128 + self._stop.received

    def recorder(self, publish: Callable[[Update], None]) -> Recorder:
        recorder = Recorder(self._config, self._to.folder, publish, self.lists_events, self._run)
        return self._open.enter_context(contextlib.closing(recorder))

    def show_progress(self) -> None:
        """It starts threads, so it must follow any fork."""
        if self._display:
            self._open.callback(self._display.close)
            self._display.open()
        self._open.callback(lambda: self._tell(self._readings.flush()))
        if self._watch:
            self._watch.start()
            self.publish(Note(f"watch it at {self._watch.url}"))

    def publish(self, update: Update) -> None:
        if isinstance(update, Note) and update.reading:
            self._tell(self._readings.add(update))
            return
        if isinstance(update, Decided):
            self._tell(self._readings.flush())
        if self._to.collector:
            self._to.collector.add(update)
        if self._watch:
            self._watch.show(update)
        if isinstance(update, EventNews) and self._to.style == "jsonl":
            print(json.dumps(update.record), flush=True)
        elif self._display:
            self._display.show(update)

    def warn(self, text: str) -> None:
        """Of something that the fusion center cannot know."""
        self._warnings.append(text)
        self.publish(Note(text, warning=True))

    def exited(self, rank: int, code: int, where: str = "") -> None:
        how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        if rank == FUSION:
            self.lose([rank], f"{where}the fusion center {how}")
        elif code:
            self.lose([rank], f"{where}the process of node {self._config.names[rank]} {how}")

    def lose(self, ranks: Sequence[int], why: str) -> None:
        if FUSION in ranks:
            raise RunError(why)
        if not self._stop.received:
            self.warn(why)
            self._lost.update(ranks)
            if len(self._lost | self._config.revoked) == len(self._config.names):
                raise RunError("every node has ended, so nothing more can be decided")

    def _tell(self, notes: list[Note]) -> None:
        for note in notes:
            self.warn(note.text) if note.warning else self.publish(note)

    def _conclude(self, summary: Summary) -> None:
        self.summary = summary = replace(
            summary,
            scenario=self._run.scenario,
            seed=self._run.seed,
            warnings=[*summary.warnings, *self._warnings],
        )
        if folder := self._to.folder:
            replace_file(folder / "summary.json", summary.to_json(indent=1) + "\n")
            if summary.complete:
                mark_finished(folder)
        # Each of these is imported only if needed, to keep `--json` quick.
        if self._to.style == "json":
            print(summary.to_json(), flush=True)
        elif self._to.style == "table":
            from sensemble.launcher.cli.table import print_summary

            print_summary(summary)
            sys.stdout.flush()
        if folder:
            from sensemble.launcher.report import write_report

            self.publish(Note(f"results are in {folder}; open {write_report(folder)}"))
