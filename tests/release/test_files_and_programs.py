"""What users made with the release still opens, runs, and gives the same answers."""

import json
import shutil

import pytest

from tests.support.release import assert_nothing_vanished, assert_same_results, keys
from tests.support.results import summary

pytestmark = [pytest.mark.release, pytest.mark.timeout(900)]

BASICS = "false_alarm = 0.05\nwindow_samples = 10\nrandom = {nodes = 9, seed = 4}\n"
SCENARIOS = {
    "defaults": "power_budget = 3",
    "paper": 'power_budget = 20\nscheme = "paper"\nlinks = "grid"',
    "flood and matched": 'power_budget = 2\nsolver = "flood"\ndetector = "matched"\n'
    'template = [1, 2, 3, 4, 5, -5, -4, -3, -2, -1]\nlinks = "random-geometric"',
    "equal and fading": 'power_budget = 6\nsolver = "equal"\ncombining = "equal"\nfade_every = 700',
    "search and fading": 'power_budget = 2\nfade_every = 500\nlinks = "star"\nmerge_gap = 0',
    "dual ascent": 'power_budget = 1\nscheme = "paper"\nsolver = "dual-ascent"\nlinks = "complete"',
}

EVERY_FIELD = """
import sensemble
from sensemble import Allocation, InputError, NodeAllocation, Rates, Scenario

def show(value, fields):
    print([getattr(value, field) for field in fields.split()])

for keys in ({}, {"scheme": "paper", "power_budget": 9}, {"solver": "equal", "power_budget": 5},
             {"detector": "matched"}, {"combining": "equal"}, {"power_budget": 0.001}):
    scenario = sensemble.load_scenario().replace(**keys)
    allocation = sensemble.allocate(scenario)
    show(scenario, "source links seed windows warnings")
    show(scenario.settings, "power_budget false_alarm window_samples window_seconds scheme detector"
         " combining half_range template timeout backlog fade_every merge_gap")
    for sensor in scenario.sensors:
        show(sensor, "name gain channel_noise snr_db noise_variance recording position address")
    show(allocation, "price power_used threshold false_alarm detection")
    for node in allocation.nodes:
        show(node, "name power capacity_bits bits edges levels weight")
    print([(len(axis), float(axis.sum())) for axis in sensemble.roc(allocation)])
    show(sensemble.monte_carlo(allocation, windows=3_000, seed=2),
         "windows false_alarm detection false_alarm_interval detection_interval")
try:
    sensemble.build_scenario(power_budget=-1)
except InputError as error:
    print(isinstance(error, ValueError))
"""

FLAGS = """
from importlib.metadata import entry_points
import sys

(script,) = entry_points(group="console_scripts", name="sensemble")
script.load()
for name, command in sys.modules[script.module].cli.commands.items():
    for parameter in command.params:
        for flag in parameter.opts:
            print(name, flag if flag.startswith("-") else "ARGUMENT")
"""


def compare(old, new, folder, *arguments, command="simulate"):
    for version, out in ((old, "old"), (new, "new")):
        version(command, *arguments, "--windows", 2_000, "--seed", 11, "--out", folder / out)
    assert_nothing_vanished(folder / "new", folder / "old")
    assert_same_results(folder / "new", folder / "old")


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_seed_gives_the_same_decisions(old, new, tmp_path, name):
    (tmp_path / "s.toml").write_text(BASICS + SCENARIOS[name])
    compare(old, new, tmp_path, tmp_path / "s.toml")


def test_the_built_in_network_decides_the_same_on_real_processes(old, new, tmp_path):
    compare(old, new, tmp_path, command="run")


def test_the_scenarios_of_its_manual_decide_the_same(old, new, home, manual, tmp_path):
    old("init", tmp_path / "init.toml")
    texts = [
        path.read_text() for path in (tmp_path / "init.toml", home / "source/examples/lan.toml")
    ]
    for number, text in enumerate([*texts, *manual("scenario.md", "toml")]):
        (tmp_path / f"{number}.toml").write_text(text)
        compare(old, new, tmp_path / str(number), tmp_path / f"{number}.toml")


def test_its_tutorial_finds_the_same_events(old, new, home, tmp_path):
    folder = shutil.copytree(home / "source/examples/tutorial", tmp_path / "tutorial")
    old.execute((folder / "make_recordings.py").read_text(), folder)
    lines = {}
    for version, out in ((old, "old"), (new, "new")):
        printed = version("run", folder / "scenario.toml", "--jsonl", "--out", tmp_path / out)
        lines[out] = [json.loads(line) for line in printed.splitlines()]
    assert_nothing_vanished(tmp_path / "new", tmp_path / "old")
    assert keys(lines["old"]) <= keys(lines["new"])
    ours, theirs = (
        [event["start_s"] for event in summary(tmp_path / out)["events"] if event["alarms"] > 2]
        for out in ("new", "old")
    )
    assert theirs
    assert ours == pytest.approx(theirs, abs=0.5)

    (tmp_path / "old/report.html").unlink()
    new("report", tmp_path / "old")
    assert "<svg" in (tmp_path / "old/report.html").read_text()


def test_its_output_folder_makes_a_report_and_is_then_moved_aside_whole(old, new, tmp_path):
    old("run", "--windows", 500, "--out", tmp_path)
    (tmp_path / "report.html").unlink()
    new("report", tmp_path)
    assert all(f"n{rank}" in (tmp_path / "report.html").read_text() for rank in range(10))
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    new("simulate", "--windows", 10, "--out", tmp_path)
    assert {p.name: p.read_bytes() for p in (tmp_path / "earlier-1").iterdir()} == before


def test_its_library_programs_print_the_same(old, new, manual, tmp_path):
    programs = manual("library.md", "python")
    assert len(programs) == 2
    for code in [*programs, EVERY_FIELD]:
        assert new.execute(code, tmp_path).splitlines() == old.execute(code, tmp_path).splitlines()


def test_no_command_flag_or_public_name_has_vanished(old, new, tmp_path):
    code = FLAGS + "import sensemble\nprint(*sensemble.__all__, sep='\\n')"
    ours, theirs = (set(version.execute(code, tmp_path).splitlines()) for version in (new, old))
    assert {"run --pace", "monte_carlo"} <= theirs <= ours
