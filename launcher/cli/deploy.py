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

# The process waits for `setup` to write its bundle. If it is lasting, it leaves a sign for the
# health check; if not, it ends when its peers have gone.
_in_container = click.option("--in-container", "--after-setup", is_flag=True, hidden=True)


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
@click.option(
    "--update",
    is_flag=True,
    help="Add and revoke nodes of the deployment in DIR, which may be running; keep its keys.",
)
@click.option(
    "--host-folder",
    type=options.PATH,
    metavar="PATH",
    help="Where the hosts keep their bundles, for new systemd units. [default: DIR]",
)
@click.option("--host-user", metavar="NAME", help="Whom new systemd units run as. [default: you]")
def deploy(
    scenario: Path | None,
    out: Path,
    windows: int | None,
    seed: int | None,
    pace: float | None,
    compose: bool,
    leave_recordings: bool,
    replace: bool,
    update: bool,
    host_folder: Path | None,
    host_user: str | None,
) -> None:
    """Write one bundle per process for a LAN or, without addresses, a compose deployment."""
    from sensemble.launcher.deploy.compose import COMPOSE_FILE, compose_files
    from sensemble.launcher.deploy.lan import has_addresses, lan_files
    from sensemble.launcher.deploy.recordings import try_recordings
    from sensemble.launcher.deploy.systemd import hosts_like_this_one
    from sensemble.launcher.deploy.writing import deployed_files, write_deployment
    from sensemble.launcher.wording import printable

    earlier = deployed_files(out)
    if update and replace:
        raise click.UsageError("--update keeps the keys and --replace makes new ones; choose one")
    if update and not earlier:
        raise click.UsageError(f"--update: {out} holds no deployment")
    loaded = options.loaded(scenario, windows, seed, recordings_here=not leave_recordings)
    for note in () if leave_recordings else try_recordings(loaded):
        options.say("warning: " * note.warning + note.text)
    containers = COMPOSE_FILE in earlier if update else compose or not has_addresses(loaded)
    if compose and not containers:
        raise click.UsageError(f"--compose: the deployment in {out} is for a LAN")
    if containers and (leave_recordings or host_folder or host_user):
        raise click.UsageError("--leave-recordings, --host-folder and --host-user are for a LAN")
    if containers:
        built_in = not update and all(value is None for value in (scenario, windows, seed, pace))
        deployment = compose_files(loaded, pace, built_in, out if earlier else None, update)
    else:
        hosts = hosts_like_this_one(out, host_folder, host_user)
        deployment = lan_files(loaded, pace, leave_recordings, hosts, out if update else None)
    click.echo(printable(write_deployment(deployment, out, replace or update)))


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
@_in_container
def node(
    bundle: Path,
    recording: str | None,
    patience: float | None,
    listen: str | None,
    in_container: bool,
) -> None:
    """Run one sensor node from its BUNDLE."""
    stop = StopSignals()  # before the slow imports, during which process 1 would miss SIGTERM
    from sensemble.launcher.deploy.serve import await_setup, serve_node

    if in_container and not await_setup(bundle, None, stop):
        return
    serve_node(bundle, recording, patience, listen, in_container, stop)


@click.command()
@_bundle
@options.out
@options.as_json
@options.as_jsonl
@options.serve
@_listen
@_in_container
def fusion(
    bundle: Path,
    out: Path | None,
    as_json: bool,
    as_jsonl: bool,
    serve: str | None,
    listen: str | None,
    in_container: bool,
) -> None:
    """Run the fusion center from its BUNDLE. It resumes an unfinished run in --out."""
    stop = StopSignals()
    from sensemble.launcher.deploy.serve import await_setup, serve_fusion

    if in_container and not await_setup(bundle, out, stop):
        return
    to = options.destination(out, as_json, as_jsonl, serve)
    sys.exit(serve_fusion(bundle, to, listen, in_container, stop))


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
@options.serve
def launch(
    folder: Path,
    out: Path | None,
    ssh: str,
    user: str | None,
    remote_program: str,
    as_json: bool,
    as_jsonl: bool,
    serve: str | None,
) -> None:
    """Run all the bundles in DIR on their hosts, over ssh."""
    from sensemble.launcher.deploy.launch import launch_network
    from sensemble.launcher.deploy.ssh import login_from

    to = options.destination(out or folder / "out", as_json, as_jsonl, serve)
    sys.exit(launch_network(folder, login_from(ssh, user, remote_program), to, StopSignals()))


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
