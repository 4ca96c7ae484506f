"""Reads the folder, builds the charts, and fills the template."""

from pathlib import Path
from typing import Any

from sensemble.errors import InputError
from sensemble.fusion.storage.files import (
    DECISIONS_FILE,
    EVENTS_FILE,
    SO_FAR_FILE,
    STATUS_FILE,
    replace_file,
)
from sensemble.launcher.report.chart import Chart
from sensemble.launcher.report.convergence import convergence_charts
from sensemble.launcher.report.history import History, read_history
from sensemble.launcher.report.network import draw_network
from sensemble.launcher.report.noise import noise_rows
from sensemble.launcher.report.roc import comparisons, roc_chart, whole_run
from sensemble.launcher.report.templating import MOST_OPEN_ROWS, template
from sensemble.launcher.report.timeline import MOST_LANES, alarm_chart, statistic_chart
from sensemble.results import Summary, read_summary


def write_report(folder: Path) -> Path:
    """Write report.html into an output folder, even during its run, and return its path."""
    try:
        summary, running = _read_summary(folder)
        history = read_history(folder, summary, running)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None
    try:
        roc = roc_chart(summary)
    except (ArithmeticError, ValueError):
        raise InputError(
            f"{folder / 'summary.json'}: nodes: their laws and quantizers give no ROC"
        ) from None
    page = template("report.html.j2").render(
        summary=summary,
        running=running,
        history=history,
        roc=roc,
        comparisons=comparisons(summary),
        whole_run=whole_run(summary),
        network=draw_network(summary),
        convergence=convergence_charts(summary),
        fits=noise_rows(summary),
        most_lanes=MOST_LANES,
        **_allocation(summary),
        **(_timeline(history, summary) if history else {}),
    )
    replace_file(folder / "report.html", page)
    return folder / "report.html"


def _read_summary(folder: Path) -> tuple[Summary, bool]:
    """With whether its run had not yet ended."""
    if not folder.is_dir():
        cause = "is a file" if folder.exists() else "does not exist"
        raise InputError(f"{folder}: {cause}; give the folder that a run wrote with --out")
    running = (folder / SO_FAR_FILE).is_file()
    path = folder / (SO_FAR_FILE if running else "summary.json")
    if not path.is_file():
        begun = (folder / STATUS_FILE).exists()
        cause = (
            "the nodes have not yet agreed on their powers"
            if begun
            else "a run with --out writes it"
        )
        raise InputError(f"{path}: is missing; {cause}")
    summary = read_summary(path)
    for name in [EVENTS_FILE] + [DECISIONS_FILE] * (not summary.settings.lasting):
        if not (folder / name).is_file():
            raise InputError(f"{folder / name}: is missing; a run with --out writes it")
    return summary, running


def _allocation(summary: Summary) -> dict[str, Any]:
    """A long table opens with the nodes that matter most."""
    nodes = summary.nodes
    if len(nodes) > MOST_OPEN_ROWS:
        nodes = sorted(nodes, key=lambda node: (node.state != "lost", -node.bits, -node.power))
    return {
        "nodes": nodes,
        "most_power": max(node.power for node in nodes) or 1.0,
        "transmitters": sum(node.bits > 0 for node in nodes),
        "bits": sum(node.bits_sent for node in nodes),
    }


def _timeline(history: History, summary: Summary) -> dict[str, Chart]:
    whole, close = (
        (history.strips.whole, history.strips.close_up) if history.strips else (None, None)
    )
    charts = {"statistic": statistic_chart("The whole run", history.whole, whole, history, summary)}
    if view := history.close_up:
        close = (
            close
            if close and close.first < view.columns.stop and view.columns.first < close.stop
            else None
        )
        charts["close_up"] = statistic_chart("Close-up", view, close, history, summary)
        charts["alarms"] = alarm_chart(history.whole.columns, summary)
    return charts
