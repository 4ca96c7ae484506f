"""The fusion center's states, and every transition between them.

The nodes agree on an allocation among themselves, and each announces its part. A set of
announcements that fit together is a plan. The fusion center grants windows under a plan, and
decides them as the reports come back. It stores a decision before it acknowledges it, because the
nodes then forget that window.

While the nodes agree on another allocation, grants pause for a moment and then go on under the old
plan. If only a node that is away could report the next window, the fusion center waits for it.
Once the run is over, it tells the nodes so, and stops when they have left.
"""

from enum import Enum, auto


class State(Enum):
    GATHERING = auto()  # there is no plan yet
    DECIDING = auto()
    REALLOCATING = auto()  # the plan is out of date, and the next is not whole yet
    WAITING = auto()  # for a node that alone could report the next window
    COMPLETE = auto()  # every window that anyone could report is decided
    CUT_SHORT = auto()  # the run has ended without some that a lost node may hold
    FAILED = auto()


class Trigger(Enum):
    SETTLED = auto()  # the latest announcements make a plan
    UNSETTLED = auto()  # they do not
    BLOCKED = auto()  # nobody here can report the next window, but another node might
    DECIDED = auto()  # some windows
    ALL_DECIDED = auto()
    GAVE_UP = auto()  # on the windows that are left or were passed over
    FAILURE = auto()  # the run cannot go on


# From any state in which there is a plan and the run is not over.
_UNDER_WAY = {
    Trigger.BLOCKED: State.WAITING,
    Trigger.ALL_DECIDED: State.COMPLETE,
    Trigger.GAVE_UP: State.CUT_SHORT,
    Trigger.FAILURE: State.FAILED,
}

# A trigger that a state does not list leaves it as it is. A state that lists none is final.
TRANSITIONS: dict[State, dict[Trigger, State]] = {
    State.GATHERING: {Trigger.SETTLED: State.DECIDING, Trigger.FAILURE: State.FAILED},
    State.DECIDING: {Trigger.UNSETTLED: State.REALLOCATING, **_UNDER_WAY},
    State.REALLOCATING: {Trigger.SETTLED: State.DECIDING, **_UNDER_WAY},
    State.WAITING: {Trigger.DECIDED: State.DECIDING, **_UNDER_WAY},
    State.COMPLETE: {},
    State.CUT_SHORT: {},
    State.FAILED: {},
}
