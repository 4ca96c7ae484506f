import json

import numpy as np
import pytest

import sensemble
from sensemble import InputError, allocate, load_scenario, monte_carlo, roc
from sensemble.simulation import SimulatedSensor, signal_present
from tests.support.network import drawn, simulate
from tests.support.oracle import is_plausible


def test_the_public_names_stay():
    assert set(sensemble.__all__) >= {
        *("Allocation", "InputError", "NodeAllocation", "Rates", "Scenario"),
        *("allocate", "build_scenario", "load_scenario", "monte_carlo", "roc"),
    }


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"power_budget": 1e4},
        {"solver": "equal", "power_budget": 5},
        {"scheme": "paper", "power_budget": 20},
        {"detector": "matched", "template": [1, -2, 3, 0, 0, 1, 1, 5, -1, 2]},
        {"detector": "matched", "scheme": "paper", "power_budget": 20, "combining": "equal"},
    ],
    ids=str,
)
def test_monte_carlo_agrees_with_the_prediction(keys):
    allocation = allocate(drawn(**keys))
    rates, signals = monte_carlo(allocation, 60_000, 3), signal_present(3, 0, 60_000).sum()
    assert 0 < allocation.false_alarm <= 0.1
    assert is_plausible(rates.false_alarm, 60_000 - signals, allocation.false_alarm)
    assert is_plausible(rates.detection, signals, allocation.detection)
    assert rates.detection_interval[0] < rates.detection <= rates.detection_interval[1]


def test_monte_carlo_draws_what_the_network_draws():
    scenario = drawn()
    measured, rates = simulate(scenario, 5_000)["measured"], monte_carlo(allocate(scenario), 5_000)
    signals = signal_present(0, 0, 5_000).sum()
    assert measured["alarms"] == round(
        rates.detection * signals + rates.false_alarm * (5_000 - signals)
    )


def test_a_window_does_not_depend_on_how_it_is_asked_for():
    scenario = drawn(window_samples=3_000)
    sensor = SimulatedSensor(scenario.sensors[0], scenario.settings, 1)
    whole = sensor.statistics(0, 100)
    assert np.array_equal(sensor.statistics(37, 40), whole[37:77])


def test_a_window_longer_than_a_block_follows_its_law():
    scenario = drawn(1, window_samples=150_000)
    sensor = SimulatedSensor(scenario.sensors[0], scenario.settings, 1)
    for statistic, signal in zip(sensor.statistics(0, 8), signal_present(1, 0, 8), strict=True):
        assert abs(statistic - sensor.law.mean(signal)) < 4 * np.sqrt(sensor.law.variance(signal))


def test_the_roc_runs_from_corner_to_corner_through_the_operating_point():
    allocation = allocate(drawn())
    points = list(zip(*roc(allocation), strict=True))
    assert (points[0], points[-1]) == ((0, 0), (1, 1))
    assert (allocation.false_alarm, allocation.detection) in points


def test_a_budget_below_one_bit_allocates_to_silence():
    allocation = allocate(drawn(power_budget=1e-4))
    assert (allocation.power_used, allocation.false_alarm, allocation.detection) == (0, 0, 0)
    assert monte_carlo(allocation, 100).detection == 0


def test_recordings_are_sent_to_the_command_line(shared):
    with pytest.raises(InputError, match="sensemble simulate"):
        allocate(load_scenario(shared / "cases/seismic.toml"))


def test_the_central_solutions_match_the_reference_cases(shared):
    for name, expected in json.loads((shared / "cases/expected.json").read_text()).items():
        scenario = load_scenario(shared / f"cases/{name}.toml")
        paper, fitted = allocate(scenario.replace(scheme="paper")), allocate(scenario)
        assert paper.price == pytest.approx(expected["paper"]["price"], rel=1e-8)
        assert [n.power for n in paper.nodes] == pytest.approx(expected["paper"]["power"], rel=1e-8)
        assert sorted(n.bits for n in fitted.nodes) == sorted(expected["fitted"]["bits"])
