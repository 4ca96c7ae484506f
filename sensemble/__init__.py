"""Distributed signal detection on a shared power budget. Only the names below are public."""

from sensemble.design import Allocation, NodeAllocation, allocate, monte_carlo, roc
from sensemble.errors import InputError
from sensemble.scenario import Scenario, build_scenario, load_scenario
from sensemble.scoring import Rates

__all__ = [
    "Allocation",
    "InputError",
    "NodeAllocation",
    "Rates",
    "Scenario",
    "allocate",
    "build_scenario",
    "load_scenario",
    "monte_carlo",
    "roc",
]
