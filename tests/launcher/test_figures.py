import csv
import fcntl
import os
import re
from dataclasses import replace
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import image
from scipy import optimize

from sensemble import InputError
from sensemble.launcher.figures import draw_figures, frames, reality
from sensemble.launcher.figures.allocation import allocation_figure
from sensemble.launcher.figures.convergence import convergence_figure
from sensemble.launcher.figures.curves import roc_figure
from sensemble.launcher.figures.setups import FIRST, HUNDRED, TWENTY
from sensemble.launcher.figures.sheet import house_style, save_sheet

# Whichever test comes first waits for all the figures, perhaps on a busy machine.
pytestmark = pytest.mark.timeout(400)


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """The folder and what was said. Parallel workers share one drawing."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder, said = base / "new" / "figures", []
    with (base / "said.txt").open("a+", encoding="utf-8") as log:
        fcntl.flock(log, fcntl.LOCK_EX)
        if not log.seek(0, os.SEEK_END):
            draws = {FIRST: 24, TWENTY: 1, HUNDRED: 1}  # only the table's first row is in full
            with (
                mock.patch.object(frames, "_DRAWS", {FIRST: 1}),
                mock.patch.object(reality, "_TABLE_DRAWS", draws),
            ):
                draw_figures(folder, said.append)
            log.write("\n".join(said))
        log.seek(0)
        return folder, log.read().splitlines()


@pytest.fixture(scope="module")
def table(drawn):
    def read(stem):
        (path,) = drawn[0].glob(f"{stem}*.csv")
        return list(csv.DictReader(path.read_text().splitlines()))

    return read


def numbers(rows, key, **where):
    chosen = [row for row in rows if all(str(value) == row[k] for k, value in where.items())]
    assert chosen, where
    return np.array([float(row[key] or "nan") for row in chosen])


def test_eight_figures_come_as_png_svg_and_csv_with_progress(drawn, table):
    folder, said = drawn
    for number in range(1, 9):
        (png,) = folder.glob(f"figure{number}-*.png")
        assert image.imread(png).std() > 0.05
        assert ElementTree.parse(png.with_suffix(".svg")).getroot().tag.endswith("svg")
        assert len(table(f"figure{number}")) >= 7
        assert said[number - 1].startswith(f"figure {number} of 8")


@pytest.mark.parametrize(("figure", "samples", "budget"), [("figure1", 10, 1), ("figure2", 50, 5)])
def test_the_protocols_powers_are_those_of_a_general_solver(table, figure, samples, budget):
    rows = table(figure)
    variance, snr = numbers(rows, "noise_variance"), 10 ** (numbers(rows, "snr_db") / 10)
    quality = numbers(rows, "gain") ** 2 / 0.1

    def loss(powers):
        spread = 2 * samples * variance**2 * (1 + 2 * snr) + 3 / (1 + powers * quality)
        return -np.sum((samples * variance * snr) ** 2 / spread)

    limit = {"type": "eq", "fun": lambda powers: powers.sum() - budget}
    start, bounds = np.full(10, budget / 10), [(0, budget)] * 10
    best = optimize.minimize(loss, start, bounds=bounds, constraints=limit, tol=1e-13).x
    for way in ("centralized", "dual-ascent", "search"):
        np.testing.assert_allclose(numbers(rows, f"power_{way}"), best, atol=1e-4)
        bits = np.log2(1 + best * quality) / 2
        np.testing.assert_allclose(numbers(rows, f"capacity_bits_{way}"), bits, atol=1e-3)


@pytest.mark.parametrize("figure", ["figure3", "figure4", "figure5"])
def test_monte_carlo_points_lie_on_the_curves_of_12(table, figure):
    gaps = numbers(table(figure), "detection_monte_carlo") - numbers(table(figure), "detection")
    assert np.isfinite(gaps).sum() == 6 * 7
    assert np.nanmax(np.abs(gaps)) < 0.02


@pytest.mark.parametrize("figure", ["figure3", "figure5"])
def test_each_optimization_and_each_rise_in_budget_helps_in_12(table, figure):
    detection = numbers(table(figure), "detection").reshape(2, 3, -1)  # detector, scheme, budget
    assert np.all(np.diff(detection, axis=0) > 0)
    assert np.all(np.diff(detection, axis=1) < 0)
    assert np.all(np.diff(detection, axis=2) > 0)


@pytest.mark.parametrize("name", ["figure6", "reality"])
def test_real_bits_keep_the_target_and_stay_under_the_bound(table, name):
    rows = table(name)
    for scheme in ("paper", "fitted"):
        assert np.all(numbers(rows, f"{scheme}_false_alarm") <= 0.1)
        assert np.all(numbers(rows, scheme) < numbers(rows, "unquantized"))
    assert np.all(numbers(rows, "paper") < numbers(rows, "promised"))
    assert np.all(numbers(rows, "paper") < numbers(rows, "fitted"))


def test_fractional_bits_detect_more_on_the_same_power(table):
    rows = table("reality")
    gains = numbers(rows, "coded") - numbers(rows, "fitted")
    assert gains[0] > 0.10
    assert gains[2] > 0.17
    assert np.all(numbers(rows, "coded") < numbers(rows, "unquantized"))
    assert np.all(numbers(rows, "coded_false_alarm") <= 0.1)


def test_short_frames_lose_nothing_and_long_ones_gain(table):
    rows = table("figure8")
    gains = (numbers(rows, "coded") - numbers(rows, "fitted")).reshape(2, -1)  # share, length
    assert gains.min() > -0.01
    assert np.all(gains[:, -1] > gains[:, 0] + 0.02)


def test_every_solver_but_equal_ends_at_the_optimum(table):
    rows = table("figure7")
    for samples in (10, 50):
        for solver in ("dual-ascent", "search", "flood"):
            assert numbers(rows, "error", samples=samples, solver=solver)[-1] < 1e-5
        assert numbers(rows, "error", samples=samples, solver="equal")[-1] > 0.1


def test_the_docs_hold_the_first_row_that_is_printed(drawn):
    docs = (Path(__file__).parents[2] / "docs/figures.md").read_text(encoding="utf-8")
    stated = [line for line in docs.splitlines() if re.match(r"\|.* \| 0\.\d+ \(0\.", line)]
    rows = stated[0], drawn[1][-3]
    ours, theirs = ([float(n) for n in re.findall(r"[\d.]+", row)] for row in rows)
    assert ours == pytest.approx(theirs, abs=0.005)


def test_better_channels_get_more_power_only_while_power_is_scarce(table):
    measure = "share of the power in the better half of the channels"
    scarce, ample = numbers(table("claims"), "value", measure=measure)
    assert scarce > 0.9
    assert ample < 0.5


def test_the_worst_channel_never_sends_a_bit_but_may_spend_power(table):
    rows = table("claims")
    assert all(numbers(rows, "value", measure="the worst channel has no whole bit") == 1)
    assert numbers(rows, "value", measure="the worst channel has no power", samples=50) < 0.7


def test_long_windows_flatten_the_allocation_but_never_to_uniform(table):
    spread = numbers(table("claims"), "value", claim="allocation flattens as N grows", budget=1)
    assert spread[0] > spread[1] > spread[-1] > 1


def test_detection_rises_with_the_budget_except_on_the_papers_whole_bits(table):
    promise, paper, fitted = numbers(
        table("claims"), "value", claim="detection rises with the budget"
    )
    assert promise == fitted == 1 > paper > 0.8


def test_the_matched_filter_leads_and_its_lead_vanishes_only_in_12(table):
    rows = table("claims")
    for model in ("(12)", "fitted"):
        assert all(numbers(rows, "value", measure="it is not behind", model=model) == 1)
    lead = {"measure": "the matched filter's lead", "budget": 0.3}
    assert numbers(rows, "value", model="(12)", **lead) < 0.03
    assert numbers(rows, "value", model="fitted", **lead) > 0.3


def test_a_failure_of_algorithm_1_is_shown_and_has_no_values():
    setup = replace(FIRST, nodes=3, budget=1e6)  # the first step makes the price negative
    bars, errors = allocation_figure(setup), convergence_figure([setup])
    assert all(row["power_dual-ascent"] is None for row in bars.rows)
    assert sum(row["power_search"] for row in bars.rows) == pytest.approx(1e6)
    assert any("Algorithm 1 diverged" in axes.get_title("left") for axes in bars.figure.axes)
    assert any("failed" in text.get_text() for text in errors.figure.axes[0].texts)
    assert "diverged" in errors.rows[0]["failure"]


def test_a_figure_is_the_same_bytes_every_time(drawn, tmp_path):
    with house_style():
        save_sheet(roc_figure(), tmp_path / "figure4-roc")
    for name in ("figure4-roc.png", "figure4-roc.svg", "figure4-roc.csv"):
        assert (tmp_path / name).read_bytes() == (drawn[0] / name).read_bytes()


@pytest.mark.parametrize(
    ("name", "cause"), [("file", "is a file"), ("file/in", "cannot be written")]
)
def test_an_unwritable_folder_is_refused_before_any_work(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        draw_figures(tmp_path / name, pytest.fail)
