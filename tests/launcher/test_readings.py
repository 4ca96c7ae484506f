"""What the user is told of how the recordings were read, and which files travel."""

import shutil
from dataclasses import replace

import numpy as np
import obspy
import pytest

from sensemble.errors import InputError
from sensemble.launcher.deploy.recordings import needs_obspy, packed
from sensemble.launcher.runtime.readings import Readings
from sensemble.node.readers import open_stream
from sensemble.protocol.machine import Note
from sensemble.recording import Reading, Recording

NOON = 1_710_331_200
WAV = Reading("WAV at 8 Hz", "from the name", NOON, True, 600)


def told(**readings):
    held = Readings(len(readings))
    notes = [n for name, r in readings.items() for n in held.add(Note("", node=name, reading=r))]
    assert not held.flush()
    return [n.text for n in notes if not n.warning], [n.text for n in notes if n.warning]


def test_like_nodes_share_a_line():
    many = {f"n{i:02}": replace(WAV, start=NOON + i / 4) for i in range(50)}
    assert told(**many, z=Reading("CSV at 1 Hz", "no start is stated")) == (
        [
            "n00, n01, n02 and 47 more read WAV at 8 Hz, starting at 2024-03-13 12:00:00 UTC "
            "(from the name) or up to 12.25 s later (n49)",
            "z reads CSV at 1 Hz, starting at 0 s (no start is stated)",
        ],
        [],
    )


def test_a_node_that_never_opens_holds_nothing_back_for_long():
    held = Readings(3)
    assert held.add(Note("", node="a", reading=WAV)) == []
    assert len(held.flush()) == len(held.add(Note("", node="b", reading=WAV))) == 1


@pytest.mark.parametrize(
    ("years", "healthy", "words"),
    [(-20, "a", "20 years before"), (200, "a", "200 years after"), (2, "ab", "2 years after")],
)
def test_the_node_with_the_odd_date_is_the_one_that_is_named(years, healthy, words):
    odd = replace(WAV, start=NOON + years * 31_557_600)
    [warning] = told(odd=odd, **dict.fromkeys(healthy, WAV))[1]
    assert warning.startswith("odd is dated")
    assert words in warning


def test_a_node_that_joins_a_long_recording_late_is_not_misdated():
    assert not told(a=replace(WAV, seconds=1e8), b=replace(WAV, start=NOON + 9e7))[1]


@pytest.mark.parametrize(("shift", "warnings"), [(1e5, 1), (50, 0)])
def test_one_band_of_offsets_on_receivers_tuned_apart_is_mentioned(shift, warnings):
    a, b = (replace(WAV, tuning=((1e4, 3e4), 433e6 + at)) for at in (0, shift))
    assert sum("[433010000, 433030000]" in text for text in told(a=a, b=b)[1]) == warnings


def samples_after_travel(recording, folder):
    plan = packed(recording)
    for name, source in plan.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder / name)
    paths = np.atleast_1d(plan.under(str(folder))).tolist()
    moved = replace(recording, path=paths[0], more_paths=tuple(paths[1:]))
    return np.concatenate([c.samples for c in open_stream(moved, print).chunks()]).tolist()


def test_files_of_one_name_in_several_folders_all_travel(tmp_path):
    for day in (9, 10):
        (tmp_path / f"here/{day}").mkdir(parents=True)
        np.save(tmp_path / f"here/{day}/a.npy", np.full(2, day))
    recording = Recording(f"{tmp_path}/here/*/a.npy", sample_rate=1)
    assert samples_after_travel(recording, tmp_path / "there") == [9, 9, 10, 10]


def wfdisc(tmp_path, folder):
    row = (
        f"{'A':6} {'bhz':8} {NOON:17.5f} {1:8} {-1:8} {2024073:8} {NOON + 2:17.5f} {3:8} "
        f"{1:11.7f} {1:16.6f} {1:16.6f} {'-':6} - s4 - "
        f"{folder:64} {'a.w':32} {0:10} {-1:8} {'-':17}"
    )
    for name in ("tables", "w"):
        (tmp_path / name).mkdir()
    (tmp_path / "tables/a.wfdisc").write_text(row + "\n")
    np.array([4, 5, 6], ">i4").tofile(tmp_path / "w/a.w")
    return Recording(f"{tmp_path}/tables/a.wfdisc")


def test_a_css_table_takes_its_samples_along(tmp_path):
    assert samples_after_travel(wfdisc(tmp_path, "../w"), tmp_path / "there") == [4, 5, 6]


def test_a_css_table_with_an_absolute_folder_cannot_travel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    with pytest.raises(InputError, match="absolute folder"):
        packed(wfdisc(folder, f"{folder}/w"))


@pytest.mark.parametrize(("kind", "needed"), [("MSEED", False), ("SAC", True)])
def test_miniseed_needs_no_obspy_on_its_host(tmp_path, kind, needed):
    obspy.Trace(np.zeros(9, "f4")).write(str(tmp_path / "a"), kind)
    assert needs_obspy(Recording(f"{tmp_path}/*")) == needed
