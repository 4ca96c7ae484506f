"""The look that all figures share, and the files that each becomes."""

import csv
import io
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from sensemble.fusion.storage.files import replace_file, write_error

Row = Mapping[str, float | str | None]

# Okabe and Ito's colours, which stay distinct with any common colour blindness.
BLUE, ORANGE, GREEN, VERMILION, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#5f6a75"

_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 9,
    "axes.titlecolor": GREY,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "lines.linewidth": 1.6,
    "lines.markersize": 5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 2.8,
    "savefig.dpi": 160,
    "svg.hashsalt": "sensemble",  # so that the same figure is the same bytes
}


@dataclass(frozen=True)
class Sheet:
    figure: Figure
    rows: Sequence[Row]


def house_style() -> AbstractContextManager[Any]:
    """It starts from matplotlib's defaults, so a user's matplotlibrc changes nothing."""
    return style.context(["default", _STYLE])


def new_figure(title: str, height: float = 4.4) -> Figure:
    figure = Figure(figsize=(7.0, height), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontsize=11, fontweight="bold")
    return figure


def budget_axis(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="Power budget $P_t$")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))


def save_sheet(sheet: Sheet, stem: Path) -> None:
    save_rows(sheet.rows, stem.with_suffix(".csv"))
    for suffix, metadata in ((".png", {}), (".svg", {"Date": None})):
        path = stem.with_suffix(suffix)
        try:
            sheet.figure.savefig(path, metadata=metadata)
        except OSError as error:
            raise write_error(path, error) from None
        sheet.figure.set_layout_engine("none")  # the second file keeps the layout of the first


def save_rows(rows: Sequence[Row], path: Path) -> None:
    """A key that a row lacks is an empty cell."""
    text = io.StringIO()
    keys = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, keys, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{v:.10g}" if isinstance(v, float) else v for k, v in row.items()})
    replace_file(path, text.getvalue())


def column(rows: Sequence[Row], key: str) -> list[float]:
    """NaN where a row has no number, which matplotlib leaves out."""
    values = (row.get(key) for row in rows)
    return [value if isinstance(value, int | float) else float("nan") for value in values]
