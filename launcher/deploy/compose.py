"""A deployment for compose: one container per process, and one that prepares their volumes."""

import re
import secrets
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import yaml

from sensemble.errors import InputError
from sensemble.launcher.deploy import image
from sensemble.launcher.deploy.bundles import is_bundle, read_document
from sensemble.launcher.deploy.bundling import (
    Documents,
    RankList,
    as_text,
    changes,
    continued,
    keyless_bundles,
    roster_of,
)
from sensemble.launcher.deploy.recordings import needs_obspy, packed
from sensemble.launcher.deploy.serve import IN_TOUCH_FILE
from sensemble.launcher.deploy.writing import Deployment
from sensemble.protocol.messages import FUSION
from sensemble.recording import Recording
from sensemble.scenario.loading import Scenario, load_scenario
from sensemble.settings import Sensor
from sensemble.tables.text import read_text

COMPOSE_FILE = "docker-compose.yml"
# What the setup container finds under its root.
NETWORK, BUNDLES, OUT, OWNER = "network.json", "bundles", "out", "owner"
# The deployment that is in the image, and so needs no network file.
_BUILT_IN = "built-in"
_PORT = 7700
_HEADER = """\
# Written by `sensemble deploy`. Run it with `docker compose up`; the results appear in ./out.
# Only the first `up` builds the image, and needs a network; `up --build` builds it again.
# `setup` is root only to hand over the mounts, which Docker creates for root. Then, as an
# ordinary user, it makes the keys and puts each process's bundle in a volume of its own.
"""
_HOW = "Start it with: cd {folder} && docker compose up"
_HOW_TO_UPDATE = "Apply it with: cd {folder} && docker compose up --detach --remove-orphans"

Service = dict[str, Any]


def compose_files(
    scenario: Scenario,
    pace: float | None,
    built_in: bool,
    folder: Path | None = None,
    update: bool = False,
) -> Deployment:
    """The built-in network is in the image, so that its compose file can stand alone.

    A deployment that is already in `folder` hands on its project, whose containers are replaced.
    """
    earlier = read_network(folder) if folder and update else {}
    if earlier:
        scenario, pace = continued(scenario, earlier)
    roster = roster_of(scenario, earlier)
    keyless = _container_bundles(scenario, pace, roster)
    stored = {
        r: s.recording for r, s in roster.sensors.items() if s.recording and not s.recording.live
    }
    files = image.context_files(seismic=any(map(needs_obspy, stored.values())))
    # The first release named no project, and its volumes hold the keys that an update must keep.
    project = _project_in(folder) or (None if update else f"sensemble-{secrets.token_hex(4)}")
    if built_in:  # the same file as in a checkout
        files[".env"] = f"COMPOSE_PROJECT_NAME={project}\n"
        tag = image.version() + "-${COMPOSE_PROJECT_NAME:-local}"
        roster, project = replace(roster, deployment=_BUILT_IN), "sensemble"
    else:
        tag, files[NETWORK] = image.digest(files), as_text(keyless)
    services = _services(roster, f"sensemble:{tag}", built_in, scenario.settings.lasting)
    files[COMPOSE_FILE] = _compose_text(project, services, roster)
    for rank, recording in stored.items():
        place = f"recordings/{roster.labels[rank]}"
        files |= {f"{place}/{name}": path for name, path in packed(recording).files.items()}
    notes = [changes(earlier, roster), _HOW_TO_UPDATE] if earlier else [_HOW]
    how = "\n".join([*_extensions(scenario), *notes])
    return Deployment(files, private=False, what="a compose deployment", how=how)


def read_network(folder: Path) -> Documents:
    """The keyless bundles of the deployment in this folder."""
    if not (folder / NETWORK).exists():
        roster = replace(roster_of(scenario := load_scenario(), {}), deployment=_BUILT_IN)
        return _container_bundles(scenario, None, roster)
    network = read_document(folder / NETWORK)
    if not isinstance(network, dict) or not all(
        is_bundle(each) and {"deployment", "settings"} <= each.keys() for each in network.values()
    ):
        raise InputError(f"{folder / NETWORK}: is not as `sensemble deploy` wrote it; deploy again")
    return network


def bundle_name(deployment: str, rank: int) -> str:
    """A volume can outlive its deployment or its node, and none may start from the stale bundle."""
    return f"{deployment}.{'fusion' if rank == FUSION else rank}.json"


def _container_bundles(scenario: Scenario, pace: float | None, roster: RankList) -> Documents:
    addresses = {rank: f"{label}:{_PORT}" for rank, label in roster.labels.items()}
    recordings: dict[int, str | list[str]] = {}
    for rank, sensor in roster.sensors.items():
        recording = sensor.recording
        if recording and recording.path == "-":
            raise InputError(
                f"{scenario.source}: node {sensor.name!r}: recording: a container has no "
                "standard input to read; use a named pipe"
            )
        if recording and not recording.in_memory:
            live = recording.live
            recordings[rank] = _pipe(recording) if live else packed(recording).under("/recording")
    return keyless_bundles(scenario, pace, roster, addresses, recordings)


def _pipe(recording: Recording) -> str:
    return f"/recording/{Path(recording.path).name}"


def _project_in(folder: Path | None) -> str | None:
    for name, key in ((".env", "COMPOSE_PROJECT_NAME="), (COMPOSE_FILE, "name: ")):
        if folder and (folder / name).is_file():
            text = read_text(folder / name, limit=2**24)
            if found := re.search(rf"^{key}([a-z0-9][a-z0-9_-]*)\s*$", text, re.MULTILINE):
                return found[1]
    return None


def _extensions(scenario: Scenario) -> list[str]:
    return [
        f"The {role} {entry.name!r} is not part of sensemble: put its package's wheel in "
        "{folder}/source first."
        for role in ("detector", "scheme", "solver")
        for entry in entry_points(group=f"sensemble.{role}s", name=getattr(scenario.settings, role))
    ]


def _compose_text(project: str | None, services: dict[str, Service], roster: RankList) -> str:
    document = ({"name": project} if project else {}) | {
        "services": services,
        "networks": {"default": {"internal": True}},
        "volumes": {label: {} for label in roster.labels.values()},
    }
    return _HEADER + yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=100)


class _Dumper(yaml.SafeDumper):
    """Short lists stay on one line, and what repeats is spelt out for the reader."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_tuple(self, data: tuple[str, ...]) -> yaml.Node:
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)


_Dumper.add_representer(tuple, _Dumper.represent_tuple)


def _services(
    roster: RankList, image_name: str, built_in: bool, lasting: bool
) -> dict[str, Service]:
    """An update must leave a process's container be, so its service says nothing of the others.

    It waits for its bundle by itself: with `depends_on`, it would be made anew whenever setup is.
    """
    confined = {
        "image": image_name,
        "pull_policy": "never",  # a registry's image of that name would be a stranger's
        "read_only": True,
        "cap_drop": ("ALL",),
        "security_opt": ("no-new-privileges",),
    }
    services = {"setup": confined | _setup(list(roster.labels.values()), built_in)}
    for rank, label in roster.labels.items():
        bundle = (f"/bundle/{bundle_name(roster.deployment, rank)}", "--in-container")
        if rank == FUSION:
            own, check = _fusion(bundle), ("sensemble", "status", f"/{OUT}")
        else:
            own = {"command": ("node", *bundle), "volumes": _mounts(label, roster.sensors[rank])}
            check = ("sh", "-c", f"find /tmp/{IN_TOUCH_FILE} -mmin -1 | grep -q .")
        own["volumes"].insert(0, f"{label}:/bundle:ro")
        services[label] = confined | own | {"tmpfs": ("/tmp",)}
        services[label] |= _lasting(check) if lasting else {}
    return services


def _setup(labels: list[str], built_in: bool) -> Service:
    return {
        "build": {"context": ".", "args": {"BASE_IMAGE": "${BASE_IMAGE:-python:3.12-slim}"}},
        "command": ("compose-setup", "/setup"),
        "user": "0:0",
        "cap_add": ("CHOWN", "FOWNER", "FSETID", "SETGID", "SETUID"),
        "network_mode": "none",
        "volumes": [
            f"./{OUT}:/setup/{OUT}:z",
            f"./Dockerfile:/setup/{OWNER}:ro,z",
            *([] if built_in else [f"./{NETWORK}:/setup/{NETWORK}:ro,z"]),
            *(f"{label}:/setup/{BUNDLES}/{label}" for label in labels),
        ],
    }


def _fusion(bundle: tuple[str, ...]) -> Service:
    return {
        # The results belong to the user's group, which this umask lets change and delete them.
        "entrypoint": ("sh", "-c", 'umask 002 && exec sensemble "$$@"', "sh"),
        "command": ("fusion", *bundle, "--out", f"/{OUT}"),
        "volumes": [f"./{OUT}:/{OUT}:z"],
    }


def _mounts(label: str, sensor: Sensor) -> list[Any]:
    if not (recording := sensor.recording):
        return []
    if not recording.live:
        return [f"./recordings/{label}:/recording:ro,z"]
    source, target = _literal(recording.path), _literal(_pipe(recording))
    return [{"type": "bind", "source": source, "target": target, "read_only": True}]


def _lasting(check: tuple[str, ...]) -> Service:
    return {
        "restart": "unless-stopped",
        "healthcheck": {"test": ("CMD", *check), "interval": "30s", "start_period": "2m"},
        "logging": {"driver": "json-file", "options": {"max-size": "10m", "max-file": "3"}},
    }


def _literal(text: str) -> str:
    """Compose would take a single dollar sign for a variable."""
    return text.replace("$", "$$")
