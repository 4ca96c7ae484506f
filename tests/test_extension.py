"""examples/extension, installed as the separate package that it is, on real processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sensemble import allocate, load_scenario

EXAMPLE = Path(__file__).parents[1] / "examples/extension"


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a process that has the package."""
    folder = tmp_path_factory.mktemp("extension")
    source = shutil.copytree(EXAMPLE, folder / "source")
    offline = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site"]
    subprocess.run([*install, source], check=True)
    return os.environ | {"PYTHONPATH": str(folder / "site")}


def test_each_part_is_under_forty_lines():
    for name in ("kurtosis", "bisection"):
        assert len((EXAMPLE / f"sensemble_example/{name}.py").read_text().splitlines()) < 40


def test_its_solver_finds_the_papers_optimum(cli, installed, tmp_path):
    text = 'power_budget = 4\nfalse_alarm = 0.1\nwindow_samples = 10\nscheme = "paper"\n'
    (tmp_path / "s.toml").write_text(f'{text}solver = "bisection"\nrandom.nodes = 5')
    (tmp_path / "central.toml").write_text(f"{text}random.nodes = 5")
    assert "solver: should be one of" in cli("run", tmp_path / "s.toml").stderr

    done = cli("run", tmp_path / "s.toml", "--windows", 100, "--json", env=installed)
    assert done.returncode == 0, done.stderr
    expected = [node.power for node in allocate(load_scenario(tmp_path / "central.toml")).nodes]
    powers = [node["power"] for node in json.loads(done.stdout)["nodes"]]
    assert powers == pytest.approx(expected, abs=1e-6)


def test_its_detector_finds_a_click_and_ignores_a_rise_in_the_noise(cli, installed, tmp_path):
    text = 'power_budget = 6\nfalse_alarm = 1e-4\nwindow_seconds = 0.1\ndetector = "kurtosis"\n'
    text += 'solver = "bisection"\ndefaults = {snr_db = 3, sample_rate = 1000, quiet = [0, 60]}\n'
    for seed, name in enumerate("abcd"):
        samples = np.random.default_rng(seed).normal(size=80_000)
        samples[65_000:70_000] *= 10
        samples[75_050] = 30
        np.save(tmp_path / f"{name}.npy", samples)
        text += f'[[node]]\nname = "{name}"\nrecording = "{name}.npy"\n'
    (tmp_path / "s.toml").write_text(text)

    done = cli("run", tmp_path / "s.toml", "--json", env=installed)
    assert done.returncode == 0, done.stderr
    assert [event["start_s"] for event in json.loads(done.stdout)["events"]] == [75.0]

    deployed = cli("deploy", tmp_path / "s.toml", "--out", tmp_path / "site", env=installed)
    assert "detector 'kurtosis' is not part of sensemble" in deployed.stdout
