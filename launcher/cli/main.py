"""The `sensemble` command. Each subcommand imports what it needs only when it runs."""

import contextlib
import gc
import os
import sys
from pathlib import Path

import click

from sensemble.launcher.cli import options
from sensemble.launcher.cli.deploy import COMMANDS
from sensemble.launcher.runtime.imports import collector_paused
from sensemble.launcher.runtime.signals import StopSignals


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sensemble", message="sensemble %(version)s")
def cli() -> None:
    """Distributed signal detection on a shared power budget.

    Without a SCENARIO, commands use a built-in network of ten nodes.
    """


@cli.command()
@options.scenario
@options.windows
@options.seed
@options.pace
@options.out
@options.as_json
@options.as_jsonl
@options.serve
def run(
    scenario: Path | None,
    windows: int | None,
    seed: int | None,
    pace: float | None,
    out: Path | None,
    as_json: bool,
    as_jsonl: bool,
    serve: str | None,
) -> None:
    """Run one OS process per sensor, over TCP on loopback."""
    with collector_paused():
        from sensemble.launcher.runtime.local import run_cluster

    to = options.destination(out, as_json, as_jsonl, serve)
    loaded = options.loaded(scenario, windows, seed)
    sys.exit(run_cluster(loaded, pace, to, StopSignals()).status())


@cli.command()
@options.scenario
@options.windows
@options.seed
@options.out
@options.as_json
@options.as_jsonl
def simulate(
    scenario: Path | None,
    windows: int | None,
    seed: int | None,
    out: Path | None,
    as_json: bool,
    as_jsonl: bool,
) -> None:
    """Run the same network in one process, with the same results."""
    with collector_paused():
        from sensemble.launcher.runtime.local import run_in_memory

    to = options.destination(out, as_json, as_jsonl)
    sys.exit(run_in_memory(options.loaded(scenario, windows, seed), to, StopSignals()).status())


@cli.command()
@click.argument("paths", metavar="[RECORDING_OR_FOLDER]...", type=options.PATH, nargs=-1)
@click.option("--out", type=options.PATH, metavar="FILE", help="[default: scenario.toml]")
@click.option("--format", "sample_format", metavar="NAME", help="Of files that do not state it.")
@click.option(
    "--sample-rate",
    type=click.FloatRange(1e-30, 1e30),
    metavar="HZ",
    help="Of files that do not state it.",
)
def init(
    paths: tuple[Path, ...], out: Path | None, sample_format: str | None, sample_rate: float | None
) -> None:
    """Write a commented scenario for these recordings, or without any for simulated sensors."""
    import shlex

    from sensemble.launcher.init import write_scenario
    from sensemble.launcher.wording import printable

    def say(text: str) -> None:
        click.echo(printable(text))

    keys: dict[str, object] = {"format": sample_format, "sample_rate": sample_rate}
    file, recorded = write_scenario(paths, out, {k: v for k, v in keys.items() if v}, say)
    command = f"sensemble run {shlex.quote(str(file))}" + " --out results" * recorded
    say(f"Wrote {file}. Run it with: {command}")


@cli.command()
@click.option("--out", type=options.PATH, metavar="DIR", default="figures", show_default=True)
def figures(out: Path) -> None:
    """Draw the paper's five figures and two more, as PNG, SVG and CSV."""
    from sensemble.launcher.figures import draw_figures

    draw_figures(out, click.echo)


@cli.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
def report(folder: Path) -> None:
    """Make report.html again from the results stored in DIR."""
    from sensemble.launcher.report import write_report

    click.echo(f"Wrote {write_report(folder)}")


@cli.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON.")
def status(folder: Path, as_json: bool) -> None:
    """Print the state of the run that writes to DIR; exit 1 unless it is healthy and fresh."""
    from sensemble.launcher.watch.check import check_status

    text, healthy = check_status(folder, as_json)
    click.echo(text)
    sys.exit(0 if healthy else 1)


for command in COMMANDS:
    cli.add_command(command)


def main() -> None:
    # A thread pool in each of many processes would only fight for the cores, and forks badly.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        cli()
    except Exception as error:
        from sensemble.errors import InputError, RunError

        if not isinstance(error, InputError | RunError | OSError | MemoryError):
            raise
        options.say(f"error: {str(error) or 'out of memory'}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or Python takes every library apart, object by object, on its way out
