"""`sensemble node` and `sensemble fusion`: one process, run from its bundle."""

import contextlib
import math
import os
import signal
import socket
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Generic, TypeVar

from sensemble.address import split_address
from sensemble.errors import InputError, RunError
from sensemble.fusion.config import FusionConfig
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.process import run_fusion
from sensemble.launcher.deploy.bundles import Bundle, FusionBundle, NodeBundle, load_bundle
from sensemble.launcher.runtime.outcome import Destination, Ending, RunOutcome
from sensemble.launcher.runtime.progress import Display
from sensemble.launcher.runtime.roles import supervised
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.launcher.runtime.supervisor import descriptors_for
from sensemble.node.config import NodeConfig
from sensemble.node.machine import NodeMachine
from sensemble.node.process import run_node
from sensemble.protocol.machine import Note
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import Endpoint
from sensemble.protocol.transport.listener import listen_at
from sensemble.scenario.wildcards import recording_files

# A node in a container touches this file, in its temporary folder, while all is well.
IN_TOUCH_FILE = "in-touch"
_SETUP_SECONDS = 120.0
# Containers come up one by one, so each of these grows with the network.
_NEIGHBOUR_SECONDS, _NEIGHBOUR_SECONDS_PER_NODE = 120.0, 3.0
_GIVE_UP_SECONDS, _GIVE_UP_SECONDS_PER_NODE = 30.0, 1.0

Kind = TypeVar("Kind", NodeBundle, FusionBundle)


class BundleFile(Generic[Kind]):
    """A running process's bundle, which `deploy --update` or an operator may write anew."""

    def __init__(self, path: Path, load: Callable[[Path], Kind]) -> None:
        self._path, self._seen = path, version_of(path)
        self._load: Callable[[Path], Kind] = load
        self.bundle: Kind = load(path)

    def changed(self, say: Callable[[Note], None]) -> bool:
        """Whether `bundle` is new. A file that will not do is ignored until it changes again."""
        if self._seen == (version := version_of(self._path)):
            return False
        self._seen = version
        try:
            bundle = self._load(self._path)
            if fault := _not_an_update(self.bundle, bundle):
                raise InputError(f"{self._path}: {fault}")
        except InputError as error:
            say(Note(f"{error}; going on with the bundle that was read before", warning=True))
            return False
        before, self.bundle = self.bundle, bundle
        if bundle.endpoint.address != before.endpoint.address:
            say(Note(f"restart it to listen on {bundle.endpoint.address}", warning=True))
        if bundle != before:
            say(Note(f"took up the new {self._path}"))
        return bundle != before


class Absence:
    """Ends a container whose peers have gone. Nothing else would, and `up` waits for them all."""

    def __init__(self, who: str, nodes: int, now: float) -> None:
        self._who, self._heard_at = who, now
        self._limit = _GIVE_UP_SECONDS + _GIVE_UP_SECONDS_PER_NODE * nodes

    def note(self, present: bool, now: float) -> None:
        if present:
            self._heard_at = now
        elif now > self._heard_at + self._limit:
            raise RunError(f"{self._who} has been silent for {self._limit:g} s; see the logs")


def await_setup(bundle: Path, folder: Path | None, stop: StopSignals) -> bool:
    """Wait for a container's mounts to be prepared. False if it was stopped meanwhile.

    If they never are, opening them gives the error.
    """
    deadline = time.monotonic() + _SETUP_SECONDS
    while not stop.received and time.monotonic() < deadline:
        if os.access(bundle, os.R_OK) and (folder is None or os.access(folder, os.W_OK)):
            break
        time.sleep(0.1)
    return not stop.received


def serve_node(
    path: Path,
    recording: str | None,
    patience: float | None,
    listen: str | None,
    in_container: bool,
    stop: StopSignals,
) -> None:
    def load(path: Path) -> NodeBundle:
        bundle = load_bundle(path)
        if not isinstance(bundle, NodeBundle):
            raise InputError(f"{path}: is the fusion center's bundle; use `sensemble fusion`")
        config = replace(bundle.config, patience=patience)
        if in_container and patience is None and not config.settings.lasting:
            seconds = _NEIGHBOUR_SECONDS + _NEIGHBOUR_SECONDS_PER_NODE * config.nodes
            config = replace(config, patience=seconds)
        return replace(bundle, config=config if recording is None else _reading(config, recording))

    def updates() -> tuple[NodeConfig, Endpoint] | None:
        return (file.bundle.config, file.bundle.endpoint) if file.changed(display.say) else None

    next_look = 0.0 if in_container else math.inf

    def observe(machine: NodeMachine) -> None:
        nonlocal next_look
        if (now := time.monotonic()) >= next_look:
            next_look, present = now + 1.0, FUSION not in machine.awaited()
            if not config.settings.lasting:
                absence.note(present, now)
            elif present:
                Path(tempfile.gettempdir(), IN_TOUCH_FILE).touch()

    file = BundleFile(path, load)
    config, endpoint = file.bundle.config, file.bundle.endpoint
    absence = Absence("the fusion center", config.nodes, time.monotonic())
    check_recording(file.bundle)
    display = Display(None, timed=bool(config.sensor.recording and config.sensor.recording.live))
    with contextlib.closing(display), _listening(file.bundle, listen) as server:
        _greet(file.bundle, path, listen, display.say)
        run_node(config, endpoint, server, display.say, [stop.descriptor], updates, observe)
        display.say(Note("stopped" if stop.received else "the run is over"))


def serve_fusion(
    path: Path, to: Destination, listen: str | None, in_container: bool, stop: StopSignals
) -> int:
    """Return the exit status."""

    def load(path: Path) -> FusionBundle:
        bundle = load_bundle(path)
        if not isinstance(bundle, FusionBundle):
            raise InputError(f"{path}: is the bundle of node {bundle.name!r}; use `sensemble node`")
        return replace(bundle, config=supervised(bundle.config)) if in_container else bundle

    file = BundleFile(path, load)
    bundle, config = file.bundle, file.bundle.config
    shortfall: str | None = None
    absence = Absence("every node", len(config.names), time.monotonic())
    next_look = math.inf if config.patience is None else 0.0

    def updates() -> tuple[FusionConfig, Endpoint] | None:
        return (file.bundle.config, file.bundle.endpoint) if file.changed(outcome.publish) else None

    def observe(machine: FusionMachine) -> None:
        nonlocal shortfall, next_look
        shortfall = machine.shortfall
        if (now := time.monotonic()) >= next_look:
            next_look = now + 1.0
            absence.note(len(machine.awaited()) < len(file.bundle.endpoint.peers), now)

    def work() -> Ending:
        _greet(bundle, path, listen, outcome.publish)
        outcome.show_progress()
        recorder, stops = outcome.recorder(outcome.publish), [stop.descriptor]
        summary = run_fusion(config, bundle.endpoint, server, recorder, stops, observe, updates)
        return Ending(summary, shortfall)

    # The bundle does not say whether the sensors are live, but only such a run may have no end.
    outcome = RunOutcome(config, bundle.scenario, bundle.seed, config.windows is None, to, stop)
    with _listening(bundle, listen) as server:
        outcome.conduct(work, bundle.deployment)
    if outcome.summary and outcome.summary.complete:
        return 0
    outcome.publish(Note("stopped" + "; the same command carries on from here" * bool(to.folder)))
    # SIGTERM is how a service is ended, and Ctrl-C how a run with no last window is.
    cut_short = stop.received == signal.SIGINT and config.windows is not None
    return 128 + signal.SIGINT if cut_short else 0


def check_recording(bundle: NodeBundle) -> None:
    """Before its peers come to count on this node. A lasting one waits for its pipe."""
    recording = bundle.config.sensor.recording
    if recording and recording.path != "-" and not bundle.config.settings.lasting:
        try:
            recording_files(recording)
        except InputError as error:
            raise InputError(
                f"node {bundle.name!r}: recording: {error}; "
                "it should be there on the node's host, or be named with --recording"
            ) from None


def _reading(config: NodeConfig, path: str) -> NodeConfig:
    """This node with another file or pipe, read in the same way."""
    sensor = config.sensor
    if sensor.recording is None:
        raise InputError(
            f"--recording: node {sensor.name!r} is simulated; "
            "give it a recording in the scenario, and deploy again"
        )
    live = path == "-" or Path(path).is_fifo() or config.settings.lasting
    recording = replace(sensor.recording, path=path, more_paths=(), live=live)
    return replace(config, sensor=replace(sensor, recording=recording))


def version_of(path: Path) -> object:
    """A bundle that came through a pipe cannot be read again, and so never changes."""
    try:
        about = path.stat()
    except OSError:
        return None
    return stat.S_ISREG(about.st_mode) and (about.st_ino, about.st_size, about.st_ctime_ns)


def _not_an_update(before: Bundle, after: Bundle) -> str | None:
    if before.deployment != after.deployment:
        return "is from another deployment, which takes a restart"
    if (before.rank, before.endpoint.keys) != (after.rank, after.endpoint.keys):
        return "has another rank or key, which takes a restart"
    if isinstance(before, FusionBundle) and isinstance(after, FusionBundle):
        was, now = before.config, after.config
        if now.names[: len(was.names)] != was.names or not was.revoked <= now.revoked:
            return "is older than the one in use"
        budget = now.settings.power_budget
        if (replace(was.settings, power_budget=budget), was.windows) != (now.settings, now.windows):
            return "has other settings, which takes a restart"
    return None


@contextlib.contextmanager
def _listening(bundle: Bundle, listen: str | None) -> Iterator[socket.socket]:
    if listen is not None:
        try:
            split_address(listen)
        except ValueError as error:
            raise InputError(f"--listen: {error}") from None
    with descriptors_for(len(bundle.endpoint.peers)):
        yield listen_at(listen or bundle.endpoint.address)


def _greet(bundle: Bundle, path: Path, listen: str | None, say: Callable[[Note], None]) -> None:
    say(Note(f"{bundle.name} is listening on {listen or bundle.endpoint.address}"))
    if path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
        say(Note(f"other users can read the secret key in {path}; chmod 600 it", warning=True))
