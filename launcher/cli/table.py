"""A run's summary as tables on standard output."""

import json
import sys
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sensemble.launcher.wording import completeness, printable, undecided
from sensemble.results import Summary, summary_from

_MOST_ROWS = 24


def print_summary(given: Summary | dict[str, Any]) -> None:
    summary = (
        given
        if isinstance(given, Summary)
        else summary_from(json.loads(json.dumps(given)), "summary")
    )
    plain = not sys.stdout.isatty()
    console = Console(width=200 if plain else None, markup=False, highlight=False, emoji=False)
    parts = [*_nodes(summary), _allocation(summary), *_quorum(summary), "", *_fits(summary)]
    parts += _events(summary) if summary["seed"] is None else _rates(summary)
    parts += [text for text in (undecided(summary), completeness(summary)) if text]
    for part in parts:
        if isinstance(part, Table):
            part.box = None if plain else box.SIMPLE_HEAD
        console.print(part, soft_wrap=isinstance(part, str))


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        table.add_column(header, justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _number(value: float | None, form: str = ".4g") -> str:
    return "-" if value is None else format(value, form)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _quorum(summary: Summary) -> list[Table | str]:
    """A signal that reaches fewer sensors than this is missed, however strong it is."""
    awake = [node for node in summary["nodes"] if node["bits"]]
    floor = sum(node["weight"] * node["levels"][0] for node in awake)
    rises = sorted((n["weight"] * (n["levels"][-1] - n["levels"][0]) for n in awake), reverse=True)
    needed = sum(total <= summary["threshold"] for total in accumulate(rises, initial=floor))
    if not 1 < needed <= len(awake):
        return []
    return [f"an alarm takes at least {needed} of the {len(awake)} transmitters"]


def _nodes(summary: Summary) -> list[Table | str]:
    nodes = summary["nodes"]
    if len(nodes) > _MOST_ROWS:
        nodes = sorted(
            nodes, key=lambda node: (node["state"] != "lost", -node["bits"], -node["power"])
        )
    rows = (
        [
            node["name"],
            _number(node["gain"], ".3g"),
            _number(node["snr_db"], ".1f"),
            _number(node["power"]),
            str(node["bits"]),
            _number(node["weight"]) if node["bits"] else node["state"],
        ]
        for node in nodes[:_MOST_ROWS]
    )
    table, rest = (
        _table(["node", "gain", "SNR dB", "power", "bits", "weight"], rows),
        nodes[_MOST_ROWS:],
    )
    awake = sum(node["bits"] > 0 for node in rest)
    return [table, f"and {len(rest)} more, of which {awake} transmit", ""] if rest else [table, ""]


def _allocation(summary: Summary) -> str:
    allocation, settings = summary["allocation"], summary["settings"]
    epoch = f"; epoch {allocation['epoch']}" if allocation["epoch"] > 1 else ""
    return (
        f"{settings['scheme']}, by {settings['solver']}: price {allocation['price']:.4g} after "
        f"{allocation['rounds']:,} rounds; power {allocation['power_used']:.4g} of "
        f"{settings['power_budget']:g}{epoch}"
    )


def _rates(summary: Summary) -> list[Table | str]:
    measured, predicted = summary["measured"], summary["predicted"]
    several = summary["allocation"]["epoch"] > 1 and predicted["all_epochs"]
    expected = predicted["all_epochs"] if several else predicted
    rows = [
        [
            label,
            _number(expected[key]),
            _number(measured[key]),
            " to ".join(map(_number, measured[f"{key}_interval"] or [None])),
        ]
        for label, key in (("false alarm", "false_alarm"), ("detection", "detection"))
    ]
    heading = "predicted, all epochs" if several else "predicted"
    if several and expected["windows"] < measured["windows"]:
        heading = f"predicted, last {expected['windows']:,}"
    return [
        _table([_counted(measured["windows"], "window"), heading, "measured", "95% interval"], rows)
    ]


def _fits(summary: Summary) -> list[Table | str]:
    rows = [
        [
            node["name"],
            f"{fit['quiet_from']:g} to {fit['quiet_to']:g} s" + " (estimated)" * fit["estimated"],
            _number(node["law"]["scale"]),
            _number(node["law"]["dof"], ".1f"),
            f"{fit['held_out_alarms']:,} of {fit['held_out_windows']:,}",
        ]
        for node in summary["nodes"]
        if (fit := node["fit"]) and node["law"]
    ]
    headers = ["noise fit", "quiet", "scale", "degrees", "held-out false alarms"]
    return [_table(headers, rows[:_MOST_ROWS]), ""] if rows else []


def _events(summary: Summary) -> list[Table | str]:
    measured, count = summary["measured"], summary["event_count"]
    predicted = summary["predicted"]["all_epochs"] or summary["predicted"]
    rows = (
        [str(number), f"{event['start_s']:.10g}", f"{event['end_s']:.10g}", str(event["alarms"])]
        for number, event in enumerate(summary["events"][:_MOST_ROWS], 1)
    )
    parts: list[Table | str] = [
        f"{_counted(count, 'event')} in {_counted(measured['windows'], 'window')}"
        + f"; predicted per window: false alarm {predicted['false_alarm']:.3g}, "
        f"detection {predicted['detection']:.3g}"
    ]
    parts += [_table(["event", "start s", "end s", "alarms"], rows)] if count else []
    more = count - _MOST_ROWS
    return parts + [f"and {more:,} more; --out lists them all in events.csv"] * (more > 0)
