"""Reading a bundle: all that one process needs, checked."""

import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import zmq
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sensemble.errors import InputError
from sensemble.fusion.config import FusionConfig
from sensemble.launcher.deploy.bundle_format import FORMAT, FusionFile, NodeCard, NodeFile
from sensemble.node.config import NodeConfig
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import Endpoint, KeyPair, Peer
from sensemble.recording import Recording
from sensemble.scenario.node_keys import NodeTable
from sensemble.scenario.nodes import located
from sensemble.settings import FUSION_NAME, Sensor
from sensemble.tables.text import read_text

MAX_BUNDLE_BYTES = 16 * 2**20
_MOST_COMPLAINTS = 5


@dataclass(frozen=True)
class NodeBundle:
    deployment: str
    endpoint: Endpoint
    config: NodeConfig
    travels: bool  # its recording is named relative to the bundle, and so goes where that goes

    @property
    def rank(self) -> int:
        return self.config.rank

    @property
    def name(self) -> str:
        return self.config.sensor.name

    def reading(self, path: str, live: bool) -> "NodeBundle":
        """This node with another file or pipe, read in the same way."""
        sensor = self.config.sensor
        if sensor.recording is None:
            raise InputError(
                f"--recording: node {self.name!r} is simulated; "
                "give it a recording in the scenario, and deploy again"
            )
        sensor = replace(sensor, recording=replace(sensor.recording, path=path, live=live))
        return replace(self, config=replace(self.config, sensor=sensor))


@dataclass(frozen=True)
class FusionBundle:
    deployment: str
    endpoint: Endpoint
    config: FusionConfig
    scenario: str
    seed: int | None
    rank: int = field(default=FUSION, init=False)
    name: str = field(default=FUSION_NAME, init=False)


Bundle = NodeBundle | FusionBundle


def load_bundle(path: Path) -> Bundle:
    return bundle_from(read_document(path), path)


def read_document(path: Path) -> Any:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name one of the bundles that are in it")
    try:
        return json.loads(read_text(path, limit=MAX_BUNDLE_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not a bundle, for it is not valid JSON: {error}") from None


def is_bundle(document: Any) -> bool:
    return isinstance(document, dict) and document.get("role") in ("node", "fusion")


def bundle_from(document: Any, path: Path) -> Bundle:
    """`path` names it in messages, and anchors a relative recording."""
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{path}: format: is {version}, and this release reads up to {FORMAT}; "
            "upgrade sensemble on this machine"
        )
    if not is_bundle(document):
        raise InputError(f'{path}: is not a bundle: its role should be "node" or "fusion"')
    try:
        if document["role"] == "node":
            return _node(NodeFile.model_validate(document), path)
        return _fusion(FusionFile.model_validate(document))
    except ValidationError as error:
        details = error.errors()[:_MOST_COMPLAINTS]
        raise InputError("\n".join(f"{path}: {_complaint(each)}" for each in details)) from None


def key_pair(secret: str) -> KeyPair:
    return KeyPair(zmq.curve_public(secret.encode()).decode(), secret)


def _complaint(detail: ErrorDetails) -> str:
    """Never the value, which may be the secret key."""
    place = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in detail["loc"])[1:]
    cause = {
        "missing": "is missing",
        "model_type": "should be an object",
        "extra_forbidden": "unknown key; is it misspelt, or from a later release?",
    }.get(detail["type"], detail["msg"].removeprefix("Value error, ").removeprefix("Input "))
    return f"{place}: {cause}" if place else cause


def _node(file: NodeFile, path: Path) -> NodeBundle:
    peers = {FUSION: Peer(FUSION_NAME, file.fusion.address, file.fusion.public_key)}
    config = NodeConfig(
        file.rank,
        file.network_size,
        _sensor(file.sensor, file.address, path),
        {card.rank: card.name for card in file.neighbours},
        file.settings.settings(),
        file.seed,
        file.pace,
    )
    endpoint = Endpoint(file.address, key_pair(file.secret_key), peers | _peers(file.neighbours))
    stored = config.sensor.recording is not None and not config.sensor.recording.live
    travels = stored and not str(file.sensor.recording).startswith(("/", "~"))
    return NodeBundle(file.deployment, endpoint, config, travels)


def _fusion(file: FusionFile) -> FusionBundle:
    cards = sorted(file.nodes, key=lambda card: card.rank)
    names = tuple(card.name for card in cards)
    endpoint = Endpoint(file.address, key_pair(file.secret_key), _peers(cards))
    config = FusionConfig(names, file.settings.settings(), file.windows)
    return FusionBundle(file.deployment, endpoint, config, file.scenario, file.seed)


def _peers(cards: list[NodeCard]) -> dict[int, Peer]:
    return {card.rank: Peer(card.name, card.address, card.public_key) for card in cards}


def _sensor(table: NodeTable, address: str, path: Path) -> Sensor:
    keys: dict[str, Any] = table.model_dump(exclude_none=True) | {"address": address}
    for key in ("gain", "channel_noise", "snr_db"):
        if key not in keys:
            raise InputError(f"{path}: sensor.{key}: is missing")
    if table.recording:
        keys["recording"] = _recording(keys, path)
    elif table.noise_variance is None:
        raise InputError(f"{path}: sensor: needs a noise_variance or a recording")
    return Sensor(**{each.name: keys[each.name] for each in fields(Sensor) if each.name in keys})


def _recording(keys: dict[str, Any], path: Path) -> Recording:
    options = {each.name: keys[each.name] for each in fields(Recording) if each.name in keys}
    if not isinstance(options.get("channel", 0), int | str):
        raise InputError(f"{path}: sensor.channel: should be a name or a number from 0")
    if keys["recording"] == "-":
        return replace(Recording("-", **options), live=True)
    return Recording(str(located(keys["recording"], path.absolute().parent)), **options)
