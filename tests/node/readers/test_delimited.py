import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sensemble.errors import InputError

NOON = 1_709_294_400  # 2024-03-01T12:00:00Z


@pytest.fixture
def csv(tmp_path, read):
    def parse(text, saved_as="utf-8", **options):
        (tmp_path / "log.csv").write_text(text, encoding=saved_as)
        return read(tmp_path / "log.csv", **options)

    return parse


def log(times, digits=3):
    return "time,value\n" + "".join(f"{t:.{digits}f},{i}\n" for i, t in enumerate(times))


@pytest.mark.parametrize(
    "text",
    [
        "time_s,value\n2,1.5\n2.5,-2\n3,1e-25\n",
        "2,1.5\n2.5,-2\n3,1e-25\n",
        "Messung\n\nZeit [ms];Spannung (µV)\n2000;1,5\n\n2500;-2\n3000;1E-25\n",
        "level\tt\nV\tms\n1.5\t2000\n-2\t2500\n1e-25\t3000\n",
        ",time,level,note\n0,2,1.5,ok\n1,2.5,-2,ok\n2,3,1e-25,ok\n",
        "0:00:02,1.5\n0:00:02.5,-2\n0:00:03,1e-25\n",
    ],
)
@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "cp1252"])
def test_loggers_and_spreadsheets_give_the_same_stream(csv, text, saved_as):
    got = csv(text, saved_as)
    assert (got.rate, got.start, got.absolute) == (2, 2, False)
    assert_array_equal(got.samples, [1.5, -2, 1e-25])


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("when", "2024-03-01T12:00:0{}Z"),
        ("when", "2024-03-01 17:30:0{}+05:30"),
        ("when", "2024/3/1 12:00:0{} UTC"),
        ("date,time", "2024-03-01,12:00:0{}"),
        ("timestamp", "170929440{}"),
        ("timestamp", "170929440{}000"),
    ],
)
def test_dates_and_unix_times_are_absolute(csv, header, stamp):
    got = csv(f"{header},x\n" + "".join(f"{stamp.format(i)},{i}\n" for i in range(4)))
    assert (got.rate, got.start, got.absolute) == (1, NOON, True)
    assert ("read as UTC" in got.warnings) == (header == "date,time")


@pytest.mark.parametrize("rate", [3, 128, 300, 360, 512, 600, 700, 950, 1000, 2000, 8000])
def test_rounded_times_give_the_true_rate_and_no_gaps(csv, rate):
    got = csv(log(np.arange(4000) / rate))
    assert (got.rate, got.warnings) == (rate, "")
    assert_array_equal(got.samples, np.arange(4000))


@pytest.mark.parametrize("digits", [3, 6])
@pytest.mark.parametrize("jitter", [0.02, 0.1, 0.2])
def test_jittered_times_give_the_true_rate_and_only_the_true_gap(csv, jitter, digits):
    ticks = np.r_[0:3000, 3500:6000]
    noise = np.r_[0, np.random.default_rng(1).normal(0, jitter, len(ticks) - 1)]
    got = csv(log((ticks + noise) / 100, digits))
    assert got.rate == 100
    assert np.count_nonzero(np.diff(np.isnan(got.samples))) == 2
    assert abs(len(got.samples) - 6000) <= 1


@pytest.mark.parametrize("rate", [50, 300, 1000])
def test_jumps_in_time_become_gaps_to_the_sample(csv, rate):
    ticks = np.setdiff1d(np.arange(3000), np.r_[7, 500, 502, 900:1400, 2998])
    got = csv(log(ticks / rate))
    assert got.rate == rate
    assert_array_equal(np.flatnonzero(np.isfinite(got.samples)), ticks)


def test_a_gap_between_two_blocks_is_kept(csv):
    ticks = np.r_[0:65_536, 65_540:66_000]
    assert_array_equal(np.flatnonzero(np.isfinite(csv(log(ticks / 100)).samples)), ticks)


def test_one_late_timestamp_is_not_a_gap(csv):
    times = np.arange(100.0)
    times[50] += 0.8
    assert_array_equal(csv(log(times)).samples, np.arange(100))


def test_missing_cells_are_nan_and_a_large_offset_keeps_its_digits(csv):
    got = csv("time,value\n0,1000000000.25\n1,\n2,#N/A\n3,inf\n4,1000000000.5\n")
    assert_array_equal(got.samples, [1e9 + 0.25, np.nan, np.nan, np.nan, 1e9 + 0.5])


def test_a_column_is_chosen_by_name_or_number(csv):
    text = "time,North,7\n0,1,4\n1,2,5\n2,3,6\n3,1,7\n"
    for channel in (0, "north"):
        assert_array_equal(csv(text, channel=channel).samples, [1, 2, 3, 1])
    assert_array_equal(csv(text, channel="7").samples, [4, 5, 6, 7])
    assert csv(text, channel="iq").samples[0] == 1 + 4j
    with pytest.raises(InputError, match=r"\(North, 7\); set `channel`"):
        csv(text)


def test_a_file_without_times_takes_the_given_rate(csv):
    got = csv("level\n1\n#N/A\n\n3\n", sample_rate=10)
    assert_array_equal(got.samples, [1, np.nan, 3])
    assert got.rate == 10
    assert "take no time" in got.warnings


def test_one_column_with_decimal_commas_needs_the_option(csv):
    with pytest.raises(InputError, match='decimal = ","'):
        csv("3,5\n1,25\n2,5\n", sample_rate=1)
    assert_array_equal(
        csv("3,5\n1,25\n2,5\n", sample_rate=1, decimal=",").samples, [3.5, 1.25, 2.5]
    )


@pytest.mark.parametrize("last", ["Total,3", "3,-1e"])
def test_a_bad_last_row_is_left_out_with_a_warning(csv, last):
    got = csv(log(range(3)) + last)
    assert_array_equal(got.samples, [0, 1, 2])
    assert "line 5" in got.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x\n0,1\n1,oops\n2,3\n3,4\n", "line 3, column 'x': 'oops'"),
        ("time,x\n0,1\n1,2,5\n2,3\n3,4\n", "line 3: the row has 3 fields"),
        (
            "time,x\n01/02/2024 10:00,1\n01/02/2024 10:01,2\n",
            "day or the month first; set time_format",
        ),
        ("x\n1\n2\n", "set `sample_rate`"),
        (log(range(9, 0, -1)), "do not increase"),
        (log([*range(50), *range(20, 60)]), "line 52: the time goes backwards"),
        (log([*range(400), *np.arange(400, 500, 0.5)]), "one rate"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_refused_with_its_place(csv, text, cause):
    with pytest.raises(InputError, match=cause):
        csv(text)


def test_a_given_rate_must_agree_with_the_times(csv):
    with pytest.raises(InputError, match=r"0\.1 Hz but `sample_rate` is 100.*time_unit"):
        csv(log(range(0, 100, 10)), sample_rate=100)
