import tomllib

import numpy as np
import obspy
import pytest
import soundfile

import sensemble
from sensemble.launcher.init import write_scenario


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()


def samples(seed, rate, seconds, at):
    values = np.random.default_rng(seed).normal(size=rate * seconds)
    values[at * rate : (at + 1) * rate] *= 10
    return values


def initialised(*paths, **given):
    said = []
    file, recorded = write_scenario(paths, None, given, said.append)
    assert recorded
    return tomllib.loads(file.read_text()), sensemble.simulate(sensemble.load_scenario(file)), said


def test_a_folder_of_sound_files_gets_two_bits_each_and_its_event(tmp_path):
    names = ['north "gate" [1]', "fusion", "観測"]
    for seed, name in enumerate(names):
        soundfile.write(f"data/{name}.wav", samples(seed, 8000, 20, 12) / 64, 8000)
    (tmp_path / "data/notes.txt").write_text("windy\n")
    keys, result, said = initialised(tmp_path / "data")
    assert (keys["detector"], keys["solver"]) == ("energy", "consensus")
    assert [node.bits for node in result.summary.nodes] == [2, 2, 2]
    assert [event.start_s for event in result.events] == [12]
    assert "notes.txt" in said[0]


def test_seismic_files_are_grouped_by_station(tmp_path):
    for seed, (station, code) in enumerate((s, c) for s in ("AA", "BB", "CC") for c in "ZNE"):
        header = {"station": station, "channel": f"HH{code}", "sampling_rate": 100}
        trace = obspy.Trace(samples(seed, 100, 600, 400).astype("f4"), header)
        trace.stats.starttime = obspy.UTCDateTime(2024, 1, 1)
        trace.write(f"data/{seed}.mseed", "MSEED")
    keys, result, _ = initialised(tmp_path / "data")
    assert [(n["name"], len(n["recording"])) for n in keys["node"]] == [
        ("AA", 3),
        ("BB", 3),
        ("CC", 3),
    ]
    assert keys["detector"] == "onset"
    assert min(result.events, key=lambda event: event.chance).start_s == pytest.approx(400, abs=0.5)


def test_each_recorders_folder_of_dated_files_is_one_sensor(tmp_path):
    for seed, site in enumerate(("pond", "wood")):
        (tmp_path / "data" / site).mkdir()
        for second, part in zip((0, 10), np.split(samples(seed, 8000, 20, 15), 2), strict=True):
            soundfile.write(f"data/{site}/20240313_1200{second:02}.wav", part / 64, 8000)
    keys, result, _ = initialised(tmp_path / "data")
    assert [node["name"] for node in keys["node"]] == ["pond", "wood"]
    assert min(result.events, key=lambda event: event.chance).start_s == 15


def test_the_channels_of_a_lone_file_are_sensors_and_a_missing_rate_can_be_given(tmp_path):
    np.save("data/array.npy", np.column_stack([samples(k, 100, 300, 200) for k in range(3)]))
    with pytest.raises(sensemble.InputError, match="sample_rate"):
        initialised(tmp_path / "data")
    keys, result, _ = initialised(tmp_path / "data/array.npy", sample_rate=100.0)
    assert [node["channel"] for node in keys["node"]] == [0, 1, 2]
    assert [event.start_s for event in result.events] == [200]


@pytest.mark.parametrize(
    ("path", "written"), [("mine.toml", "mine.toml"), ("data", "data/scenario.toml")]
)
def test_without_recordings_it_writes_the_built_in_network_and_never_overwrites(
    tmp_path, path, written
):
    assert write_scenario([tmp_path / path], None, {}, print) == (tmp_path / written, False)
    assert sensemble.load_scenario(written).sensors == sensemble.load_scenario().sensors
    with pytest.raises(sensemble.InputError, match="already exists"):
        write_scenario([tmp_path / path], None, {}, print)


def test_power_logs_are_read_as_levels(tmp_path):
    for seed in range(3):
        levels = -90 + np.random.default_rng(seed).normal(size=2000) / 2
        levels[1500:1530] += 15
        rows = np.column_stack((np.arange(2000), levels))
        np.savetxt(f"data/{seed}.csv", rows, "%g", ",", header="time_s,rssi_dbm", comments="")
    keys, result, _ = initialised(tmp_path / "data")
    assert keys["detector"] == "level"
    assert (1500, 1530) in [(event.start_s, event.end_s) for event in result.events]


def test_a_mistyped_recording_is_not_taken_for_a_scenario(tmp_path):
    with pytest.raises(sensemble.InputError, match=r"rooof\.wav"):
        write_scenario([tmp_path / "rooof.wav"], None, {}, print)
    assert not (tmp_path / "rooof.wav").exists()
