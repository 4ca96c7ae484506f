"""A run's summary as tables on standard output."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sensemble.launcher import wording
from sensemble.launcher.wording import counted, printable
from sensemble.results import Event, Summary

_MOST_ROWS = 24
_MOST_SENSORS = 12

Parts = list[Table | str]


def print_summary(summary: Summary) -> None:
    plain = not sys.stdout.isatty()
    console = Console(width=1_000 if plain else None, markup=False, highlight=False, emoji=False)
    parts = [*_doubts(summary), *_nodes(summary), _allocation(summary)]
    parts += [
        *_lines(wording.quorum(summary) or "no alarm is possible", wording.frame_cost(summary)),
        "",
        *_fits(summary),
    ]
    parts += _rates(summary) if summary.simulated else _events(summary, console.width)
    parts += _lines(
        wording.undecided(summary), wording.blind(summary), wording.completeness(summary)
    )
    for part in parts:
        if isinstance(part, Table):
            part.box = None if plain else box.SIMPLE_HEAD
            console.print(part)
        else:
            console.print(printable(part), soft_wrap=True)


def _lines(*texts: str) -> Parts:
    return [text for text in texts if text]


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        table.add_column(header, justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _number(value: float | None, form: str = ".4g") -> str:
    return "-" if value is None else format(value, form)


def _doubts(summary: Summary) -> Parts:
    if not summary.doubts:
        return []
    heading = "WARNING: the false-alarm rate of this run cannot be predicted"
    return [heading, *(f"  {text}" for text in summary.doubts), ""]


def _nodes(summary: Summary) -> Parts:
    nodes = summary.nodes
    if len(nodes) > _MOST_ROWS:
        nodes = sorted(nodes, key=lambda node: (node.state != "lost", -node.bits, -node.power))
    rows = (
        [
            node.name,
            _number(node.gain, ".3g"),
            _number(node.snr_db, ".1f"),
            _number(node.power),
            _number(node.bits_sent, ".3g"),
            _number(node.weight) if node.bits else node.state,
        ]
        for node in nodes[:_MOST_ROWS]
    )
    table = _table(["node", "gain", "SNR dB", "power", "bits", "weight"], rows)
    rest = nodes[_MOST_ROWS:]
    awake = sum(node.bits > 0 for node in rest)
    return [table, f"and {len(rest)} more, of which {awake} transmit", ""] if rest else [table, ""]


def _allocation(summary: Summary) -> str:
    allocation, settings = summary.allocation, summary.settings
    epoch = f"; epoch {allocation.epoch}" if allocation.epoch > 1 else ""
    return (
        f"{settings.scheme}, by {settings.solver}: price {allocation.price:.4g} after "
        f"{allocation.rounds:,} rounds; power {allocation.power_used:.4g} of "
        f"{settings.power_budget:g}{epoch}"
    )


def _rates(summary: Summary) -> Parts:
    measured, heading = summary.measured, "predicted"
    mean = summary.predicted.all_epochs if summary.allocation.epoch > 1 else None
    if mean:
        partly = mean.windows < measured.windows
        heading = f"predicted, {mean.windows:,} of them" if partly else "predicted, all epochs"
    rows = [
        [
            key.replace("_", " "),
            _number((mean or summary.predicted)[key]),
            _number(measured[key]),
            " to ".join(map(_number, measured[f"{key}_interval"] or [None])),
        ]
        for key in ("false_alarm", "detection")
    ]
    headers = [counted(measured.windows, "window"), heading, "measured", "95% interval"]
    return [_table(headers, rows)]


def _fits(summary: Summary) -> Parts:
    rows = [
        [
            node.name,
            f"{fit.quiet_from:g} to {fit.quiet_to:g} s" + " (estimated)" * fit.estimated,
            _number(node.law.scale),
            _number(node.law.dof, ".1f"),
            f"{fit.held_out_alarms:,} of {fit.held_out_windows:,}",
        ]
        for node in summary.nodes
        if (fit := node.fit) and node.law
    ]
    headers = ["noise fit", "quiet", "scale", "degrees", "held-out false alarms"]
    return [_table(headers, rows[:_MOST_ROWS]), ""] if rows else []


def _events(summary: Summary, width: int) -> Parts:
    count, events = summary.event_count or 0, summary.events or []
    heading = f"{counted(count, 'event')} in {counted(summary.measured.windows, 'window')}"
    parts: Parts = ["; ".join(filter(None, (heading, wording.prediction(summary))))]
    parts += _event_lines(events[:_MOST_ROWS], width) if events else []
    more = count - _MOST_ROWS
    parts += [f"and {more:,} more; --out lists them all in events.csv"] * (more > 0)
    return [*parts, *_lines(wording.target(summary), summary.threshold_basis)]


def _event_lines(events: list[Event], width: int) -> list[str]:
    """Where the sensors do not fit beside the figures, they go under them."""
    dated = any(event.start_utc for event in events)
    rows = [["event", "start s", "end s", "alarms", *["start UTC", "end UTC"] * dated, "chance"]]
    for number, event in enumerate(events, 1):
        start, end = map(wording.readable_utc, (event.start_utc, event.end_utc))
        figures = [str(number), f"{event.start_s:.10g}", f"{event.end_s:.10g}", str(event.alarms)]
        rows.append([*figures, *[start, end[11:]] * dated, _number(event.chance, ".2g")])
    sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
    figures = [
        "  ".join([row[0].ljust(sizes[0]), *map(str.rjust, row[1:], sizes[1:])]) for row in rows
    ]
    names = ["sensors", *(wording.listed(event.sensors, _MOST_SENSORS) for event in events)]
    lines = [f"{left}  {right}".rstrip() for left, right in zip(figures, names, strict=True)]
    if max(map(len, lines)) <= width:
        return lines
    return [figures[0], *(f"{a}\n       {b}" for a, b in zip(figures[1:], names[1:], strict=True))]
