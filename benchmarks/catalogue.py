"""Earthquakes found, beside ObsPy: python -m benchmarks.catalogue SCENARIO CATALOGUE [ROTATIONS].

Each node of SCENARIO has one seismic file. CATALOGUE is a CSV file whose column `first_arrival_s`
holds seconds after the earliest start. An earthquake is found when an event starts from 1.5 s
before it to 4 s after, one event to each. "By chance" is the mean count of events once each
station's samples are rotated in time by a different amount.
"""

import csv
import sys
import tomllib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import obspy
from obspy.signal.trigger import coincidence_trigger

import sensemble

EARLIEST, LATEST = -1.5, 4.0
# Short and long averages in seconds, the ratio that triggers, and the stations that must agree.
TRIGGERS = [(0.5, 10, 3.5, 4), (0.2, 5, 5.0, 5), (0.2, 5, 2.5, 6)]

Stations = Sequence[obspy.Stream]


def ours(scenario: Path, stations: Stations, **changes: float) -> list[float]:
    keys = tomllib.loads(scenario.read_text())
    nodes = [node | {"recording": s} for node, s in zip(keys["node"], stations, strict=True)]
    result = sensemble.simulate(sensemble.build_scenario(**keys | changes | {"node": nodes}))
    return [event.start_s for event in result.events]


def theirs(band: Sequence[float], trigger: Sequence[float], stations: Stations) -> list[float]:
    short, long, on, needed = trigger
    stream = obspy.Stream([trace.copy() for station in stations for trace in station])
    origin = min(trace.stats.starttime for trace in stream)
    stream.detrend("demean").filter("bandpass", freqmin=band[0], freqmax=band[1])
    events = coincidence_trigger("recstalta", on, 1.0, stream, needed, sta=short, lta=long)
    return [event["time"] - origin for event in events]


def found(starts: Sequence[float], arrivals: Sequence[float]) -> int:
    unmatched = list(starts)
    for arrival in arrivals:
        if near := [start for start in unmatched if EARLIEST <= start - arrival <= LATEST]:
            unmatched.remove(near[0])
    return len(starts) - len(unmatched)


def rotated(station: obspy.Stream, rng: np.random.Generator) -> obspy.Stream:
    """The gaps stay where they are."""
    station, samples = station.copy(), np.concatenate([trace.data for trace in station])
    samples = np.roll(samples, rng.integers(len(samples)))
    for trace in station:
        trace.data, samples = samples[: len(trace)], samples[len(trace) :]
    return station


def compare(scenario: Path, catalogue: Path, rotations: int) -> None:
    loaded = sensemble.load_scenario(scenario)
    recordings = [sensor.recording for sensor in loaded.sensors]
    stations = [obspy.read(recording.path) for recording in recordings]
    with catalogue.open() as file:
        arrivals = [float(row["first_arrival_s"]) for row in csv.DictReader(file)]
    detectors: dict[str, Callable[[Stations], list[float]]] = {}
    for target in (loaded.settings.false_alarm, 5 * loaded.settings.false_alarm):
        detectors[f"sensemble, target {target:g}"] = partial(ours, scenario, false_alarm=target)
    for trigger in TRIGGERS:
        name = "ObsPy, {:g}/{:g} s, on {:g}, {} stations".format(*trigger)
        detectors[name] = partial(theirs, recordings[0].band, trigger)
    print(f"| Detector | Found, of {len(arrivals)} | Events | By chance |\n|---|---|---|---|")
    for name, detect in detectors.items():
        starts, rng = detect(stations), np.random.default_rng(0)
        chance = [len(detect([rotated(s, rng) for s in stations])) for _ in range(rotations)]
        print(f"| {name} | {found(starts, arrivals)} | {len(starts)} | {np.mean(chance):.1f} |")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    compare(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 40)
