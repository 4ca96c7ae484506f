"""A bundle file, format 1: all that one process needs, and how it is checked and read.

Bundles are the user's data, and every later release must open them: add optional keys only.
`settings` and `sensor` hold scenario keys, which are just as fixed.
"""

import json
import struct
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import zmq
from pydantic import AfterValidator, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails
from zmq.utils import z85

from sensemble.errors import InputError
from sensemble.fusion.config import FusionConfig
from sensemble.node.config import NodeConfig
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import Endpoint, KeyPair, Peer
from sensemble.scenario.node_keys import NodeTable
from sensemble.scenario.nodes import sensor_from
from sensemble.scenario.schema import ScenarioTable
from sensemble.scenario.values import Address, Name, Real, Seed, Table, Whole
from sensemble.settings import FUSION_NAME, MAX_NODES, MAX_WINDOWS, Settings
from sensemble.tables.text import read_text

FORMAT = 1
MAX_BUNDLE_BYTES = 16 * 2**20
_MOST_COMPLAINTS = 5

Document = dict[str, Any]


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


def _key(text: str) -> str:
    try:
        whole = len(text) == 40 and len(z85.decode(text.encode())) == 32
    except (KeyError, ValueError, struct.error):
        whole = False
    if not whole:
        raise ValueError("should be 40 characters of Z85, as `sensemble deploy` wrote them")
    return text


def _network_wide(table: ScenarioTable) -> ScenarioTable:
    if stray := sorted(table.model_fields_set - {each.name for each in fields(Settings)}):
        raise ValueError(f"{stray[0]} does not belong here")
    if table.window_samples is None and table.window_seconds is None:
        raise ValueError("needs window_samples or window_seconds")
    return table


_Key = Annotated[str, AfterValidator(_key)]
_Rank = Annotated[Whole, Field(ge=0, lt=MAX_NODES)]


class _PeerTable(Table):
    address: Address
    public_key: _Key


class _RankTable(Table):
    rank: _Rank
    name: Name


class _NodePeerTable(_RankTable, _PeerTable):
    pass


class _File(Table):
    format: Annotated[Whole, Field(ge=1, le=FORMAT)]
    deployment: Annotated[str, Field(pattern=r"^[0-9A-Za-z._+-]{1,64}$")]
    address: Address
    secret_key: _Key = Field(repr=False)
    settings: Annotated[ScenarioTable, AfterValidator(_network_wide)]

    def endpoint(self, nodes: list[_NodePeerTable], fusion: _PeerTable | None) -> Endpoint:
        peers = {FUSION: Peer(FUSION_NAME, fusion.address, fusion.public_key)} if fusion else {}
        peers |= {node.rank: Peer(node.name, node.address, node.public_key) for node in nodes}
        if len({peer.public_key for peer in peers.values()}) < len(peers):
            raise InputError("public_key: two peers have the same one, and cannot be told apart")
        return Endpoint(self.address, key_pair(self.secret_key), peers)


class _NodeFile(_File):
    role: Literal["node"]
    rank: _Rank  # revoked nodes leave holes, so it may be past `network_size`
    network_size: Annotated[Whole, Field(ge=1, le=MAX_NODES)]
    sensor: NodeTable
    seed: Seed
    pace: Annotated[Real, Field(ge=1e-6, le=1e7)] | None = None
    fusion: _PeerTable
    neighbours: list[_NodePeerTable]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        ranks = [self.rank, *(node.rank for node in self.neighbours)]
        if len(set(ranks)) < len(ranks) or len(ranks) > self.network_size:
            raise ValueError("rank: it and the neighbours' should differ, and fit in network_size")
        for key in ("gain", "channel_noise", "snr_db"):
            if getattr(self.sensor, key) is None:
                raise ValueError(f"sensor.{key}: is missing")
        if self.sensor.recording is None and self.sensor.noise_variance is None:
            raise ValueError("sensor: needs a noise_variance or a recording")
        if self.sensor.recording is None and self.settings.window_samples is None:
            raise ValueError("settings.window_samples: is missing; a simulated sensor needs it")
        return self

    def bundle(self, folder: Path) -> NodeBundle:
        keys = self.sensor.given()
        try:
            sensor = sensor_from(keys | {"address": self.address}, folder)
        except InputError as error:
            raise InputError(f"sensor.{error}") from None
        names, settings = {n.rank: n.name for n in self.neighbours}, self.settings.settings()
        config = NodeConfig(
            self.rank, self.network_size, sensor, names, settings, self.seed, self.pace
        )
        config = replace(config, secret=self.secret_key)
        given = keys.get("recording", [])
        relative = any(
            not p.startswith(("/", "~")) for p in ([given] if type(given) is str else given)
        )
        travels = relative and not (sensor.recording and sensor.recording.live)
        endpoint = self.endpoint(self.neighbours, self.fusion)
        return NodeBundle(self.deployment, endpoint, config, travels)


class _FusionFile(_File):
    role: Literal["fusion"]
    scenario: str
    windows: Annotated[Whole, Field(ge=0, le=MAX_WINDOWS)] | None = None
    seed: Seed | None = None  # of the simulated truth, by which the decisions are scored
    nodes: Annotated[list[_NodePeerTable], Field(min_length=1)]
    revoked: list[_RankTable] = Field(default_factory=list)

    def bundle(self, folder: Path) -> FusionBundle:
        everyone = sorted([*self.nodes, *self.revoked], key=lambda node: node.rank)
        if [node.rank for node in everyone] != list(range(len(everyone))):
            raise InputError("nodes: their ranks should count from 0, each once")
        config = FusionConfig(
            tuple(n.name for n in everyone), self.settings.settings(), self.windows
        )
        config = replace(config, revoked=frozenset(node.rank for node in self.revoked))
        endpoint = self.endpoint(sorted(self.nodes, key=lambda node: node.rank), None)
        return FusionBundle(self.deployment, endpoint, config, self.scenario, self.seed)


def load_bundle(path: Path) -> Bundle:
    return bundle_from(read_document(path), path)


def read_document(path: Path) -> Any:
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name one of the bundles that are in it")
    text = read_text(path, limit=MAX_BUNDLE_BYTES)
    try:
        return json.loads(text)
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
    kind = _NodeFile if document["role"] == "node" else _FusionFile
    try:
        return kind.model_validate(document).bundle(path.absolute().parent)
    except ValidationError as error:
        details = error.errors()[:_MOST_COMPLAINTS]
        raise InputError("\n".join(f"{path}: {_complaint(each)}" for each in details)) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_bundles(folder: Path) -> dict[Path, Document]:
    """The bundles of a LAN deployment, checked as a whole. The fusion center's is the first."""
    try:
        paths = sorted(p for p in folder.iterdir() if p.suffix == ".json" and p.name[0] != ".")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    found: dict[int, tuple[Path, Document, Bundle]] = {}
    for path in paths:
        if is_bundle(document := read_document(path)):
            bundle = bundle_from(document, path)
            if bundle.rank in found:
                raise InputError(f"{path}: is for the same process as {found[bundle.rank][0]}")
            found[bundle.rank] = path, document, bundle
    if FUSION not in found:
        raise InputError(
            f"{folder}: holds no bundle of a fusion center; "
            "`sensemble deploy` writes bundles for a scenario that has addresses"
        )
    fusion_path, _, fusion = found[FUSION]
    for rank, peer in fusion.endpoint.peers.items():
        if rank not in found:
            raise InputError(f"{folder}: the bundle of node {peer.name!r} is missing; copy it here")
    for rank, (path, _, bundle) in found.items():
        if bundle.deployment != fusion.deployment:
            raise InputError(f"{path}: is from another deployment than {fusion_path}")
        if rank not in (FUSION, *fusion.endpoint.peers):
            raise InputError(f"{path}: is for a node that {fusion_path} does not admit; remove it")
    return {found[rank][0]: found[rank][1] for rank in (FUSION, *fusion.endpoint.peers)}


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
