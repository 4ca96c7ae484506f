"""Comparing the output folders of two runs that may have used different arithmetic kernels."""

import json

import numpy as np

# Another CPU or BLAS adds in another order, which moves the last digits but no decision.
DIGITS = 1e-9


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_same_allocation(folder, expected):
    ours, theirs = summary(folder)["nodes"], summary(expected)["nodes"]
    assert [(n["name"], n["bits"]) for n in ours] == [(n["name"], n["bits"]) for n in theirs]
    np.testing.assert_allclose([n["power"] for n in ours], [n["power"] for n in theirs], DIGITS)


def assert_same_decisions(folder, expected):
    assert_same_allocation(folder, expected)
    assert summary(folder)["measured"] == summary(expected)["measured"]
    ours, theirs = (
        np.genfromtxt(each / "decisions.csv", delimiter=",", names=True)
        for each in (folder, expected)
    )
    for column in ("window", "time_s", "decision", "reporting"):
        np.testing.assert_array_equal(ours[column], theirs[column], column, strict=True)
    for column in ("statistic", "threshold"):
        np.testing.assert_allclose(ours[column], theirs[column], DIGITS, err_msg=column)
