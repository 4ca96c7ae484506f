"""Reads the folder, builds the charts, and fills the template."""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from sensemble.errors import InputError
from sensemble.launcher.report.chart import Chart, number
from sensemble.launcher.report.convergence import convergence_charts
from sensemble.launcher.report.history import History, read_history
from sensemble.launcher.report.network import draw_network, kind
from sensemble.launcher.report.noise import noise_rows
from sensemble.launcher.report.roc import comparisons, roc_chart, whole_run
from sensemble.launcher.report.timeline import alarm_chart, statistic_chart
from sensemble.launcher.runtime.folder import write_text
from sensemble.launcher.wording import printable
from sensemble.results import Summary, read_summary

_MOST_OPEN_ROWS = 24


def write_report(folder: Path) -> Path:
    """Write report.html into an output folder, and return its path."""
    summary, history = _read(folder)
    try:
        roc = roc_chart(summary)
    except (ArithmeticError, ValueError):
        raise InputError(
            f"{folder / 'summary.json'}: nodes: their laws and quantizers give no ROC"
        ) from None
    page = _template().render(
        summary=summary,
        history=history,
        roc=roc,
        comparisons=comparisons(summary),
        whole_run=whole_run(summary),
        network=draw_network(summary),
        convergence=convergence_charts(summary),
        fits=noise_rows(summary),
        **_allocation(summary),
        **(_timeline(history, summary) if history else {}),
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _read(folder: Path) -> tuple[Summary, History | None]:
    try:
        if not folder.is_dir():
            cause = "is a file" if folder.exists() else "does not exist"
            raise InputError(f"{folder}: {cause}; give the folder that a run wrote with --out")
        for path in (folder / name for name in ("summary.json", "decisions.csv", "events.csv")):
            if not path.is_file():
                raise InputError(f"{path}: is missing; a run with --out has written it by its end")
        summary = read_summary(folder / "summary.json")
        with np.errstate(invalid="ignore"):  # a damaged count is cast before it can be checked
            return summary, read_history(folder, summary)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None


def _allocation(summary: Summary) -> dict[str, Any]:
    """A long table opens with the nodes that matter most."""
    nodes = summary.nodes
    if len(nodes) > _MOST_OPEN_ROWS:
        nodes = sorted(nodes, key=lambda node: (node.state != "lost", -node.bits, -node.power))
    return {
        "nodes": nodes,
        "most_power": max(node.power for node in nodes) or 1.0,
        "transmitters": sum(node.bits > 0 for node in nodes),
        "bits": sum(node.bits for node in nodes),
    }


def _timeline(history: History, summary: Summary) -> dict[str, Chart]:
    charts = {"statistic": statistic_chart("The whole run", history.whole, history, summary)}
    if history.close_up:
        charts["close_up"] = statistic_chart("Close-up", history.close_up, history, summary)
        charts["alarms"] = alarm_chart(history.whole, summary)
    return charts


def _visible(value: object) -> object:
    return printable(value) if type(value) is str else value


def _utc(unix: float) -> str:
    try:
        return datetime.fromtimestamp(unix, UTC).isoformat(" ", "milliseconds")[:-6]
    except (OverflowError, OSError, ValueError):
        return f"Unix time {unix:g}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number,
        kind=kind,
        utc=_utc,
        counted=_counted,
        whole="{:,}".format,
        seconds="{:,.10g}".format,
    )
    environment.globals["open_rows"] = _MOST_OPEN_ROWS
    return environment.get_template("report.html.j2")
