"""The fusion center's states, and every transition between them.

The nodes agree on an allocation among themselves, and each announces its part. A set of
announcements that fit together is a plan. The fusion center grants windows under a plan, and
decides them as the reports come back. It stores a decision before it acknowledges it, because the
nodes then forget that window.

While the nodes agree on another allocation, grants pause for a moment and then go on under the old
plan. Once the run is over, the machine tells the nodes so, and stops when they have left.
"""

from enum import Enum, auto


class State(Enum):
    GATHERING = auto()  # there is no plan yet
    DECIDING = auto()
    REALLOCATING = auto()  # the plan is out of date, and the next is not whole yet
    COMPLETE = auto()
    FAILED = auto()


class Trigger(Enum):
    SETTLED = auto()  # the latest announcements make a plan
    UNSETTLED = auto()  # they do not
    ALL_DECIDED = auto()
    FAILURE = auto()  # the run cannot go on


_ENDINGS = {Trigger.ALL_DECIDED: State.COMPLETE, Trigger.FAILURE: State.FAILED}

# A trigger that a state does not list leaves it as it is. A state that lists none is final.
TRANSITIONS: dict[State, dict[Trigger, State]] = {
    State.GATHERING: {Trigger.SETTLED: State.DECIDING, Trigger.FAILURE: State.FAILED},
    State.DECIDING: {Trigger.UNSETTLED: State.REALLOCATING, **_ENDINGS},
    State.REALLOCATING: {Trigger.SETTLED: State.DECIDING, **_ENDINGS},
    State.COMPLETE: {},
    State.FAILED: {},
}
