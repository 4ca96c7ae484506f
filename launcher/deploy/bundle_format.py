"""The keys of a bundle file, format 1.

Bundles are the user's data, and every later release must open them: add optional keys only.
`settings` and `sensor` hold scenario keys, which are just as fixed.
"""

import struct
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator
from zmq.utils import z85

from sensemble.scenario.node_keys import NodeTable
from sensemble.scenario.schema import ScenarioTable
from sensemble.scenario.values import Address, Name, Real, Seed, Table, Whole
from sensemble.settings import MAX_NODES, MAX_WINDOWS, Settings

FORMAT = 1

Document = dict[str, Any]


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


Key = Annotated[str, AfterValidator(_key)]
Rank = Annotated[Whole, Field(ge=0, lt=MAX_NODES)]


class Card(Table):
    """How to reach a process, and how to know it."""

    address: Address
    public_key: Key


class NodeCard(Card):
    rank: Rank
    name: Name


class _Shared(Table):
    format: Literal[1]
    deployment: Annotated[str, Field(pattern=r"^[0-9A-Za-z._+-]{1,64}$")]
    address: Address
    secret_key: Key = Field(repr=False)
    settings: Annotated[ScenarioTable, AfterValidator(_network_wide)]


class NodeFile(_Shared):
    role: Literal["node"]
    rank: Rank
    network_size: Annotated[Whole, Field(ge=1, le=MAX_NODES)]
    sensor: NodeTable
    seed: Seed
    pace: Annotated[Real, Field(ge=1e-6, le=1e7)] | None = None
    fusion: Card
    neighbours: list[NodeCard]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        ranks = [self.rank, *(card.rank for card in self.neighbours)]
        if len(set(ranks)) < len(ranks) or max(ranks) >= self.network_size:
            raise ValueError("rank: it and the neighbours' should differ, below network_size")
        if self.sensor.recording is None and self.settings.window_samples is None:
            raise ValueError("settings.window_samples: is missing; a simulated sensor needs it")
        _check_keys_differ([self.fusion, *self.neighbours])
        return self


class FusionFile(_Shared):
    role: Literal["fusion"]
    scenario: str
    windows: Annotated[Whole, Field(ge=0, le=MAX_WINDOWS)] | None = None
    seed: Seed | None = None  # of the simulated truth, by which the decisions are scored
    nodes: Annotated[list[NodeCard], Field(min_length=1)]

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if sorted(card.rank for card in self.nodes) != list(range(len(self.nodes))):
            raise ValueError("nodes: their ranks should count from 0, each once")
        _check_keys_differ([*self.nodes])
        return self


def _check_keys_differ(cards: list[Card]) -> None:
    if len({card.public_key for card in cards}) < len(cards):
        raise ValueError("public_key: two peers have the same one, so they cannot be told apart")
