"""What a table's time column means."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sensemble.errors import InputError

NOON = datetime(2024, 3, 13, 12, tzinfo=UTC)
ROWS = np.arange(90)


@pytest.fixture
def log(tmp_path, read):
    """Read a table whose samples count its rows."""

    def parse(header, times, **keys):
        rows = "".join(f"{time},{i}\n" for i, time in enumerate(times))
        (tmp_path / "log.csv").write_text(f"{header}\n{rows}", encoding="utf-8")
        return read(tmp_path / "log.csv", **keys)

    return parse


def spelt(pattern, start=NOON, step=1, count=90):
    return [f"{start + timedelta(seconds=i * step):{pattern}}" for i in range(count)]


def assert_even(got, start, rate=1, count=90):
    assert got.start == pytest.approx(start.timestamp(), abs=1e-3, rel=0)
    assert (got.absolute, got.rate) == (True, pytest.approx(rate, rel=1e-5))
    assert_array_equal(got.samples, np.arange(count))


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("Time (mins),x", 60),
        ("elapsed_hrs,x", 3600),
        ("Zeit [Std],x", 3600),
        ("t/min,x", 60),
        ("Minutes,x", 60),
        ("Time in milli-seconds,x", 1e-3),
        ("Time (µsec.),x", 1e-6),
        ("timeMillis,x", 1e-3),
        ("Time (x10 ms),x", 0.01),
        ("Time [1/100 s],x", 0.01),
        ("Time of day (s),x", 1),
        ("Time 0.1 s,x", 0.1),
        ("DOY,x", 86_400),
        ("Time,x\nminutes,V", 60),
        ("Time,x\nhr,m/s²", 3600),
        ("Time,Channel A\n(ms),(mV)\n", 1e-3),
        ("sensor_time_rel,x", 1),
    ],
)
def test_a_unit_is_honoured_however_it_is_spelt(log, header, seconds):
    got = log(header, 4 + ROWS * 0.5)
    assert (got.rate, got.start) == pytest.approx((2 / seconds, 4 * seconds))


@pytest.mark.parametrize(
    "header",
    [
        "Time (ticks),x",
        "time_jiffies,x",
        "Time (m),x",
        "Time (?s),x",
        "Time,x\ncycles,V",
        "t (yr),x",
        "t_ticks,x",
        "Time (tenths of a second),x",
    ],
)
def test_a_unit_that_is_not_understood_is_never_seconds(log, header):
    with pytest.raises(InputError, match="set `time_unit`"):
        log(header, ROWS)
    assert log(header, ROWS, time_unit="1/32768 s").rate == 32768


@pytest.mark.parametrize("step", [0.1, 1, 10, 900])
@pytest.mark.parametrize("day_0", [25_569, 719_529], ids=["spreadsheet", "MATLAB"])
def test_day_numbers_are_dates(log, day_0, step):
    days = day_0 + (NOON.timestamp() + ROWS * step) / 86_400
    assert_even(log("time,x", days), NOON, 1 / step)


@pytest.mark.parametrize("rate", [1, 9.7, 50, 100, 128, 1000, 8000])
def test_seconds_since_midnight_are_not_day_numbers(log, rate):
    got = log("time,x", 45_364.5 + ROWS / rate)
    assert (got.start, got.rate, got.absolute) == (45_364.5, pytest.approx(rate), False)


def test_a_header_may_name_the_epoch(log):
    assert_even(log("time (minutes since 2024-03-13 12:00:00),x", ROWS), NOON, 1 / 60)
    assert_even(log("t,x", ROWS, time_unit="s since 2024-03-13T13:00+01:00"), NOON)


@pytest.mark.parametrize("zeros", ["", "000", "000000", "000000000"])
def test_unix_time_is_known_by_its_size(log, zeros):
    assert_even(log("timestamp_host,x", [f"{1_710_331_200 + i}{zeros}" for i in ROWS]), NOON)


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("when", "%d/%m/%Y %H:%M:%S"),
        ("when", "%m/%d/%y %I:%M:%S %p"),
        ("when", "%d.%m.%y %H:%M:%S"),
        ("when", "%d-%b-%Y %H:%M:%S.%f"),
        ("when", '"%B %d, %Y %I:%M:%S %p"'),
        ("when", "%d. März %Y %H:%M:%S"),
        ("when", "%a %b %d %H:%M:%S UTC %Y"),
        ("when", '"%a, %d %b %Y %H:%M:%S GMT"'),
        ("when", "%H:%M:%S %d-%m-%Y"),
        ("when", "%Y-%m-%d %H:%M:%S:000"),
        ("when", "%Y-%m-%d_%H-%M-%S"),
        ("when", "%Y%m%dT%H%M%SZ"),
        ("when", "%Y%m%d%H%M%S"),
        ("when", "%Y年%m月%d日 %H:%M:%S"),
        ("Date,Time", "%m/%d/%Y,%I:%M:%S %p"),
        ("Time,Date", "%H:%M:%S,%d/%m/%Y"),
        ("Date,Time,Half", "%m/%d/%Y,%I:%M:%S,%p"),
        ("date,time", "%Y%m%d,%H%M%S"),
        ("Year,Month,Day,Hour,Minute,Second", "%Y,%m,%d,%H,%M,%S"),
    ],
)
def test_any_usual_spelling_of_a_date_is_read_through_midnight(log, header, pattern):
    start = NOON.replace(hour=23, minute=59, second=15)
    assert_even(log(f"{header},x", spelt(pattern, start)), start)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H:%M"])
def test_midnight_tells_the_day_from_the_month_however_late_it_comes(log, pattern):
    start = datetime(2024, 3, 4, 1, tzinfo=UTC)
    assert_even(log("time,x", spelt(pattern, start, 60, 1500)), start, 1 / 60, 1500)


def test_an_order_that_the_file_does_not_settle_needs_the_key_or_the_header(log):
    start = datetime(2024, 3, 4, 1, tzinfo=UTC)
    times = spelt("%d/%m/%Y %H:%M:%S", start)
    with pytest.raises(InputError, match="set time_format"):
        log("time,x", times)
    assert_even(log("time (dd/mm/yyyy hh:mm:ss),x", times), start)
    for key in ("%d/%m/%Y", "%d/%m/%Y %H:%M:%S", "dmy"):
        assert_even(log("time,x", times, time_format=key), start)
    assert_even(log("time,x", times, time_format="%m/%d/%Y"), start.replace(month=4, day=3))


def test_keys_choose_the_column_and_any_format(log):
    times = spelt("2020-01-01,%Y:%j %Hh%Mm%Ss")
    assert_even(log("made,at,x", times, time_column="at", time_format="%Y:%j %Hh%Mm%Ss"), NOON)
    with pytest.raises(InputError, match=r"line 2, column 'at'.*`time_format`"):
        log("made,at,x", times, time_column=1)
    with pytest.raises(InputError, match=r"no column 'when'.*made, at, x"):
        log("made,at,x", times, time_column="when")


@pytest.mark.parametrize(
    ("header", "pattern", "start"),
    [
        ("Time", "%H:%M:%S", 86_355),
        ("Time", "%I:%M:%S %p", 86_355),
        ("UTC (hhmmss)", "%H%M%S", 86_355),
        ("Time", "%H%M%S.00", 86_355),
        ("Time (mm:ss)", "%M:%S", 3555),
        ("Time (min)", "%M:%S", 3555),
        ("Hour,Minute,Second", "%H,%M,%S", 86_355),
        ("Time", "%M:%S.0", 3555),
    ],
)
def test_a_clock_without_a_date_runs_on_past_its_turn(log, header, pattern, start):
    got = log(f"{header},x", spelt(pattern, NOON.replace(hour=23, minute=59, second=15)))
    assert (got.start, got.rate, got.absolute) == (start, 1, False)
    assert_array_equal(got.samples, ROWS)


@pytest.mark.parametrize(
    ("header", "keys", "hours"),
    [
        ('"Date Time, GMT-07:00",x', {"time_zone": "Asia/Tokyo"}, -7),
        ("time (UTC+5:30),x", {}, 5.5),
        ("Date-Time (EST),x", {}, -5),
        ("time_utc,x", {}, 0),
        ("time [Europe/Berlin],x", {}, 1),
        ("# Time zone: UTC+2\ntime,x", {}, 2),
        ("Timezone: Etc/GMT-1\ntime,x", {}, 1),
        ("# All times are in US/Eastern\ntime,x", {}, -4),
        ("time,x", {"time_zone": "America/Denver"}, -6),
        ("time,x", {"time_zone": "-03:00"}, -3),
    ],
)
def test_a_zone_comes_from_the_header_or_else_the_key(log, header, keys, hours):
    got = log(header, spelt("%Y-%m-%d %H:%M:%S"), **keys)
    assert_even(got, NOON - timedelta(hours=hours))
    assert got.warnings == ""


@pytest.mark.parametrize("step", [60, 1800, 3600])
@pytest.mark.parametrize("day", [(3, 31), (10, 27)], ids=["spring", "autumn"])
def test_a_change_of_the_clocks_leaves_no_mark(log, day, step):
    start = datetime(2024, *day, tzinfo=UTC) - timedelta(hours=3)
    moments = [start + timedelta(seconds=i * step) for i in range(400)]
    times = [f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%F %T}" for moment in moments]
    assert_even(log("time,x", times, time_zone="Europe/Berlin"), start, 1 / step, 400)


def test_a_date_that_stands_still_beside_a_running_time_is_a_remark(log):
    got = log("time,calibrated,x", [f"{10 * i},2024-03-13 10:00" for i in ROWS])
    assert (got.rate, got.start, got.absolute) == (0.1, 0, False)


def test_an_unknown_zone_is_refused(log):
    with pytest.raises(InputError, match="time_zone: 'Europe/Berln'"):
        log("time,x", spelt("%F %T"), time_zone="Europe/Berln")


def test_samples_after_a_leap_second_keep_their_unix_time(log):
    seconds = [f"2016-12-31T23:59:{s}" for s in range(50, 61)] + ["2017-01-01T00:00:00"]
    got = log("time,x", [f"{second}.{tenth}Z" for second in seconds for tenth in range(10)])
    assert_array_equal(got.samples, np.r_[0:100, 110:120])
    assert "line 102: the rows of a leap second" in got.warnings


@pytest.mark.parametrize(
    ("rows", "year"), [(range(5), 1970), (range(1), 2004), (range(40, 43), 2023), ([89], 2043)]
)
def test_a_few_rows_with_stray_dates_are_left_out_and_named(log, rows, year):
    times = spelt("%Y-%m-%dT%H:%M:%SZ")
    for row in rows:
        times[row] = f"{year}{times[row][4:]}"
    got, kept = log("time,x", times), np.setdiff1d(ROWS, rows)
    assert got.start == NOON.timestamp() + kept[0]
    assert_array_equal(np.flatnonzero(np.isfinite(got.samples)), kept - kept[0])
    assert f"line {rows[0] + 2}: stray rows are left out: {len(rows)} dated {year}" in got.warnings


def test_unix_time_is_known_although_the_first_rows_count_from_zero(log):
    got = log("time,x", np.r_[0:600, 1_710_331_200_000:1_710_331_203_000])
    assert (got.start, got.rate, got.samples[0]) == (NOON.timestamp(), 1000, 600)


def test_rows_stamped_in_bursts_are_named_as_such_and_read_at_the_given_rate(log):
    rows = np.arange(2000)
    lag = np.random.default_rng(1).uniform(0, 0.02, 40).repeat(50)
    times = rows // 50 * 0.5 + lag + rows % 50 * 2e-5
    with pytest.raises(InputError, match=r"in bursts, about 50 every.*sample_rate = (100|99\.9)"):
        log("time,x", times)
    got = log("time,x", times + 10 * (rows >= 1000), sample_rate=100)
    assert_array_equal(got.samples[:1000], rows[:1000])
    assert abs(len(got.samples) - 3000) <= 3


def test_a_sensor_that_sleeps_between_runs_keeps_its_gaps(log):
    rows = np.arange(2400)
    got = log("time,x", rows // 300 * 600 + rows % 300 / 10)
    assert (got.rate, got.warnings, len(got.samples)) == (10, "", 42_300)


def clock_files(folder, names, start):
    for k, name in enumerate(names):
        times = spelt("%T", start + timedelta(seconds=45 * k), count=45)
        rows = "".join(f"{time},{45 * k + i}\n" for i, time in enumerate(times))
        (folder / name).write_text(f"Time,x\n{rows}")
    return folder / "log_*.csv"


@pytest.mark.parametrize(
    "days", [("20240313", "20240314"), ("2024-03-13_23-59-15", "2024-03-13_23-59-59")]
)
def test_the_name_dates_a_time_of_day(read, tmp_path, days):
    start = datetime(2024, 3, 13, 23, 59, 15, tzinfo=ZoneInfo("Asia/Tokyo"))
    files = clock_files(tmp_path, [f"log_{day}.csv" for day in days], start)
    assert_even(read(files, time_zone="Asia/Tokyo"), start)


def test_a_stopwatch_starts_at_the_time_in_the_name(read, tmp_path):
    got = read(clock_files(tmp_path, ["log_20240313_120000.csv"], NOON.replace(hour=0)))
    assert got.start == NOON.timestamp()


def test_undated_files_run_on_past_midnight(read, tmp_path):
    start = NOON.replace(hour=23, minute=59, second=15)
    got = read(clock_files(tmp_path, ["log_1.csv", "log_2.csv"], start))
    assert_array_equal(got.samples, ROWS)
    assert "passed midnight" in got.warnings


def counts(epoch, per_second=1, ahead=0):
    first = (NOON - datetime(*epoch, tzinfo=UTC)) // timedelta(seconds=1) + ahead
    return [(first + i) * per_second for i in range(90)]


@pytest.mark.parametrize(
    ("header", "key", "times"),
    [
        ("gps_time", "GPS", counts((1980, 1, 6), ahead=18)),
        ("GPS Time (ms)", "GPS", counts((1980, 1, 6), 1000, 18)),
        ("Time (TAI)", "TAI", counts((1970, 1, 1), ahead=37)),
        ("LabVIEW time", "LabVIEW", counts((1904, 1, 1))),
        ("ntp_time", "NTP", counts((1900, 1, 1))),
        ("ntp_time", "Unix", counts((1970, 1, 1))),
        ("FileTime", "FILETIME", counts((1601, 1, 1), 10**7)),
        ("Time (ticks)", ".NET ticks", counts((1, 1, 1), 10**7)),
        ("time (100 ns since 1601-01-01)", "100 ns since 1601-01-01", counts((1601, 1, 1), 10**7)),
    ],
)
def test_the_header_or_the_key_may_name_a_clock(log, header, key, times):
    assert_even(log(f"{header},x", times), NOON)
    assert_even(log("time,x", times, time_unit=key), NOON)


def test_another_clock_is_not_unix_time_in_silence(log):
    assert '`time_unit` to "LabVIEW" or "NTP"' in log("time,x", counts((1904, 1, 1))).warnings
    for year, name in ((1, "NET ticks"), (1601, "FILETIME")):
        with pytest.raises(InputError, match=f"time_unit = .*{name}"):
            log("time,x", counts((year, 1, 1), 10**7))


@pytest.mark.parametrize("line", ["# Time unit: ms", "time_units,ms", "# timestamps are in ms"])
def test_a_unit_may_stand_above_the_table(log, line):
    assert log(f"{line}\nTime,x", ROWS).rate == 1000


@pytest.mark.parametrize(("step", "doubted"), [(100, True), (500, True), (10, False), (600, False)])
def test_assumed_seconds_are_doubted_if_the_step_is_odd(log, step, doubted):
    assert ("`time_unit`" in log("timestamp,x", ROWS * step).warnings) == doubted


@pytest.mark.parametrize(
    ("name", "ahead"),
    [
        ("datetime_jst", 9 * 3600),
        ("Time (Eastern Daylight Time)", -4 * 3600),
        ("Time (Australian Eastern Standard Time)", 10 * 3600),
        ("Time (Pacific Time)", -7 * 3600),
        ("Time (CST/CDT)", -5 * 3600),
        ("GPST", 18),
        ("Time (TAI)", 37),
    ],
)
def test_a_zone_may_be_spelt_out_or_atomic(log, name, ahead):
    assert_even(log(f"{name},x", spelt("%F %T", NOON + timedelta(seconds=ahead))), NOON)


def test_microseconds_since_boot_are_not_taken_as_seconds(log):
    with pytest.raises(InputError, match="10,000 s apart; set `time_unit`"):
        log("timestamp,x", 112_571_708 + ROWS * 10_000)


def test_an_ambiguous_zone_is_called_so(log):
    assert "IST is ambiguous" in log("Time (IST),x", spelt("%F %T")).warnings


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("Local Time,UTC Time", "%F 14:%M:%S,%F %T"),
        ("Year,DOY,Time", "%Y,%j,%T"),
        ("Year,Day,HHMM,Seconds", "%Y,%j,%H%M,%S"),
        ("time", "%Y-%jT%T"),
    ],
)
def test_utc_outranks_local_time_and_a_day_of_the_year_is_a_date(log, header, pattern):
    assert_even(log(f"{header},x", spelt(pattern)), NOON)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("GPS Week,GPS TOW (s)", "{week},{tow}"),
        ("GPS TOW (s),GPS Week", "{tow},{week}"),
        ("GPSWeek,GPSSeconds", "{week},{tow}"),
        ("iTOW,week", "{tow}000,{week}"),
        ("Week,GPSTime", "{week}.000,{tow}.00"),
    ],
)
def test_a_gps_week_and_its_seconds_are_one_time(log, header, row):
    start = datetime(2024, 3, 16, 23, 59, tzinfo=UTC)  # 42 s before the end of week 2305
    pairs = [divmod(2306 * 604_800 - 42 + i, 604_800) for i in ROWS]
    assert_even(log(f"{header},x", [row.format(week=w, tow=t) for w, t in pairs]), start)


def test_a_week_does_not_date_another_clock(log):
    assert not log("TimeUS,gps_week,x", [f"{i}000,2305" for i in ROWS], channel="x").absolute


@pytest.mark.parametrize(("name", "turn"), [("GPS TOW (s)", 604_800), ("Time of day (s)", 86_400)])
def test_seconds_of_the_week_or_day_run_on_past_their_turn(log, name, turn):
    got = log(f"{name},x", (ROWS - 10) % turn)
    assert (got.start, got.warnings) == (turn - 10, "")
    assert_array_equal(got.samples, ROWS)


@pytest.mark.parametrize(("header", "parts"), [("sec,nanosec", 10**9), ("tv_sec,tv_usec", 10**6)])
def test_whole_seconds_take_their_fraction_from_the_next_column(log, header, parts):
    pairs = [divmod(1_710_331_200 * parts + (i + 7) * parts // 50, parts) for i in range(90)]
    got = log(f"{header},x", [f"{whole},{part}" for whole, part in pairs])
    assert_even(got, NOON + timedelta(seconds=0.14), 50)


@pytest.mark.parametrize(
    ("header", "pattern", "step"),
    [
        ("_start,_time", "2024-03-01T00:00:00Z,%FT%TZ", 1),
        ("year,month,day,hour", "%Y,%m,%d,%H", 3600),
        ("day,month,year,hour,minute,second", "%d,%m,%Y,%H,%M,%S", 1),
        ("date,hour", "%d %b %Y,%H", 3600),
        ("date,hour,minute,second", "%F,%H,%M,%S", 1),
        ("Date,Hour", "%F,%T", 1),
        ("timestamp,hour,minute,second", "%F %T,%H,%M,%S", 1),
        ("timestamp,year,month,day,hour", "%F %T,%Y,%m,%d,%H", 1),
    ],
)
def test_a_date_in_parts_keeps_all_of_them(log, header, pattern, step):
    assert_even(log(f"{header},x", spelt(pattern, step=step), channel="x"), NOON, 1 / step)


@pytest.mark.parametrize(("pattern", "step"), [("%Y%m%d%H", 3600), ("%y%m%d%H%M%S", 1)])
def test_a_date_of_bare_digits_is_not_a_count(log, pattern, step):
    with pytest.raises(InputError, match=f'set time_format = "{pattern}"'):
        log("time,x", spelt(pattern, step=step))
    assert_even(log("time,x", spelt(pattern, step=step), time_format=pattern), NOON, 1 / step)


def test_unix_time_outranks_a_local_time_beside_it(log):
    local = spelt("%F %T", NOON + timedelta(hours=5))
    got = log("local_time,timestamp,x", [f"{at},{1_710_331_200 + i}" for i, at in enumerate(local)])
    assert_even(got, NOON)


def test_other_numbers_beside_the_time_are_left_alone(log):
    rows = [f"{1_710_331_200 + i},250000" for i in ROWS]
    assert_even(log("time,latency_usec,x", rows, channel="x"), NOON)
    rows = [f"{at},{1_710_331_700 + i}" for i, at in enumerate(spelt("%F %T"))]
    assert_even(log("time,upload_time,x", rows), NOON)
    got = log("year,month,day,hour,x", ["2024,3,13,12"] * 90, channel="x", sample_rate=10)
    assert (got.rate, got.absolute) == (10, False)


def test_year_month_and_day_alone_are_a_date(log):
    got = log("year,month,day,x", spelt("%Y,%m,%d", step=86_400))
    assert_even(got, NOON.replace(hour=0), 1 / 86_400)


@pytest.mark.parametrize(
    ("above", "rate"),
    [
        ("X Units,ms", 1000),
        ("Horizontal Units,us", 1e6),
        ("XUnits:, second", 1),
        ("X Units,\nModel,DSO", 1),
        ("X Units,g\nY Units,g\nZ Units,g", 1),
    ],
)
def test_an_oscilloscope_states_the_unit_above_its_table(log, above, rate):
    assert log(f"{above}\nTIME,CH1", ROWS).rate == pytest.approx(rate)


def test_the_unit_above_the_table_is_that_of_its_increment_too(log):
    got = log("X Units,ms\nXInc,2\nXOrg,-10\nCH1,CH2", ROWS % 7, channel="CH2")
    assert (got.rate, got.start) == (500, -0.01)


@pytest.mark.parametrize(("name", "days"), [("time", 1), ("t", 365.25 / 12), ("decyear", 10)])
def test_decimal_years_are_not_seconds(log, name, days):
    years = [f"{2024.1967 + i * days / 365.25:.4f}" for i in ROWS]
    with pytest.raises(InputError, match=r'may be years; set time_unit = "365\.25 days"'):
        log(f"{name},x", years)
    rate = log(f"{name},x", years, time_unit="365.25 days").rate
    assert rate * days * 86_400 == pytest.approx(1, rel=1e-3)
    assert log("time,x", 2024 + ROWS / 100).rate == 100


@pytest.mark.parametrize(("first", "start"), [(0, 1_710_331_200), (2, 1_710_331_200), (-1, -1)])
def test_the_name_dates_elapsed_times_but_not_those_from_a_trigger(read, tmp_path, first, start):
    path = tmp_path / "log_20240313_130000.csv"
    path.write_text("time,x\n" + "".join(f"{first + i / 10},{i}\n" for i in ROWS))
    assert read(path, time_zone="Europe/Berlin").start == start


@pytest.mark.parametrize(
    ("names", "second"),
    [(("120000", "120140"), 0), (("120000", "120141"), 100), (("120000_a", "120000_b"), 100)],
)
def test_tables_dated_by_name_follow_their_clock_if_it_runs_on(read, tmp_path, names, second):
    for name, first in zip(names, (0, second), strict=True):
        rows = "".join(f"{first + i},{i}\n" for i in ROWS)
        (tmp_path / f"20240313_{name}.csv").write_text(f"time,x\n{rows}")
    got = read(tmp_path / "*.csv")
    assert got.start == NOON.timestamp()
    assert_array_equal(got.samples, [*ROWS, *[np.nan] * 10, *ROWS])
