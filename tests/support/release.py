"""What it means for today's results to keep the promises of the release's."""

import numpy as np
import pytest

from tests.support.results import DIGITS, summary
from tests.support.site import rows

BURSTS = [(42.0, 44.0), (51.0, 51.5)]


def write_recording(path, seed):
    """A minute at 1 kHz, quiet but for the bursts."""
    samples = np.random.default_rng(seed).normal(size=60_000)
    for start, end in BURSTS:
        samples[round(1_000 * start) : round(1_000 * end)] *= 3
    np.save(path, samples)


def keys(value, path=""):
    """The path of every key of a JSON value, at any depth."""
    if isinstance(value, list):
        return {found for item in value for found in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        below = (keys(item, f"{path}.{key}") | {f"{path}.{key}"} for key, item in value.items())
        return set().union(*below)
    return set()


def assert_nothing_vanished(folder, released):
    assert {path.name for path in released.iterdir()} <= {path.name for path in folder.iterdir()}
    promised = summary(released) | {"rejected": {}}  # its keys are whatever befell that run
    assert keys(promised) - keys(summary(folder)) == set()
    for name in ("decisions.csv", "events.csv"):
        ours, theirs = ((each / name).read_text().split("\n")[0] for each in (folder, released))
        assert f"{ours},".startswith(f"{theirs},")


def assert_same_table(path, released, columns):
    ours, theirs = rows(path), rows(released)
    assert len(ours) == len(theirs)
    for column in columns:
        values = ([float(row[column] or "nan") for row in table] for table in (ours, theirs))
        np.testing.assert_allclose(*values, DIGITS, err_msg=f"{path.name}: {column}")


def assert_same_results(folder, released):
    """Of a simulated network. The epochs and the way to the allocation may differ."""
    columns = ["window", "time_s", "decision", "reporting", "statistic", "threshold"]
    assert_same_table(folder / "decisions.csv", released / "decisions.csv", columns)
    columns = ["start_s", "end_s", "first_window", "last_window", "alarms", "peak_statistic"]
    assert_same_table(folder / "events.csv", released / "events.csv", columns)
    ours, theirs = summary(folder), summary(released)
    for key, value in theirs["measured"].items():
        assert ours["measured"][key] == pytest.approx(value), key
    for key in ("false_alarm", "detection"):
        assert ours["predicted"][key] == pytest.approx(theirs["predicted"][key]), key
    for node, was in zip(ours["nodes"], theirs["nodes"], strict=True):
        for key in ("name", "state", "bits", "power", "weight", "edges", "levels"):
            assert node[key] == pytest.approx(was[key]), (node["name"], key)
    assert ours["complete"]


def assert_finds_the_bursts(folder):
    """A noise fit may improve from release to release, so the edges may move a little."""
    found = [(event["start_s"], event["end_s"]) for event in summary(folder)["events"]]
    long = [span for span in found if span[1] - span[0] > 0.25]
    np.testing.assert_allclose(long, BURSTS, atol=0.35)
    assert len(found) <= len(BURSTS) + 2
    assert [int(row["window"]) for row in rows(folder / "decisions.csv")] == list(range(600))
