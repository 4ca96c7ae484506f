"""A node's keys become a sensor, and a sensor becomes keys again."""

import json
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import obspy
import pytest

from sensemble import InputError, build_scenario
from sensemble.scenario.node_keys import NodeTable
from sensemble.scenario.nodes import keys_of, sensor_from

NOON = datetime(2024, 3, 13, 12, tzinfo=UTC)
SAMPLES = np.arange(100.0)


def scenario(**keys):
    node = {"name": "a", "snr_db": 3, "recording": SAMPLES, **keys}
    return build_scenario(power_budget=1, false_alarm=0.01, window_seconds=1, node=[node])


def sensor(**keys):
    return sensor_from(NodeTable(**{"name": "a", "snr_db": 3, **keys}).given(), Path("/data"))


@pytest.mark.parametrize(
    "keys",
    [
        {"noise_variance": 2.0, "position": [1, 2], "bit_error_rate": 0.1},
        {"recording": "-", "format": "s16le"},
        {"recording": ["a.wav", Path("b*.wav")], "channel": [0, "x"], "band": [1, 2]},
        {"recording": "a.wav", "start": NOON, "quiet": [0, datetime(2024, 3, 13, 13)]},
    ],
)
def test_a_sensor_survives_being_stored_as_json(keys):
    first = sensor(**keys)
    assert sensor(**json.loads(json.dumps(keys_of(first)))) == first


def test_keys_that_the_first_release_lacks_are_not_stored_unless_set():
    assert set(keys_of(sensor(recording="a.wav"))) == {
        *("name", "gain", "channel_noise", "snr_db"),
        *("recording", "live", "whiten", "calibrate_seconds"),
    }


@pytest.mark.parametrize(
    "start",
    [
        NOON.astimezone(timezone(timedelta(hours=-7))),
        "2024-03-13T12:00:00Z",
        "2024-03-13 12:00:00 UTC",
        "20240313_120000Z",
        "2024/03/13 13:00+01:00",
        obspy.UTCDateTime(2024, 3, 13, 12),
        np.datetime64("2024-03-13T12:00:00.000000000"),
    ],
)
def test_a_start_may_be_a_date(start):
    assert sensor(recording="a", start=start).recording.start == NOON


def test_a_date_alone_is_its_midnight():
    assert sensor(recording="a", start=date(2024, 3, 13)).recording.start == datetime(2024, 3, 13)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": "13/03/2024"}, "start: should be a number of seconds, or a date and time"),
        ({"start": NOON.time()}, "start: should be a number of seconds, or a date and time"),
        ({"start": float("nan")}, "finite"),
        ({"quiet": [NOON, "2024-03-13T11:00Z"]}, "quiet: should rise"),
        ({"time_zone": "Mars/Olympus"}, "Mars/Olympus"),
        ({"channel": [0, 0]}, "each once"),
        ({"channel": True}, "channel: should be a name or a number"),
        ({"recording": []}, "should not be empty"),
        ({"recording": [1.0, 2.0]}, "one NumPy array"),
        ({"recording": np.zeros((2, 2, 2))}, r"not float64 in shape \(2, 2, 2\)"),
        ({"recording": "nothing*.wav"}, "none matches it"),
        ({"recording": "."}, "is a folder"),
        ({"recording": "seedlink://localhost:18000"}, "is a SeedLink server.*slinktool"),
        ({"recording": "rtl_tcp://localhost:1234"}, "is a network stream"),
        ({"recording": "https://localhost/a.wav", "live": True}, "is a URL.*download"),
        ({"recording": ["-", "a.wav"]}, "one pipe"),
        ({"live": True}, "is for pipes"),
    ],
)
def test_bad_keys_name_the_node_and_the_cause(keys, message):
    with pytest.raises(InputError, match=f"node 'a'.*{message}"):
        scenario(**keys)


@pytest.mark.parametrize("wrap", [lambda x: x, obspy.Trace, lambda x: obspy.Stream(obspy.Trace(x))])
def test_samples_in_memory_are_not_copied_printed_or_deployed(wrap):
    given = wrap(SAMPLES)
    first = scenario(recording=given)
    assert first == scenario(recording=given) == first.replace(seed=0)
    assert first != scenario(recording=wrap(SAMPLES + 1))
    held = first.replace(seed=1).sensors[0].recording.in_memory.data
    assert np.shares_memory(held[0].data if isinstance(held, list) else held, SAMPLES)
    assert "98" not in repr(first.sensors)
    with pytest.raises(InputError, match="cannot be deployed"):
        keys_of(first.sensors[0])
