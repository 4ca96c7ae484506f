"""A deployment for a LAN: one bundle per process, with each node's recording beside it."""

import ipaddress
from collections.abc import Mapping
from pathlib import Path

from sensemble.address import split_address
from sensemble.errors import InputError
from sensemble.launcher.deploy.drafts import (
    Placement,
    drafts_of,
    labels,
    new_deployment,
    rank_of,
    sealed,
)
from sensemble.launcher.deploy.recordings import files_of
from sensemble.launcher.deploy.writing import Deployment
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import new_keys
from sensemble.protocol.transport.listener import is_literal
from sensemble.scenario.loading import Scenario

_HOW = (
    "Start them all over ssh with: sensemble launch {folder}\n"
    "Or copy each to its host, and there run `sensemble node BUNDLE` or `sensemble fusion BUNDLE`."
)


def has_addresses(scenario: Scenario) -> bool:
    return bool(scenario.fusion_address) or any(sensor.address for sensor in scenario.sensors)


def lan_files(scenario: Scenario, pace: float | None, leave_recordings: bool) -> Deployment:
    addresses, named = _addresses(scenario), labels([s.name for s in scenario.sensors])
    files: dict[str, str | Path] = {}
    recordings = {r: s.recording.path for r, s in enumerate(scenario.sensors) if s.recording}
    for rank, sensor in enumerate(scenario.sensors):
        if sensor.recording and not (sensor.recording.live or leave_recordings):
            path, beside = Path(sensor.recording.path), f"{named[rank]}.recording"
            files |= {f"{beside}/{each.name}": each for each in files_of(path)}
            recordings[rank] = f"{beside}/{path.name}"
    drafts = drafts_of(scenario, pace, new_deployment(), Placement(addresses, recordings))
    keys = {rank_of(draft): new_keys() for draft in drafts.values()}
    files |= {f"{label}.json": sealed(draft, keys) for label, draft in drafts.items()}
    return Deployment(files, private=True, what=f"{len(drafts)} bundles", how=_HOW)


def _addresses(scenario: Scenario) -> dict[int, str]:
    given = {FUSION: scenario.fusion_address} | dict(enumerate(s.address for s in scenario.sensors))
    places = {FUSION: "fusion.address"}
    places |= {rank: f"node {s.name!r}: address" for rank, s in enumerate(scenario.sensors)}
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
