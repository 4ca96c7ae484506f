"""`sensemble node` and `sensemble fusion`: one process, run from its bundle."""

import os
import signal
import socket
import stat
import time
from dataclasses import replace
from pathlib import Path

from sensemble.address import split_address
from sensemble.errors import InputError, RunError
from sensemble.fusion.process import run_fusion
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.deploy.bundles import Bundle, FusionBundle, NodeBundle, load_bundle
from sensemble.launcher.runtime.cluster import allow_descriptors
from sensemble.launcher.runtime.outcome import Outcome, Style
from sensemble.launcher.runtime.progress import Progress
from sensemble.launcher.runtime.signals import StopSignals
from sensemble.node.process import run_node
from sensemble.protocol.machine import Note
from sensemble.protocol.transport.listener import listen_at

_SETUP_SECONDS = 120.0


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
    path: Path, recording: str | None, patience: float | None, listen: str | None, stop: StopSignals
) -> None:
    bundle, say = load_bundle(path), Progress(None).say
    if not isinstance(bundle, NodeBundle):
        raise InputError(f"{path}: is the fusion center's bundle; use `sensemble fusion`")
    if recording is not None:
        bundle = bundle.reading(recording, live=recording == "-" or Path(recording).is_fifo())
    check_recording(bundle)
    server = _open(bundle, listen)
    for note in _greeting(bundle, path, listen):
        say(note)
    config = replace(bundle.config, patience=patience)
    run_node(config, bundle.endpoint, server, say, [stop.descriptor])
    say(Note("stopped" if stop.received else "the run is over"))


def serve_fusion(
    path: Path, folder: Path | None, style: Style, listen: str | None, stop: StopSignals
) -> int:
    """Return the exit status."""
    bundle = load_bundle(path)
    if not isinstance(bundle, FusionBundle):
        raise InputError(f"{path}: is the bundle of node {bundle.name!r}; use `sensemble node`")
    server, outcome = _open(bundle, listen), outcome_of(bundle, folder, style)
    outcome.claim(bundle.deployment)
    for note in _greeting(bundle, path, listen):
        outcome.progress.say(note)
    outcome.progress.open()
    try:
        recorder = Recorder(bundle.config, folder, outcome.publish, outcome.lists_events)
        summary = run_fusion(bundle.config, bundle.endpoint, server, recorder, [stop.descriptor])
    except RunError as error:
        if not stop.received:
            raise
        outcome.progress.say(Note(str(error)))
        return _status_when_stopped(bundle, stop.received)
    finally:
        outcome.progress.close()
    outcome.conclude(summary)
    if summary["complete"]:
        return 0
    if folder:
        outcome.progress.say(Note("stopped; the same command carries on from here"))
    return _status_when_stopped(bundle, stop.received)


def outcome_of(bundle: FusionBundle, folder: Path | None, style: Style) -> Outcome:
    return Outcome(bundle.scenario, bundle.config.windows, bundle.seed, folder, style)


def check_recording(bundle: NodeBundle) -> None:
    """Before its peers come to count on this node."""
    recording = bundle.config.sensor.recording
    if recording and recording.path != "-":
        try:
            Path(recording.path).stat()
        except OSError as error:
            raise InputError(
                f"node {bundle.name!r}: recording: {recording.path}: {error.strerror}; "
                "it should be there on the node's host, or be named with --recording"
            ) from None


def _status_when_stopped(bundle: FusionBundle, number: int | None) -> int:
    """SIGTERM is how a service is ended, and Ctrl-C how a run with no last window is."""
    cut_short = number == signal.SIGINT and bundle.config.windows is not None
    return 128 + signal.SIGINT if cut_short else 0


def _open(bundle: Bundle, listen: str | None) -> socket.socket:
    if listen is not None:
        try:
            split_address(listen)
        except ValueError as error:
            raise InputError(f"--listen: {error}") from None
    allow_descriptors(len(bundle.endpoint.peers))
    return listen_at(listen or bundle.endpoint.address)


def _greeting(bundle: Bundle, path: Path, listen: str | None) -> list[Note]:
    notes = [Note(f"{bundle.name} is listening on {listen or bundle.endpoint.address}")]
    if path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
        text = f"other users can read the secret key in {path}; chmod 600 it"
        notes.append(Note(text, warning=True))
    return notes
