"""What `launch` sends: a folder's bundles, checked as a whole and sorted by host."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sensemble.address import split_address
from sensemble.errors import InputError
from sensemble.launcher.deploy.bundles import (
    Bundle,
    FusionBundle,
    NodeBundle,
    bundle_from,
    is_bundle,
    read_document,
)
from sensemble.launcher.deploy.orders import PIECE_BYTES, packed
from sensemble.launcher.deploy.recordings import files_of
from sensemble.launcher.deploy.serve import check_recording
from sensemble.protocol.messages import FUSION
from sensemble.tables.text import open_binary, unreadable


@dataclass(frozen=True)
class Parcel:
    path: Path
    bundle: Bundle
    text: str = field(repr=False)
    files: tuple[Path, ...]


@dataclass(frozen=True)
class Consignment:
    fusion: FusionBundle
    hosts: dict[str, list[Parcel]]
    live: bool


def read_consignment(folder: Path) -> Consignment:
    parcels = _parcels(folder)
    fusion = parcels[FUSION].bundle if FUSION in parcels else None
    if not isinstance(fusion, FusionBundle):
        raise InputError(
            f"{folder}: holds no bundle of a fusion center; "
            "`sensemble deploy` writes bundles for a scenario that has addresses"
        )
    for rank, name in enumerate(fusion.config.names):
        if rank not in parcels:
            raise InputError(f"{folder}: the bundle of node {name!r} is missing")
    hosts = defaultdict(list)
    for parcel in parcels.values():
        if parcel.bundle.deployment != fusion.deployment:
            raise InputError(
                f"{parcel.path}: is from another deployment than {parcels[FUSION].path}"
            )
        hosts[split_address(parcel.bundle.endpoint.address)[0]].append(parcel)
    sensors = [p.bundle.config.sensor for p in parcels.values() if isinstance(p.bundle, NodeBundle)]
    return Consignment(fusion, dict(hosts), any(s.recording and s.recording.live for s in sensors))


def opening(parcels: list[Parcel]) -> Iterator[bytes]:
    """The orders that make a host ready."""
    for parcel in parcels:
        yield packed("bundle", (parcel.path.name, parcel.text))
        for path in parcel.files:
            yield from (packed("file", (path.name, piece)) for piece in _pieces(path))
    yield packed("prepare")


def _pieces(path: Path) -> Iterator[bytes]:
    yield b""  # so that even an empty file arrives
    try:
        with open_binary(path) as file:
            while piece := file.read(PIECE_BYTES):
                yield piece
    except OSError as error:
        raise unreadable(path, error) from None


def _parcels(folder: Path) -> dict[int, Parcel]:
    try:
        paths = sorted(p for p in folder.iterdir() if p.suffix == ".json" and p.name[0] != ".")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    parcels: dict[int, Parcel] = {}
    for path in paths:
        if is_bundle(document := read_document(path)):
            bundle = bundle_from(document, path)
            if twin := parcels.get(bundle.rank):
                raise InputError(f"{path}: is for the same process as {twin.path}")
            parcels[bundle.rank] = Parcel(path, bundle, json.dumps(document), _files(bundle, path))
    return parcels


def _files(bundle: Bundle, path: Path) -> tuple[Path, ...]:
    if not isinstance(bundle, NodeBundle) or not (recording := bundle.config.sensor.recording):
        return ()
    if recording.path == "-":
        raise InputError(
            f"{path}: sensor.recording: `launch` has no standard input to give a node; use a "
            "named pipe, or start this network with `sensemble node`"
        )
    if not bundle.travels:
        return ()
    check_recording(bundle)
    return tuple(files_of(Path(recording.path)))
