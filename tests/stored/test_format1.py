"""Files from the first release must open in every later one. Never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest

from sensemble import allocate, load_scenario
from sensemble.launcher.report import write_report

STORED = Path(__file__).with_name("format1")


def test_the_results_still_make_a_report(tmp_path):
    page = write_report(shutil.copytree(STORED, tmp_path / "results")).read_text()
    assert "<svg" in page
    assert all(f"n{rank}" in page for rank in range(10))


def test_the_scenario_still_draws_the_same_network():
    stored = json.loads((STORED / "summary.json").read_text())["nodes"]
    scenario = load_scenario(STORED / "scenario.toml")
    assert [s.gain for s in scenario.sensors] == pytest.approx([node["gain"] for node in stored])
    assert [n.bits for n in allocate(scenario).nodes] == [node["bits"] for node in stored]
