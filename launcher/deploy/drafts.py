"""Making bundles: a scenario is cut into drafts, which hold no key until they are sealed."""

import json
import math
import re
import secrets
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundle_format import FORMAT, Document
from sensemble.launcher.runtime.roles import is_live, roles_of
from sensemble.node.config import NodeConfig
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import KeyPair
from sensemble.scenario.loading import Scenario
from sensemble.settings import FUSION_NAME, Sensor, Settings

_LONGEST_STEM = 40


@dataclass(frozen=True)
class Placement:
    """Where things are once deployed, by rank."""

    addresses: Mapping[int, str]
    recordings: Mapping[int, str]


def new_deployment() -> str:
    return secrets.token_hex(8)


def labels(names: Sequence[str]) -> dict[int, str]:
    """A distinct label for each process, fit to be a file name and a host name on any system."""
    chosen, taken = {FUSION: FUSION_NAME}, set()
    for rank, name in enumerate(names):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        stem = "-".join(re.findall("[a-z0-9]+", plain))[:_LONGEST_STEM].strip("-") or str(rank)
        while stem in taken:
            stem += f"-{rank}"
        taken.add(stem)
        chosen[rank] = f"node-{stem}"
    return chosen


def drafts_of(
    scenario: Scenario, pace: float | None, deployment: str, placement: Placement
) -> dict[str, Document]:
    """By label."""
    if pace and is_live(scenario):
        raise InputError("--pace: live sensors set their own pace")
    roles, addresses = roles_of(scenario, pace), placement.addresses
    cards = [
        {"rank": rank, "name": name, "address": addresses[rank]}
        for rank, name in enumerate(roles.fusion.names)
    ]
    own = {node.rank: _node_keys(node, cards, placement) for node in roles.nodes}
    own[FUSION] = {
        "scenario": scenario.source,
        "windows": scenario.windows,
        "seed": None if scenario.recorded else _seed(scenario.seed),
        "nodes": cards,
    }
    return {
        label: {
            "format": FORMAT,
            "role": "fusion" if rank == FUSION else "node",
            "deployment": deployment,
            "address": addresses[rank],
            "settings": _settings_keys(scenario.settings),
            **own[rank],
        }
        for rank, label in labels(roles.fusion.names).items()
    }


def sealed(draft: Document, keys: Mapping[int, KeyPair]) -> str:
    """The text of a bundle: the draft, with its own secret key and its peers' public ones."""

    def keyed(card: Document) -> Document:
        return card | {"public_key": keys[rank_of(card)].public}

    bundle = draft | {"secret_key": keys[rank_of(draft)].secret}
    if draft["role"] == "fusion":
        bundle["nodes"] = [keyed(card) for card in draft["nodes"]]
    else:
        bundle["fusion"] = keyed(draft["fusion"])
        bundle["neighbours"] = [keyed(card) for card in draft["neighbours"]]
    return as_text(bundle)


def rank_of(draft: Document) -> int:
    return int(draft.get("rank", FUSION))


def as_text(document: Document) -> str:
    """Only ASCII, so that no change of code page can harm it."""
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _settings_keys(settings: Settings) -> Document:
    """A key at its default is left out, so that a host on an older release can read the bundle."""
    defaults = asdict(Settings(math.nan, math.nan))
    return {key: value for key, value in asdict(settings).items() if value != defaults[key]}


def _node_keys(node: NodeConfig, cards: list[dict[str, Any]], placement: Placement) -> Document:
    return {
        "rank": node.rank,
        "network_size": node.nodes,
        "sensor": _sensor_keys(node.sensor, placement.recordings.get(node.rank)),
        "seed": _seed(node.seed),
        "pace": node.pace,
        "fusion": {"address": placement.addresses[FUSION]},
        "neighbours": [cards[rank] for rank in node.neighbours],
    }


def _sensor_keys(sensor: Sensor, recording: str | None) -> Document:
    keys = asdict(sensor)
    keys |= keys.pop("recording") or {}
    keys |= {"recording": recording, "path": None, "address": None}
    keys["bit_error_rate"] = sensor.bit_error_rate or None
    return {key: value for key, value in keys.items() if value is not None}


def _seed(seed: int) -> int | str:
    """Many JSON tools would round a larger number when they save it again."""
    return seed if seed < 2**53 else str(seed)
