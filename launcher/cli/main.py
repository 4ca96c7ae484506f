"""The `sensemble` command. Each subcommand imports what it needs only when it runs."""

import contextlib
import os
import sys
from pathlib import Path

import click

from sensemble.launcher.cli import options
from sensemble.launcher.cli.deploy import COMMANDS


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
def run(
    scenario: Path | None,
    windows: int | None,
    seed: int | None,
    pace: float | None,
    out: Path | None,
    as_json: bool,
    as_jsonl: bool,
) -> None:
    """Run one OS process per sensor, over TCP on loopback."""
    from sensemble.launcher.runtime.local import run_cluster

    style = options.style(as_json, as_jsonl)
    sys.exit(run_cluster(options.loaded(scenario, windows, seed), pace, out, style))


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
    from sensemble.launcher.runtime.local import run_in_memory

    style = options.style(as_json, as_jsonl)
    sys.exit(run_in_memory(options.loaded(scenario, windows, seed), out, style))


@cli.command()
@click.argument("file", type=options.PATH, default="scenario.toml")
def init(file: Path) -> None:
    """Write a commented scenario to FILE (default: scenario.toml)."""
    import shlex

    from sensemble.errors import InputError
    from sensemble.scenario.loading import BUILT_IN

    file = file / "scenario.toml" if file.is_dir() else file
    try:
        with file.open("xb") as new:
            new.write(BUILT_IN.read_bytes())
    except FileExistsError:
        raise InputError(f"{file}: already exists; name another file") from None
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    click.echo(f"Wrote {file}. Run it with: sensemble run {shlex.quote(str(file))}")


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
        from sensemble.launcher.runtime.progress import printable

        if not isinstance(error, InputError | RunError | OSError | MemoryError):
            raise
        click.echo(printable(f"error: {str(error) or 'out of memory'}"), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
