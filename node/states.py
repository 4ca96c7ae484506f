"""A node's states, and every way from one to another.

A node is in two states at once. Its `State` is how far it has got with its neighbours. Any change
in a link, a fade, a rest or a law starts a new epoch, and a node joins any greater epoch that it
hears of; so an epoch that finishes had a fixed set of links, agreed at both ends. Its `SourceState`
is how far it has got with its own sensor. The two meet twice: gossip starts once the source is
open, and the gossip gives the source the time 0 that it needs to calibrate. In a lasting network
each source keeps its own time 0, and the fusion center's is applied to its windows afterwards.

A node serves the fusion center's grants in every state. A trigger that a state does not list is a
bug, and raises KeyError.
"""

from enum import Enum, auto
from typing import TypeVar


class State(Enum):
    WAITING = auto()  # for its neighbours or its source, before this epoch's gossip
    ALLOCATING = auto()
    SETTLED = auto()
    FAILED = auto()  # it tells the fusion center why, and then stops


class SourceState(Enum):
    OPENING = auto()
    OPEN = auto()  # it waits to learn time 0
    CALIBRATING = auto()
    READING = auto()
    LEARNING = auto()  # a live source has no law for now: the node relays gossip, and bids nothing
    ENDED = auto()


class Trigger(Enum):
    READY = auto()
    SOLVED = auto()
    NEW_EPOCH = auto()
    SOLVER_FAILED = auto()
    OPENED = auto()
    ORIGIN_KNOWN = auto()
    CALIBRATED = auto()
    LAW_PENDING = auto()  # its feeder is absent, its channel is flat, or it is deaf or loud
    EXHAUSTED = auto()


TRANSITIONS: dict[Enum, dict[Trigger, Enum]] = {
    State.WAITING: {Trigger.READY: State.ALLOCATING, Trigger.NEW_EPOCH: State.WAITING},
    State.ALLOCATING: {
        Trigger.SOLVED: State.SETTLED,
        Trigger.NEW_EPOCH: State.WAITING,
        Trigger.SOLVER_FAILED: State.FAILED,
    },
    State.SETTLED: {Trigger.NEW_EPOCH: State.WAITING},
    State.FAILED: {Trigger.NEW_EPOCH: State.FAILED},
    SourceState.OPENING: {Trigger.OPENED: SourceState.OPEN},
    SourceState.OPEN: {Trigger.ORIGIN_KNOWN: SourceState.CALIBRATING},
    SourceState.CALIBRATING: {
        Trigger.CALIBRATED: SourceState.READING,
        Trigger.LAW_PENDING: SourceState.LEARNING,
    },
    SourceState.READING: {
        Trigger.CALIBRATED: SourceState.READING,
        Trigger.LAW_PENDING: SourceState.LEARNING,
        Trigger.EXHAUSTED: SourceState.ENDED,
    },
    SourceState.LEARNING: {
        Trigger.CALIBRATED: SourceState.READING,
        Trigger.LAW_PENDING: SourceState.LEARNING,
        Trigger.EXHAUSTED: SourceState.ENDED,
    },
    SourceState.ENDED: {},
}

_Kind = TypeVar("_Kind", State, SourceState)


def after(state: _Kind, trigger: Trigger) -> _Kind:
    return type(state)(TRANSITIONS[state][trigger])
