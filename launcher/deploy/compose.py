"""A deployment for compose: one container per process, and one that prepares their volumes."""

from pathlib import Path
from typing import Any

import yaml

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundle_format import Document
from sensemble.launcher.deploy.drafts import Placement, as_text, drafts_of, labels, new_deployment
from sensemble.launcher.deploy.image import context_files
from sensemble.launcher.deploy.recordings import files_of
from sensemble.launcher.deploy.writing import Deployment
from sensemble.node.readers.recognise import HEAD_BYTES, recognise
from sensemble.protocol.messages import FUSION
from sensemble.recording import Recording
from sensemble.scenario.formats import SEISMIC_FORMATS
from sensemble.scenario.loading import Scenario
from sensemble.tables.text import open_binary

# What the setup container finds under its root.
DRAFTS, BUNDLES, OUT, OWNER = "network.json", "bundles", "out", "owner"
# The deployment that is in the image, and so needs no drafts.
BUILT_IN = "built-in"

_PORT = 7700
_HEADER = """\
# Written by `sensemble deploy`. Run it with `docker compose up`; the results appear in ./out.
# `setup` is root only to hand over the mounts, which Docker creates for root. Then, as an
# ordinary user, it makes the keys and puts each process's bundle in a volume of its own.
"""
_HOW = "Start it with: cd {folder} && docker compose up"
# A node gives up on a neighbour whose container has not come up in this long, plus a bit per node.
_PATIENCE_SECONDS, _PATIENCE_PER_NODE = 120, 3

Service = dict[str, Any]


def compose_files(scenario: Scenario, pace: float | None, built_in: bool) -> Deployment:
    """The built-in network is in the image, so that its compose file can stand alone."""
    named, recordings = labels([s.name for s in scenario.sensors]), _recordings(scenario)
    stored = {rank: recording for rank, recording in recordings.items() if not recording.live}
    files = context_files(seismic=any(map(_needs_obspy, stored.values())))
    deployment = BUILT_IN if built_in else new_deployment()
    files["docker-compose.yml"] = _compose_text(named, recordings, deployment)
    if not built_in:
        files[DRAFTS] = as_text(container_drafts(scenario, pace, deployment))
    for rank, recording in stored.items():
        paths = files_of(Path(recording.path))
        files |= {f"recordings/{named[rank]}/{path.name}": path for path in paths}
    return Deployment(files, private=False, what="a compose deployment", how=_HOW)


def container_drafts(
    scenario: Scenario, pace: float | None, deployment: str
) -> dict[str, Document]:
    named = labels([sensor.name for sensor in scenario.sensors])
    addresses = {rank: f"{label}:{_PORT}" for rank, label in named.items()}
    paths = {rank: _inside(recording) for rank, recording in _recordings(scenario).items()}
    return drafts_of(scenario, pace, deployment, Placement(addresses, paths))


def bundle_name(deployment: str) -> str:
    """A volume can outlive its deployment, and no process may start from the stale bundle."""
    return f"{deployment}.json"


def _recordings(scenario: Scenario) -> dict[int, Recording]:
    for sensor in scenario.sensors:
        if sensor.recording and sensor.recording.path == "-":
            raise InputError(
                f"{scenario.source}: node {sensor.name!r}: recording: a container has no "
                "standard input to read; use a named pipe"
            )
    return {rank: s.recording for rank, s in enumerate(scenario.sensors) if s.recording}


def _inside(recording: Recording) -> str:
    return f"/recording/{Path(recording.path).name}"


def _needs_obspy(recording: Recording) -> bool:
    with open_binary(Path(recording.path)) as file:
        name = recording.format or recognise(Path(recording.path), file.read(HEAD_BYTES))
    return name is None or name in SEISMIC_FORMATS


def _compose_text(named: dict[int, str], recordings: dict[int, Recording], deployment: str) -> str:
    patience = _PATIENCE_SECONDS + _PATIENCE_PER_NODE * (len(named) - 1)
    bundle = (f"/bundle/{bundle_name(deployment)}", "--after-setup")
    services = {"setup": _setup(list(named.values()), deployment == BUILT_IN)}
    services[named[FUSION]] = _fusion(("fusion", *bundle, "--out", f"/{OUT}"))
    command = ("node", *bundle, "--patience", str(patience))
    for rank, label in named.items():
        if rank != FUSION:
            services[label] = _node(label, command, recordings.get(rank))
    document = {
        "services": services,
        "networks": {"default": {"internal": True}},
        "volumes": {label: {} for label in named.values()},
    }
    return _HEADER + yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=100)


class _Dumper(yaml.SafeDumper):
    """Short lists stay on one line, and what repeats is spelt out for the reader."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_tuple(self, data: tuple[str, ...]) -> yaml.Node:
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)


_Dumper.add_representer(tuple, _Dumper.represent_tuple)


def _confined(pull_policy: str) -> Service:
    return {
        "image": "sensemble:${COMPOSE_PROJECT_NAME:-local}",
        "pull_policy": pull_policy,  # a registry's image of that name would be a stranger's
        "read_only": True,
        "cap_drop": ("ALL",),
        "security_opt": ("no-new-privileges",),
    }


def _setup(every_label: list[str], built_in: bool) -> Service:
    return _confined("build") | {
        "build": {"context": ".", "args": {"BASE_IMAGE": "${BASE_IMAGE:-python:3.12-slim}"}},
        "command": ("compose-setup", "/setup"),
        "user": "0:0",
        "cap_add": ("CHOWN", "FOWNER", "FSETID", "SETGID", "SETUID"),
        "network_mode": "none",
        "volumes": [
            f"./{OUT}:/setup/{OUT}:z",
            f"./Dockerfile:/setup/{OWNER}:ro,z",
            *([] if built_in else [f"./{DRAFTS}:/setup/{DRAFTS}:ro,z"]),
            *(f"{label}:/setup/{BUNDLES}/{label}" for label in every_label),
        ],
    }


def _process(label: str, command: tuple[str, ...], mounts: list[Any]) -> Service:
    return _confined("never") | {
        "command": command,
        "depends_on": {"setup": {"condition": "service_completed_successfully"}},
        "tmpfs": ("/tmp",),
        "volumes": [f"{label}:/bundle:ro", *mounts],
    }


def _fusion(command: tuple[str, ...]) -> Service:
    # The results belong to the user's group, which this umask lets change and delete them.
    entrypoint = ("sh", "-c", 'umask 002 && exec sensemble "$$@"', "sh")
    return _process("fusion", command, [f"./{OUT}:/{OUT}:z"]) | {"entrypoint": entrypoint}


def _node(label: str, command: tuple[str, ...], recording: Recording | None) -> Service:
    mounts: list[Any] = []
    if recording and recording.live:
        source, target = _literal(recording.path), _literal(_inside(recording))
        mounts.append({"type": "bind", "source": source, "target": target, "read_only": True})
    elif recording:
        mounts.append(f"./recordings/{label}:/recording:ro,z")
    return _process(label, command, mounts)


def _literal(text: str) -> str:
    """Compose would take a single dollar sign for a variable."""
    return text.replace("$", "$$")
