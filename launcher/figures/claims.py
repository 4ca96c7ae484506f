"""The claims of the paper's results section, each measured over seeded draws of its set-ups."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from statistics import fmean

import numpy as np

from sensemble.launcher.figures.reality import BUDGETS, SWEEP_DRAWS, achieved, promised
from sensemble.launcher.figures.setups import FIRST, HUNDRED, LONG_WINDOW, Setup
from sensemble.laws import Floats
from sensemble.theory import additive_model

# The paper's scheme is quick to solve. `fitted` is not, so it shares the draws of figure 6.
_MODEL_DRAWS = 100
_LOW_BUDGETS = (0.3, 1.0)
_CLOSE_BUDGETS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0)
_DETECTION: dict[str, tuple[Callable[[Setup], float], int]] = {
    "(12)": (cache(promised), _MODEL_DRAWS),
    "paper": (lambda setup: achieved(setup, "paper")[0], _MODEL_DRAWS),
    "fitted": (lambda setup: achieved(setup, "fitted")[0], SWEEP_DRAWS),
}


@dataclass(frozen=True)
class Finding:
    """The mean of a measure over the draws. For a yes-or-no measure, that is a share of them."""

    claim: str
    measure: str
    model: str
    nodes: int
    samples: int
    budget: float | None  # None: the measure names several
    draws: int
    value: float


def findings() -> list[Finding]:
    return [*_channels(), *_sleepers(), *_flattening(), *_rises(), *_detectors()]


def _finding(claim: str, measure: str, model: str, setup: Setup, of: Iterable[float]) -> Finding:
    values = list(map(float, of))
    place = setup.nodes, setup.samples, setup.budget
    return Finding(claim, measure, model, *place, len(values), fmean(values))


@cache
def _by_gain(setup: Setup) -> tuple[Floats, Floats]:
    """Powers and bits: a row for each draw, from its worst channel to its best."""
    powers, bits = [], []
    for draw in setup.draws(_MODEL_DRAWS):
        scenario = draw.scenario()
        model, order = additive_model(scenario), np.argsort([s.gain for s in scenario.sensors])
        powers.append(model.powers[order])
        bits.append(model.bits[order])
    return np.array(powers), np.array(bits)


def _channels() -> Iterator[Finding]:
    for setup in (FIRST, LONG_WINDOW):
        powers, bits = _by_gain(setup)
        better = powers[:, setup.nodes // 2 :].sum(axis=1)
        for measure, values in {
            "share of the power in the better half of the channels": better / setup.budget,
            "the best channel has the most power": powers[:, -1] == powers.max(axis=1),
            "the best channel has the most bits": bits[:, -1] == bits.max(axis=1),
        }.items():
            yield _finding("better channels get more power", measure, "(24)", setup, values)


def _sleepers() -> Iterator[Finding]:
    for setup in (FIRST, LONG_WINDOW):
        powers, bits = _by_gain(setup)
        wasted = np.sum(powers * (bits < 1), axis=1) / setup.budget
        for measure, values in {
            "the worst channel has no power": powers[:, 0] == 0,
            "the worst channel has no whole bit": bits[:, 0] < 1,
            "share of the power that buys no whole bit": wasted,
        }.items():
            yield _finding("bad channels sleep", measure, "(24)", setup, values)


def _flattening() -> Iterator[Finding]:
    """The paper's second set-up changes more than N, so N is also varied alone."""
    alone = [replace(FIRST, samples=samples) for samples in (10, 50, 1_000, 100_000)]
    for setup in (*alone, LONG_WINDOW):
        powers, _ = _by_gain(setup)
        measure, spread = "deviation of the powers over their mean", powers.std(1) / powers.mean(1)
        yield _finding("allocation flattens as N grows", measure, "(24)", setup, spread)


def _rises() -> Iterator[Finding]:
    for model, (detection, count) in _DETECTION.items():
        # Whole bits of the paper's scheme dip only between close budgets.
        budgets = _CLOSE_BUDGETS if model == "paper" else BUDGETS
        sweeps = ([detection(replace(d, budget=b)) for b in budgets] for d in FIRST.draws(count))
        rising = (all(b >= a - 1e-9 for a, b in pairwise(sweep)) for sweep in sweeps)
        measure = f"it never falls over {len(budgets)} budgets, {budgets[0]:g} to {budgets[-1]:g}"
        found = _finding("detection rises with the budget", measure, model, FIRST, rising)
        yield replace(found, budget=None)


def _detectors() -> Iterator[Finding]:
    cases = [("(12)", replace(HUNDRED, budget=budget), 20) for budget in (1e-9, 0.1, 10.0)]
    for model, (_, count) in _DETECTION.items():
        cases += [(model, replace(FIRST, budget=budget), count) for budget in _LOW_BUDGETS]
    for model, setup, count in cases:
        detection, draws = _DETECTION[model][0], setup.draws(count)
        energy = np.array([detection(draw) for draw in draws])
        leads = [detection(replace(draw, detector="matched")) for draw in draws] - energy
        yield _finding("the matched filter leads", "it is not behind", model, setup, leads >= 0)
        claim = "the energy detector nears it at low budget"
        yield _finding(claim, "the energy detector's detection", model, setup, energy)
        yield _finding(claim, "the matched filter's lead", model, setup, leads)
