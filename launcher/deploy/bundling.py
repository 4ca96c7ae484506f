"""Making bundles: a scenario is cut into one document for each process, and keys are added."""

import json
import math
import re
import secrets
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundles import FORMAT, Document
from sensemble.launcher.runtime.roles import roles_of
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import KeyPair
from sensemble.scenario.loading import Scenario
from sensemble.scenario.nodes import keys_of
from sensemble.scenario.schema import ScenarioTable
from sensemble.settings import FUSION_NAME, MAX_NODES, Sensor, Settings

_LONGEST_STEM = 40

Documents = Mapping[str, Document]  # by label


@dataclass(frozen=True)
class RankList:
    """Who is in a deployment, by rank. A rank is never used again, so revoked nodes leave holes."""

    deployment: str
    sensors: dict[int, Sensor]  # in the scenario's order
    labels: dict[int, str]  # with the fusion center's; fit for a file name and a host name
    revoked: dict[int, str]  # their names


def roster_of(scenario: Scenario, earlier: Documents) -> RankList:
    """Nodes that are in the `earlier` documents keep their ranks and labels."""
    if not isinstance(scenario.settings.detector, str):
        raise InputError(
            "detector: a function cannot be deployed; install it on each host under an entry "
            "point, and give its name"
        )
    empty: Document = {"nodes": [], "deployment": secrets.token_hex(8)}
    fusion = _fusion_of(earlier) if earlier else empty
    ranks = {node["name"]: rank_of(node) for node in fusion["nodes"]}
    names = {rank_of(node): node["name"] for node in (*fusion["nodes"], *fusion.get("revoked", ()))}
    for sensor in scenario.sensors:
        names[ranks.setdefault(sensor.name, len(names))] = sensor.name
    if len(names) > MAX_NODES:
        raise InputError(f"--update: all {MAX_NODES:,} ranks have been used; use --replace")
    sensors = {ranks[sensor.name]: sensor for sensor in scenario.sensors}
    used = {FUSION: FUSION_NAME} | {rank_of(each): label for label, each in earlier.items()}
    for rank, sensor in sensors.items():
        used[rank] = used.get(rank) or label_for(sensor.name, rank, used.values())
    labels = {rank: used[rank] for rank in (FUSION, *sensors)}
    revoked = {rank: name for rank, name in names.items() if rank not in sensors}
    return RankList(fusion["deployment"], sensors, labels, revoked)


def label_for(name: str, rank: int, taken: Collection[str]) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = "-".join(re.findall("[a-z0-9]+", plain))[:_LONGEST_STEM].strip("-") or str(rank)
    while f"node-{stem}" in taken:
        stem += f"-{rank}"
    return f"node-{stem}"


def continued(scenario: Scenario, earlier: Documents) -> tuple[Scenario, float | None]:
    """The scenario and pace of an update, which is the same run with other nodes."""
    fusion = _fusion_of(earlier)
    node = next(each for each in earlier.values() if each is not fusion)
    was, now = ScenarioTable.model_validate(fusion["settings"]).settings(), scenario.settings
    for key, value in vars(was).items():
        if key != "power_budget" and value != getattr(now, key):
            raise InputError(
                f"{scenario.source}: {key}: was deployed as {value!r}, and a running network "
                "cannot change it. --update changes the nodes, links and power_budget; "
                "--replace changes anything"
            )
    windows = fusion.get("windows")
    return replace(scenario, windows=windows, seed=int(node["seed"])), node.get("pace")


def keyless_bundles(
    scenario: Scenario,
    pace: float | None,
    roster: RankList,
    addresses: Mapping[int, str],
    recordings: Mapping[int, str | list[str]],
) -> Documents:
    """`addresses` and `recordings` say where things are once deployed, by rank."""
    ranks, seed = list(roster.sensors), _seed(scenario.seed)
    peers = [
        {"rank": r, "name": s.name, "address": addresses[r]} for r, s in roster.sensors.items()
    ]
    own: dict[int, Document] = {
        FUSION: {
            "scenario": scenario.source,
            "windows": scenario.windows,
            "seed": None if scenario.recorded else seed,
            "nodes": peers,
        }
    }
    if roster.revoked:
        own[FUSION]["revoked"] = [{"rank": r, "name": name} for r, name in roster.revoked.items()]
    for rank, node in zip(ranks, roles_of(scenario, pace).nodes, strict=True):
        sensor = keys_of(replace(node.sensor, address=None))
        own[rank] = {
            "rank": rank,
            "network_size": len(ranks),
            "sensor": sensor | ({"recording": recordings[rank]} if rank in recordings else {}),
            "seed": seed,
            "pace": pace,
            "fusion": {"address": addresses[FUSION]},
            "neighbours": [peers[index] for index in node.neighbours],
        }
    return {
        label: {
            "format": FORMAT,
            "role": "fusion" if rank == FUSION else "node",
            "deployment": roster.deployment,
            "address": addresses[rank],
            "settings": _settings_keys(scenario.settings),
            **own[rank],
        }
        for rank, label in roster.labels.items()
    }


def with_keys(keyless: Document, keys: Mapping[int, KeyPair]) -> str:
    """The text of a bundle, with its own secret key and its peers' public ones."""

    def keyed(peer: Document) -> Document:
        return peer | {"public_key": keys[rank_of(peer)].public}

    bundle = keyless | {"secret_key": keys[rank_of(keyless)].secret}
    if keyless["role"] == "fusion":
        bundle["nodes"] = [keyed(peer) for peer in keyless["nodes"]]
    else:
        bundle["fusion"] = keyed(keyless["fusion"])
        bundle["neighbours"] = [keyed(peer) for peer in keyless["neighbours"]]
    return as_text(bundle)


def changes(earlier: Documents, roster: RankList) -> str:
    before = {rank_of(node): node["name"] for node in _fusion_of(earlier)["nodes"]}
    added = [sensor.name for rank, sensor in roster.sensors.items() if rank not in before]
    revoked = [name for rank, name in before.items() if rank in roster.revoked]
    return (
        f"Added: {', '.join(added) or 'none'}. Revoked: {', '.join(revoked) or 'none'}. "
        "The other keys are kept, as are the run's windows, seed and pace."
    )


def rank_of(document: Document) -> int:
    return int(document.get("rank", FUSION))


def as_text(document: Mapping[str, Any]) -> str:
    """Only ASCII, so that no change of code page can harm it."""
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _fusion_of(documents: Documents) -> Document:
    return next(each for each in documents.values() if each["role"] == "fusion")


def _settings_keys(settings: Settings) -> Document:
    """A key at its default is left out, so that a host on an older release can read the bundle."""
    defaults = asdict(Settings(math.nan, math.nan))
    return {key: value for key, value in asdict(settings).items() if value != defaults[key]}


def _seed(seed: int) -> int | str:
    """Many JSON tools would round a larger number when they save it again."""
    return seed if seed < 2**53 else str(seed)
