"""A deployment for a LAN: one bundle per process, with each node's recording beside it."""

import ipaddress
from collections.abc import Mapping
from pathlib import Path

from sensemble.address import split_address
from sensemble.errors import InputError
from sensemble.launcher.deploy.bundles import key_pair, read_bundles
from sensemble.launcher.deploy.bundling import (
    Documents,
    RankList,
    changes,
    continued,
    keyless_bundles,
    rank_of,
    roster_of,
    with_keys,
)
from sensemble.launcher.deploy.recordings import packed
from sensemble.launcher.deploy.systemd import Hosts, unit, unit_name
from sensemble.launcher.deploy.writing import Deployment
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import new_keys
from sensemble.protocol.transport.listener import is_literal
from sensemble.scenario.loading import Scenario

_HOW = (
    "Start them all over ssh with: sensemble launch {folder}\n"
    "Or copy each to its host, and there run `sensemble node BUNDLE` or `sensemble fusion BUNDLE`."
)
_HOW_TO_UPDATE = (
    "Copy each bundle over the one on its host: a running `sensemble node` or `sensemble fusion` "
    "takes it up.\nThen start the new nodes. A running `sensemble launch` must be started again."
)


def has_addresses(scenario: Scenario) -> bool:
    return bool(scenario.fusion_address) or any(sensor.address for sensor in scenario.sensors)


def lan_files(
    scenario: Scenario,
    pace: float | None,
    leave_recordings: bool,
    hosts: Hosts | None = None,
    update: Path | None = None,
) -> Deployment:
    """`hosts` is for a lasting network's units. `update` is the folder whose keys are kept."""
    earlier: Documents = {}
    if update:
        earlier = {path.stem: document for path, document in read_bundles(update).items()}
        scenario, pace = continued(scenario, earlier)
    roster = roster_of(scenario, earlier)
    files: dict[str, str | Path] = {}
    recordings = {}
    for rank, sensor in roster.sensors.items():
        recording, beside = sensor.recording, f"{roster.labels[rank]}.recording"
        if recording and not (recording.live or recording.in_memory or leave_recordings):
            copy = packed(recording)
            files |= {f"{beside}/{name}": path for name, path in copy.files.items()}
            recordings[rank] = copy.under(beside)
    keyless = keyless_bundles(scenario, pace, roster, _addresses(scenario, roster), recordings)
    keys = {rank: new_keys() for rank in roster.labels}
    keys |= {rank_of(each): key_pair(each["secret_key"]) for each in earlier.values()}
    files |= {f"{label}.json": with_keys(each, keys) for label, each in keyless.items()}
    notes = [changes(earlier, roster), _HOW_TO_UPDATE] if earlier else [_HOW]
    if hosts and scenario.settings.lasting:
        notes.append(
            f"Each has a systemd unit, which runs it as {hosts.user} from {hosts.folder} "
            "(see --host-user and --host-folder)."
        )
        for label, document in keyless.items():
            name, reads_stdin = unit_name(label), document.get("sensor", {}).get("recording") == "-"
            edited = update / name if update and (update / name).exists() else None
            files[name] = edited or unit(label, hosts, reads_stdin)
            if reads_stdin and not edited:
                notes.append(f"Put a program there that prints the samples, as {label}.feed.")
    return Deployment(files, private=True, what=f"{len(keyless)} bundles", how="\n".join(notes))


def _addresses(scenario: Scenario, roster: RankList) -> dict[int, str]:
    given = {FUSION: scenario.fusion_address} | {r: s.address for r, s in roster.sensors.items()}
    places = {FUSION: "fusion.address"}
    places |= {rank: f"node {s.name!r}: address" for rank, s in roster.sensors.items()}
    addresses = {rank: address for rank, address in given.items() if address}
    for rank in given:
        if fault := _fault(rank, addresses, places):
            raise InputError(f"{scenario.source}: {places[rank]}: {fault}")
    return addresses


def _fault(rank: int, addresses: Mapping[int, str], places: Mapping[int, str]) -> str | None:
    if rank not in addresses:
        return "is missing; on a LAN every process needs one (or use --compose)"
    address = addresses[rank]
    host = split_address(address)[0]
    if is_literal(host) and ipaddress.ip_address(host).is_unspecified:
        return f"{address} names no machine; give the address at which its peers reach it"
    if _is_loopback(address) and not all(map(_is_loopback, addresses.values())):
        return f"{address} is loopback, which the processes on other machines cannot reach"
    for other, taken in addresses.items():
        if other < rank and taken.lower() == address.lower():
            return f"{address} is already taken ({places[other]}); use another port"
    return None


def _is_loopback(address: str) -> bool:
    host = split_address(address)[0]
    return ipaddress.ip_address(host).is_loopback if is_literal(host) else host == "localhost"
