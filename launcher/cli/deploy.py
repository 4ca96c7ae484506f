"""The deployment commands. Each imports what it needs only when it runs."""

import math
import sys
from pathlib import Path

import click

from sensemble.launcher.cli import options
from sensemble.launcher.runtime.signals import StopSignals


def _finite(context: click.Context, option: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value >= 0):
        raise click.BadParameter(f"{value} is not a number of seconds from 0 up")
    return value


_bundle = click.argument("bundle", type=options.PATH)
_listen = click.option(
    "--listen",
    metavar="HOST:PORT",
    help="Listen here, as behind a port forward. [default: the bundle's address]",
)

# podman-compose starts a service without waiting for the one that it depends on to finish.
_after_setup = click.option("--after-setup", is_flag=True, hidden=True)


@click.command()
@options.scenario
@click.option("--out", type=options.PATH, metavar="DIR", required=True, help="Write it here.")
@options.windows
@options.seed
@options.pace
@click.option("--compose", is_flag=True, help="Use containers even if the scenario has addresses.")
@click.option(
    "--leave-recordings",
    is_flag=True,
    help="Copy no recording; each is found at the same absolute path on its node's host.",
)
@click.option("--replace", is_flag=True, help="Replace the deployment in DIR, and so its keys.")
def deploy(
    scenario: Path | None,
    out: Path,
    windows: int | None,
    seed: int | None,
    pace: float | None,
    compose: bool,
    leave_recordings: bool,
    replace: bool,
) -> None:
    """Write one bundle per process for a LAN or, without addresses, a compose deployment."""
    from sensemble.launcher.deploy.compose import compose_files
    from sensemble.launcher.deploy.lan import has_addresses, lan_files
    from sensemble.launcher.deploy.recordings import try_recordings
    from sensemble.launcher.deploy.writing import write_deployment

    loaded = options.loaded(scenario, windows, seed, recordings_here=not leave_recordings)
    if not leave_recordings:
        try_recordings(loaded)
    if has_addresses(loaded) and not compose:
        deployment = lan_files(loaded, pace, leave_recordings)
    elif leave_recordings:
        raise click.UsageError("--leave-recordings is for a LAN; containers get copies")
    else:
        unchanged = all(value is None for value in (scenario, windows, seed, pace))
        deployment = compose_files(loaded, pace, built_in=unchanged)
    click.echo(write_deployment(deployment, out, replace))


@click.command()
@_bundle
@click.option(
    "--recording", metavar="PATH", help="Read this file or pipe instead; - is standard input."
)
@click.option(
    "--patience",
    type=float,
    callback=_finite,
    metavar="SECONDS",
    help="Go on without a neighbour that has not answered by then. [default: wait for ever]",
)
@_listen
@_after_setup
def node(
    bundle: Path,
    recording: str | None,
    patience: float | None,
    listen: str | None,
    after_setup: bool,
) -> None:
    """Run one sensor node from its BUNDLE."""
    stop = StopSignals()  # before the slow imports, during which process 1 would miss SIGTERM
    from sensemble.launcher.deploy.serve import await_setup, serve_node

    if after_setup and not await_setup(bundle, None, stop):
        return
    serve_node(bundle, recording, patience, listen, stop)


@click.command()
@_bundle
@options.out
@options.as_json
@options.as_jsonl
@_listen
@_after_setup
def fusion(
    bundle: Path,
    out: Path | None,
    as_json: bool,
    as_jsonl: bool,
    listen: str | None,
    after_setup: bool,
) -> None:
    """Run the fusion center from its BUNDLE. It resumes an unfinished run in --out."""
    stop = StopSignals()
    from sensemble.launcher.deploy.serve import await_setup, serve_fusion

    if after_setup and not await_setup(bundle, out, stop):
        return
    sys.exit(serve_fusion(bundle, out, options.style(as_json, as_jsonl), listen, stop))


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--out", type=options.PATH, metavar="DIR", help="For the results. [default: DIR/out]")
@click.option(
    "--ssh", default="ssh", metavar="COMMAND", help="The client, such as 'ssh -p 2222 -i KEY'."
)
@click.option("--user", metavar="NAME", help="Log in as this user.")
@click.option(
    "--remote-program",
    default="sensemble",
    metavar="PATH",
    show_default=True,
    help="Where sensemble is on the hosts.",
)
@options.as_json
@options.as_jsonl
def launch(
    folder: Path,
    out: Path | None,
    ssh: str,
    user: str | None,
    remote_program: str,
    as_json: bool,
    as_jsonl: bool,
) -> None:
    """Run all the bundles in DIR on their hosts, over ssh."""
    from sensemble.launcher.deploy.launch import launch_network
    from sensemble.launcher.deploy.ssh import login_from

    login, style = login_from(ssh, user, remote_program), options.style(as_json, as_jsonl)
    sys.exit(launch_network(folder, out or folder / "out", login, style))


@click.command(hidden=True)
def agent() -> None:
    """Run one host's processes for `launch`, which speaks to it on the standard streams."""
    from sensemble.launcher.deploy.agent import serve_launcher

    serve_launcher()


@click.command(name="compose-setup", hidden=True)
@click.argument("root", type=options.PATH)
def compose_setup(root: Path) -> None:
    """Prepare the volumes of a compose deployment, which are mounted under ROOT."""
    StopSignals()  # it is brief, and is better finished than cut short
    from sensemble.launcher.deploy.volumes import prepare_volumes

    click.echo(prepare_volumes(root))


COMMANDS: list[click.Command] = [deploy, node, fusion, launch, agent, compose_setup]
