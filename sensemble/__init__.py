"""Distributed signal detection on a shared power budget. Only the names below are public."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sensemble.allocation.central import Allocation, NodeAllocation, allocate, monte_carlo, roc
    from sensemble.api import run, simulate
    from sensemble.errors import InputError, RunError
    from sensemble.results import Event, Result, Summary
    from sensemble.scenario.loading import Scenario, build_scenario, load_scenario
    from sensemble.scoring import Rates

__all__ = [
    "Allocation",
    "Event",
    "InputError",
    "NodeAllocation",
    "Rates",
    "Result",
    "RunError",
    "Scenario",
    "Summary",
    "allocate",
    "build_scenario",
    "load_scenario",
    "monte_carlo",
    "roc",
    "run",
    "simulate",
]

# Imported on first use: the command must limit NumPy's threads before anything loads NumPy.
_HOMES = ("errors", "scenario.loading", "scoring", "results", "allocation.central", "api")


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
