"""From files and pipes to events, through the command line."""

import csv
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import obspy
import pytest
import soundfile
from click.testing import CliRunner

import sensemble
from sensemble.launcher.cli.main import cli as command
from sensemble.launcher.deploy.bundles import load_bundle
from sensemble.node.sensing.recorded import RecordedSource

RATE = 200
NOON = 1_710_331_200
EVENTS = [(120, 123), (160, 162)]
TUTORIAL = Path(__file__).parents[2] / "examples" / "tutorial"


@dataclass
class Result:
    events: list  # (start, end) in seconds
    reporting: np.ndarray
    nodes: dict
    stderr: str


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def results(out, stderr=""):
    return Result(
        [(float(row["start_s"]), float(row["end_s"])) for row in rows(out / "events.csv")],
        np.array([int(row["reporting"]) for row in rows(out / "decisions.csv")]),
        {node["name"]: node for node in json.loads((out / "summary.json").read_text())["nodes"]},
        stderr,
    )


def simulate(scenario, out):
    """In this process, which saves a second of imports each time."""
    done = CliRunner().invoke(command, ["simulate", str(scenario), "--out", str(out)])
    assert done.exit_code == 0, (done.exception, done.stderr)
    return results(out, done.stderr)


def write_scenario(folder, nodes, defaults=None, **keys):
    def lines(table):
        return [f"{key} = {json.dumps(value)}" for key, value in table.items()]

    text = lines(
        {"power_budget": 2.0 * len(nodes), "false_alarm": 1e-5, "window_seconds": 1.0} | keys
    )
    common = {"gain": 1.0, "channel_noise": 0.1, "snr_db": 3.0}
    text += ["[defaults]", *lines(common | ({"quiet": [0, 100]} if defaults is None else defaults))]
    for name, node in zip("abcdef", nodes, strict=False):
        text += ["[[node]]", *lines({"name": name, **node})]
    (folder / "scenario.toml").write_text("\n".join(text))
    return folder / "scenario.toml"


def channel(seed, events=EVENTS, seconds=200, rate=RATE):
    """Unit noise, five times as loud during each event."""
    samples = np.random.default_rng(seed).standard_normal(seconds * rate)
    for start, end in events:
        samples[round(start * rate) : round(end * rate)] *= 5
    return samples


def csv_node(path, samples, rate=RATE, start=0.0):
    """A logger's file, which has no row where a sample is infinite."""
    table = np.column_stack((start + np.arange(len(samples)) / rate, samples))
    np.savetxt(path, table[~np.isinf(samples)], "%.6f", ",", header="time_s,value", comments="")
    return {"recording": path.name}


def wav_node(path, samples, subtype="DOUBLE"):
    soundfile.write(path, samples, RATE, subtype)
    return {"recording": path.name}


@pytest.fixture
def detect(tmp_path):
    """Simulate a network of these nodes. An array stands for a WAV file of it."""

    def run(*nodes, **options):
        tables = [
            node if isinstance(node, dict) else wav_node(tmp_path / f"{number}.wav", node)
            for number, node in enumerate(nodes)
        ]
        return simulate(write_scenario(tmp_path, tables, **options), tmp_path / "out")

    return run


@pytest.mark.parametrize("kind", ["ordinary", "full-scale int16", "float32 near 1e-25"])
def test_the_scale_of_the_samples_changes_no_event(detect, tmp_path, kind):
    def node(seed):
        samples, path = channel(seed), tmp_path / f"{seed}.wav"
        if kind == "full-scale int16":
            loud = np.clip(8_000 * samples, -32_768, 32_767)
            return wav_node(path, loud.astype(np.int16), "PCM_16")
        return wav_node(path, samples * (1 if kind == "ordinary" else 1e-25), "FLOAT")

    assert detect(node(1), node(2), node(3)).events == EVENTS


@pytest.mark.parametrize("band", [{}, {"band": [20, 80]}])
@pytest.mark.parametrize("hole", [np.inf, np.nan], ids=["gap", "nan"])
def test_a_gap_on_a_large_offset_is_no_event(detect, tmp_path, hole, band):
    nodes = []
    for seed, end in ((1, 150.5), (2, 140.5)):
        samples = channel(seed) + 1e6
        samples[int(130.5 * RATE) : int(end * RATE)] = hole
        nodes.append(csv_node(tmp_path / f"{seed}.csv", samples) | band)
    result = detect(*nodes)
    np.testing.assert_allclose(result.events, EVENTS, atol=1)  # a filter rings on after a signal
    assert result.reporting[129:152].tolist() == [2] + [0] * 11 + [1] * 10 + [2]


def test_constant_and_flat_channels_are_named_and_left_out(detect):
    dying = channel(2) + 500
    dying[round(140.7 * RATE) :] = 0
    result = detect(channel(1), dying, np.full(200 * RATE, 0.25), channel(4))
    assert result.events == EVENTS
    assert "node b: the channel goes flat at 140.7 s" in result.stderr
    assert "node c: the channel is flat" in result.stderr
    assert result.nodes["c"]["bits"] == 0
    assert (result.reporting[139], set(result.reporting[140:])) == (3, {2})


def test_the_others_decide_where_a_recording_is_short_or_late(detect, tmp_path):
    late = csv_node(tmp_path / "late.csv", channel(3, rate=73)[130 * 73 :], 73, start=130.0)
    result = detect(channel(1), channel(2)[: 150 * RATE], late | {"quiet": [165, 200]})
    assert result.events == EVENTS
    assert result.reporting.tolist() == [2] * 130 + [3] * 20 + [2] * 50


@pytest.mark.parametrize("centre", [127, 127.5, 128])
def test_the_centre_of_cu8_changes_no_event(detect, tmp_path, centre):
    nodes = []
    for seed in (1, 2):
        pairs = centre + 0.8 * channel(seed, rate=2 * RATE)
        np.round(pairs).astype(np.uint8).tofile(tmp_path / f"{seed}.cu8")
        nodes.append({"recording": f"{seed}.cu8", "sample_rate": RATE})
    assert detect(*nodes).events == EVENTS


def test_a_long_event_that_reaches_the_sensors_in_turn_is_one_event(detect):
    result = detect(*(channel(i, [(120 + 3.5 * i, 150 + 3.5 * i)]) for i in range(4)))
    [(start, end)] = result.events
    assert 120 <= start <= 127
    assert 153 <= end <= 161


def test_a_short_pulse_is_found_once_even_across_two_windows(detect):
    pulses = [(120.4, 120.6), (159.85, 160.15)]
    assert detect(*(channel(i, pulses) for i in range(3))).events == [(120, 121), (159, 161)]


@pytest.mark.parametrize("cut", [30 * RATE * 2, 1], ids=["overstated", "torn"])
def test_a_truncated_wav_is_read_as_far_as_it_goes(detect, tmp_path, cut):
    node = wav_node(tmp_path / "cut.wav", channel(1) / 40, "PCM_16")
    (tmp_path / "cut.wav").write_bytes((tmp_path / "cut.wav").read_bytes()[:-cut])
    result = detect(node)
    assert result.events == EVENTS
    assert len(result.reporting) == (200 if cut == 1 else 170)
    assert any("node a" in line and "cut.wav" in line for line in result.stderr.splitlines())


def test_a_file_in_several_traces_is_read_whole(detect, tmp_path):
    samples = (1_000 * channel(1)).astype(np.int32)
    traces = [
        obspy.Trace(samples[a * RATE : b * RATE], {"sampling_rate": RATE, "starttime": 1.6e9 + a})
        for a, b in ((0, 130), (140, 200))
    ]
    obspy.Stream(traces).write(tmp_path / "two.mseed", "MSEED")
    result = detect({"recording": "two.mseed"})
    assert result.events == EVENTS
    assert result.reporting.tolist() == [1] * 130 + [0] * 10 + [1] * 60


def test_without_a_quiet_stretch_the_noise_is_estimated_and_the_run_says_so(detect):
    result = detect(channel(1, [(0, 80)]), channel(2, [(0, 80)]), defaults={})
    assert result.events == [(0, 80)]
    assert "nodes a, b: no quiet stretch was given" in result.stderr
    assert result.nodes["a"]["fit"]["estimated"]


def test_a_template_too_weak_for_the_energy_is_found_by_the_matched_filter(detect):
    template = np.sin(np.arange(RATE) ** 2 / 150)
    channels = [channel(seed, []) for seed in range(3)]
    for samples in channels:
        samples[150 * RATE : 151 * RATE] += 0.55 * template
    defaults = {"quiet": [0, 100], "snr_db": -8.0}
    result = detect(*channels, defaults=defaults, detector="matched", template=template.tolist())
    assert result.events == [(150, 151)]


@pytest.mark.parametrize(
    ("verb", "key", "limit"),
    [("run", {"band": [20, 150]}, "100 Hz"), ("simulate", {"quiet": [300, 400]}, "0 to 200 s")],
)
def test_an_option_beyond_the_recording_exits_2(cli, tmp_path, verb, key, limit):
    nodes = [wav_node(tmp_path / f"{seed}.wav", channel(seed)) for seed in (1, 2)]
    done = cli(verb, write_scenario(tmp_path, [nodes[0], nodes[1] | key]))
    assert done.returncode == 2
    assert re.match("error: node '?b", done.stderr.splitlines()[-1])
    assert limit in done.stderr.splitlines()[-1]


def test_the_earthquakes_are_found_in_the_csv_files_and_their_originals(shared, tmp_path):
    scenario, data = shared / "cases/seismic.toml", shared / "data/seismic"
    result = simulate(scenario, tmp_path / "csv")
    assert [result.nodes[f"UH{n}"]["bits"] for n in (1, 2, 3, 4)] == [1, 1, 1, 1]

    def near(event, quake):
        return event[0] - 1 < float(quake["time_s"]) + float(quake["duration_s"]) and event[
            1
        ] > float(quake["time_s"])

    catalogue = rows(data / "events.csv")
    for quake in catalogue:
        if "required" in quake["note"]:
            assert sum(near(event, quake) for event in result.events) == 1
    assert sum(not any(near(event, quake) for quake in catalogue) for event in result.events) <= 2

    text = scenario.read_text()
    for path in data.glob("*.slist.gz"):
        text = text.replace(f"../data/seismic/{path.name.split('.')[1]}.csv", str(path))
    assert 'csv"' not in text
    (tmp_path / "originals.toml").write_text(text)
    assert simulate(tmp_path / "originals.toml", tmp_path / "originals").events == result.events


@pytest.mark.parametrize(
    ("name", "quiet"), [("moisture_g001", 0.28), ("skylink_g001", 0.212), ("skylink_g003", 0.212)]
)
def test_every_radio_burst_is_in_an_event(detect, shared, name, quiet):
    path = shared / f"data/radio/{name}_433.92M_250k.cu8"
    result = detect({"recording": str(path), "quiet": [0.0004, quiet]}, window_seconds=0.001)
    bursts = [row for row in rows(path.with_name("bursts.csv")) if row["file"] == path.name]
    assert bursts
    for burst in bursts:
        first, last = int(burst["start_sample"]) / 250e3, int(burst["end_sample"]) / 250e3
        assert any(start < last and first < end for start, end in result.events)
    assert all(end > quiet for _, end in result.events)


def pace(path, seed, loud):
    """Write 8 kHz noise in real time, loud once `loud` is set, and end soon after."""
    rng, remaining = np.random.default_rng(seed), 50
    with path.open("wb", buffering=0) as pipe:
        due = time.monotonic()
        while remaining:
            due += 0.02
            time.sleep(max(due - time.monotonic(), 0))
            remaining -= loud.is_set()
            gain = 1_000 if 25 <= remaining < 50 else 100
            pipe.write((gain * rng.standard_normal(160)).astype("<i2").tobytes())


def test_live_pipes_give_an_event_while_they_run(tmp_path):
    loud = threading.Event()
    for seed in (1, 2):
        os.mkfifo(path := tmp_path / f"{seed}.pipe")
        threading.Thread(target=pace, args=(path, seed, loud), daemon=True).start()
    nodes = [{"recording": f"{seed}.pipe", "live": True} for seed in (1, 2)]
    defaults = {"format": "s16le", "sample_rate": 8_000, "calibrate_seconds": 1.0}
    scenario = write_scenario(tmp_path, nodes, defaults, window_seconds=0.05, merge_gap=10)
    arguments = [Path(sys.executable).with_name("sensemble"), "run", scenario, "--jsonl"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*arguments, "--out", tmp_path / "out"], **pipes) as process:
        try:
            next(line for line in process.stderr if "agreed" in line)
        finally:
            loud.set()
        printed, stderr = process.communicate()
    assert process.returncode == 0, stderr
    [(start, end)] = results(tmp_path / "out").events
    assert end - start == pytest.approx(0.55, abs=0.3)
    assert json.loads(printed.splitlines()[0])["start_s"] == pytest.approx(start)


def test_the_tutorial_finds_the_events_that_it_plants(cli, tmp_path):
    folder = Path(shutil.copytree(TUTORIAL, tmp_path / "tutorial"))
    subprocess.run([sys.executable, folder / "make_recordings.py"], check=True)
    done = cli("run", folder / "scenario.toml", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    starts = [start for start, _ in results(tmp_path / "out").events]
    assert starts == pytest.approx([340, 425, 520], abs=1)


def test_a_sleeper_takes_over_while_the_only_transmitter_has_no_samples(cli, tmp_path):
    """The best channel starts late, has a short gap and a long one, and ends early."""
    best = channel(1)[10 * RATE : 170 * RATE]
    best[95 * RATE : 99 * RATE] = best[105 * RATE : 140 * RATE] = np.nan
    events = [*EVENTS, (180, 182)]
    nodes = [
        wav_node(tmp_path / "a.wav", best) | {"start": 10, "gain": 2, "snr_db": 0},
        wav_node(tmp_path / "b.wav", channel(2, events)) | {"snr_db": -3},
    ]
    scenario = write_scenario(tmp_path, nodes, power_budget=0.3)
    result = simulate(scenario, tmp_path / "simulate")
    assert result.events == events
    assert (result.reporting == 1).all()
    assert "node a: its samples end at 170 s" in result.stderr
    decisions = rows(tmp_path / "simulate/decisions.csv")
    changes = [w for w in range(1, 200) if decisions[w]["epoch"] != decisions[w - 1]["epoch"]]
    assert changes == [10, 105, 109, 115, 150, 170]
    assert cli("run", scenario, "--out", tmp_path / "run").returncode == 0
    assert rows(tmp_path / "run/decisions.csv") == decisions


def test_a_signal_that_clips_is_an_event_and_not_a_flat_channel(detect):
    samples = channel(1, events=[])
    samples[120 * RATE : 126 * RATE] = 50 * np.sign(np.sin(np.arange(6 * RATE) / RATE * 5 + 1))
    result = detect(samples)
    assert result.events == [(120, 126)]
    assert "flat" not in result.stderr


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"start": -10}, "the 10 s before time 0 are not decided"),
        ({"start": 65}, "partly outside the file; using 65 to 100 s"),
        ({"band": [0.1, 40]}, "s to settle"),
    ],
)
def test_samples_that_go_unused_are_mentioned(detect, tmp_path, keys, words):
    assert words in detect(wav_node(tmp_path / "a.wav", channel(1)) | keys).stderr


def test_the_run_says_how_many_sensors_an_alarm_takes(cli, tmp_path):
    quiet = [channel(seed, events=[]) for seed in range(3)]
    quiet[0][120 * RATE : 123 * RATE] *= 1_000
    for samples in quiet[:2]:
        samples[160 * RATE : 162 * RATE] *= 1_000
    nodes = [wav_node(tmp_path / f"{k}.wav", samples) for k, samples in enumerate(quiet)]
    common = {"quiet": [0, 100], "snr_db": -3}
    scenario = write_scenario(tmp_path, nodes, common, power_budget=0.9)
    done = cli("simulate", scenario, "--out", tmp_path / "out")
    assert "an alarm takes at least 2 of the 3 transmitters" in done.stdout
    assert results(tmp_path / "out").events == [(160, 162)]


def test_a_network_with_no_usable_sensor_fails(cli, tmp_path):
    done = cli("run", write_scenario(tmp_path, [wav_node(tmp_path / "a.wav", np.ones(200 * RATE))]))
    assert done.returncode == 1
    assert "every sensor is left out" in done.stderr


def station(path, *parts):
    """Each part is some samples, their start in seconds after noon, and their channel."""
    header = {"station": "A", "sampling_rate": RATE}
    traces = [
        obspy.Trace((1_000 * x).astype("i4"), header | {"starttime": NOON + at, "channel": code})
        for x, at, code in parts
    ]
    obspy.Stream(traces).write(path, "MSEED")
    return {"recording": path.name}


def archive(folder):
    """Three components in two files each. Only the horizontals have a signal, one each."""
    for seed, (code, events) in enumerate({"Z": [], "N": EVENTS[:1], "E": EVENTS[1:]}.items()):
        for at, half in zip((0, 100), np.split(channel(seed, events), 2), strict=True):
            station(folder / f"HH{code}.{at}", (half, at, f"HH{code}"))
    quiet = ["2024-03-13T12:00:00Z", "2024-03-13T12:01:40Z"]
    return {"recording": "HH?.*", "channel": "HH?", "quiet": quiet}


def test_an_archive_of_three_components_is_one_sensor_and_the_run_says_how(detect, tmp_path):
    result = detect(archive(tmp_path), channel(5) * 0.1)
    assert result.events == EVENTS
    assert {
        "a reads 3 channels of miniSEED (from the content) in 6 files at 200 Hz (from the header), "
        "starting at 2024-03-13 12:00:00 UTC (from the header)",
        "b reads WAV (from the content) at 200 Hz (from the header), "
        "starting at 0 s (no start is stated)",
    } <= set(result.stderr.splitlines())
    assert "node b: other recordings are dated and this one is not" in result.stderr


def test_a_deployed_archive_is_read_where_it_arrives(tmp_path):
    (here := tmp_path / "here").mkdir()
    address = {"address": "127.0.0.1:7001"}
    scenario = write_scenario(here, [archive(here) | address])
    scenario.write_text(scenario.read_text() + '\n[fusion]\naddress = "127.0.0.1:7000"')
    done = CliRunner().invoke(command, ["deploy", str(scenario), "--out", str(tmp_path / "site")])
    assert done.exit_code == 0, done.stderr
    shutil.rmtree(here)
    config = load_bundle(tmp_path / "site/node-a.json").config
    source = RecordedSource(config.sensor, config.settings, print)
    assert source.calibrate(source.open()).fit[:2] == (0, 100)
    assert np.flatnonzero(source.read(0).statistics > 3e9).tolist() == [120, 121, 122, 160, 161]


def test_a_misdated_node_is_named_and_the_years_between_cost_nothing(detect, tmp_path):
    early = -1024 * 7 * 86_400
    nodes = [
        station(tmp_path / f"{seed}", (channel(seed), early * (seed == 1), "HHZ"))
        for seed in range(3)
    ]
    result = detect(*nodes, defaults={})
    assert "warning: b is dated 2004-07-28 12:00:00 UTC, 19.6 years before" in result.stderr
    assert result.events == EVENTS + [(a - early, b - early) for a, b in EVENTS]
    assert len(result.reporting) < 1_000
    nodes[1]["start"] = "2024-03-13T12:00:00Z"
    assert detect(*nodes).events == EVENTS


def test_a_true_rate_overrules_a_time_expanded_header(detect, tmp_path):
    soundfile.write(tmp_path / "bat.wav", channel(1), RATE // 10, "DOUBLE")
    result = detect({"recording": "bat.wav", "true_sample_rate": RATE})
    assert result.events == EVENTS
    assert "at 200 Hz (from `true_sample_rate`)" in result.stderr


def test_processes_take_arrays_and_traces_without_a_file():
    trace = obspy.Trace(channel(2), {"sampling_rate": RATE})
    scenario = sensemble.build_scenario(
        power_budget=4,
        false_alarm=1e-5,
        window_seconds=1,
        defaults={"snr_db": 3, "quiet": [0, 100], "sample_rate": RATE},
        node=[{"name": "a", "recording": channel(1)}, {"name": "b", "recording": trace}],
    )
    assert [(e.start_s, e.end_s) for e in sensemble.run(scenario).events] == EVENTS


def test_sigterm_stops_a_simulation_that_is_still_calibrating(tmp_path):
    with (tmp_path / "long.cu8").open("wb") as file:
        file.truncate(1 << 39)  # sparse, and many minutes of reading
    scenario = write_scenario(tmp_path, [{"recording": "long.cu8"}] * 2, {"sample_rate": 1e5})
    arguments = [Path(sys.executable).with_name("sensemble"), "simulate", scenario]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "a and b read cu8" in process.stderr.readline()
            time.sleep(0.3)
            process.terminate()
            assert process.wait(20) == 128 + signal.SIGTERM
        finally:
            process.kill()
