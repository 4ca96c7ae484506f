"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from sensemble.launcher.runtime.outcome import Destination
    from sensemble.scenario.loading import Scenario

PATH = click.Path(path_type=Path)


def _seconds(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (value == 0 or (math.isfinite(value) and 1e-6 <= value <= 1e7)):
        raise click.BadParameter(f"{value} is not 0, or from 1e-6 to 1e7 seconds")
    return value or None


scenario = click.argument("scenario", type=PATH, required=False)
windows = click.option(
    "--windows",
    type=click.IntRange(0, 10**12),
    metavar="W",
    help="Windows to decide; 0 only allocates. [default: 20000, or all of the recordings]",
)
seed = click.option(
    "--seed", type=click.IntRange(0, 2**63 - 1), metavar="S", help="Seeds the simulated samples."
)
pace = click.option(
    "--pace",
    type=float,
    callback=_seconds,
    metavar="SECONDS",
    help="Real time per window. [default: flat out]",
)
out = click.option("--out", type=PATH, metavar="DIR", help="Write the results and a report here.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print only the summary, as JSON.")
as_jsonl = click.option(
    "--jsonl",
    "as_jsonl",
    is_flag=True,
    help="Print only the events, as JSON lines, as they happen.",
)
serve = click.option(
    "--serve",
    metavar="[HOST:]PORT",
    help="Serve a live page, /healthz and /metrics here; on loopback unless HOST is given.",
)


def destination(
    folder: Path | None, as_json: bool, as_jsonl: bool, address: str | None = None
) -> "Destination":
    from sensemble.launcher.runtime.outcome import Destination

    if as_json and as_jsonl:
        raise click.UsageError("--json and --jsonl both need standard output to themselves")
    return Destination(folder, "json" if as_json else "jsonl" if as_jsonl else "table", address)


def loaded(
    path: Path | None, windows: int | None, seed: int | None, recordings_here: bool = True
) -> "Scenario":
    from sensemble.launcher.runtime.roles import overridden
    from sensemble.scenario.loading import read_scenario

    scenario = read_scenario(path, recordings_here)
    for text in scenario.warnings:
        say(f"warning: {text}")
    return overridden(scenario, windows, seed)


def say(text: str) -> None:
    from sensemble.launcher.wording import printable

    click.echo(printable(text), err=True)
