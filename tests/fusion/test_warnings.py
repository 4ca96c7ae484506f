import pytest

from sensemble.fusion.storage.warnings import Warnings
from sensemble.launcher.runtime.progress import Display
from sensemble.protocol.machine import Note


def grouped(*pairs):
    warnings = Warnings()
    for node, text in pairs:
        warnings.add(Note(text, warning=True, node=node))
    return warnings


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("it fits 0.5 degrees, not 28", "it fits 1,200 degrees, not 1e-05"),
        ("/data/north gate.wav: is cut short", "/data/b/south.flac: is cut short"),
        ("a.csv: the times name no zone", "rec/UW.RCM.mseed: the times name no zone"),
        ("it starts at 2024-03-01T10:00:00", "it starts at 1999-12-31T23:59:59.5"),
        ("its gain moved by -3.5 dB", "its gain moved by 12 dB"),
    ],
)
def test_warnings_that_differ_in_figures_or_files_are_one(one, other):
    warnings = grouped(("n10", other), ("n2", one))
    assert warnings.texts() == [f"nodes n2, n10 (as at n2): {one}"]
    assert warnings.of("n10") == [other]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ('try format = "cs8"', 'try format = "cs16"'),
        ("its clock is 1.5 s ahead: set it", "its clock is 1.5 s behind: set it"),
    ],
)
def test_warnings_that_differ_in_a_word_stay_apart(one, other):
    assert grouped(("a", one), ("b", other)).texts() == [f"node a: {one}", f"node b: {other}"]


def test_a_flood_keeps_the_first_and_the_latest_and_says_what_is_left_out():
    texts = grouped(*(("a", f"deaf at {k} s") for k in range(1_000))).texts()
    assert (texts[0], texts[-1]) == ("node a: deaf at 0 s", "node a: deaf at 999 s")
    assert "800 further warnings are not listed" in texts


def test_the_terminal_prints_a_shared_warning_once(capsys):
    display = Display(None)
    for name in "abc":
        display.say(Note("is flat", warning=True, node=name))
    display.close()
    assert capsys.readouterr().err == "warning: nodes a, b, c: is flat\n"
