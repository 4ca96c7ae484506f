"""Draws every figure and table into a folder."""

import tempfile
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from sensemble.errors import InputError
from sensemble.launcher.figures.allocation import allocation_figure
from sensemble.launcher.figures.claims import findings
from sensemble.launcher.figures.convergence import convergence_figure
from sensemble.launcher.figures.curves import detection_figure, miss_figure, roc_figure
from sensemble.launcher.figures.frames import frames_figure
from sensemble.launcher.figures.gossip import Failed, run_protocol
from sensemble.launcher.figures.reality import reality_figure, reality_table, table_lines
from sensemble.launcher.figures.setups import FIRST, LONG_WINDOW
from sensemble.launcher.figures.sheet import Sheet, house_style, save_rows, save_sheet

_GOSSIPED = (FIRST, LONG_WINDOW)
_FIGURES: tuple[tuple[str, str, Callable[[], Sheet]], ...] = (
    ("allocation", "power and bits, by running the protocol", partial(allocation_figure, FIRST)),
    ("allocation-long-window", "the same at N = 50", partial(allocation_figure, LONG_WINDOW)),
    ("miss", "miss probability against budget", miss_figure),
    ("roc", "the ROC for several N", roc_figure),
    ("detection", "detection against budget", detection_figure),
    ("reality", "the promise of (12) against real bits", reality_figure),
    ("convergence", "error against gossip rounds", partial(convergence_figure, _GOSSIPED)),
    ("frames", "detection against frame length", frames_figure),
)


def draw_figures(folder: Path, say: Callable[[str], None]) -> None:
    """Write each figure as PNG, SVG and CSV, and the two tables as CSV, over any earlier ones."""
    _prepare(folder)
    with house_style():
        for number, (name, subject, draw) in enumerate(_FIGURES, 1):
            say(f"figure {number} of {len(_FIGURES)}: {subject}")
            save_sheet(draw(), folder / f"figure{number}-{name}")
    for setup in _GOSSIPED:
        if isinstance(run := run_protocol(setup, "dual-ascent"), Failed):
            say(f"at N = {setup.samples}, the figures show that {run.reason}")
    say("testing the paper's claims")
    save_rows([asdict(finding) for finding in findings()], folder / "claims.csv")
    say("comparing promise and reality at three set-ups")
    table = reality_table()
    save_rows(table, folder / "reality.csv")
    for line in table_lines(table):
        say(line)


def _prepare(folder: Path) -> None:
    """Find out now, and not after the first figure, that nothing can be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise InputError(f"--out: {folder}: is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"--out: {folder}: cannot be written to: {error.strerror}") from None
