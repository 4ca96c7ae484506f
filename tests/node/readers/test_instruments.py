"""Tables as loggers, oscilloscopes and spectrum scanners write them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sensemble.errors import InputError

NOON = 1_710_331_200  # 2024-03-13T12:00:00Z
VALUES = np.random.default_rng(1).normal(size=50).round(3)
TOA5 = (
    '"TOA5","site","CR1000","1","CR1000.Std.32","CPU:a.CR1","1","fast"\n'
    '"TIMESTAMP","RECORD","Geo"\n"TS","RN","Deg C"\n"","","Smp"\n'
)
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nReader_Version\t2\nSeparator\tTab\n"
    "Date\t2024/03/13\nTime\t11:59:58.25\n***End_of_Header***\t\n\t\n"
)
SEGMENT = (
    "Channels\t1\t\nSamples\t50\t\nDate\t2024/03/13\t\nTime\t12:00:00.5000000000000000001\t\n"
    "X_Dimension\tTime\t\nX0\t0.0000000000000000E+0\t\nDelta_X\t0.001000\t\n"
    "***End_of_Header***\t\t\nX_Value\tGeo\tComment\n"
)


@pytest.fixture
def export(tmp_path, read):
    def parse(head, row, encoding="utf-8", **keys):
        spell = row.format if isinstance(row, str) else row
        rows = [spell(i=i, t=i / 1000 - 0.02, x=x) for i, x in enumerate(VALUES)]
        (tmp_path / "a.csv").write_bytes((head + "\r\n".join(rows)).encode(encoding))
        return read(tmp_path / "a.csv", **keys)

    return parse


@pytest.mark.parametrize(
    ("head", "row", "name"),
    [
        ("X,CH1,Start,Increment,\nSequence,Volt,-2.0e-02,1.0e-03\n", "{i},{x},", "CH1"),
        ("X,CH1,\nSecond,Volt,\n", "{t:e},{x},", "CH1"),
        ("CH1V,t0 =-2.000000e-02, tInc = 1.000000e-03,\n", "{x},,", "CH1V"),
        ("x-axis,1\nsecond,Volt\n", "{t:+E},{x:+E}", "1"),
        ("Points:,50\nXInc:,1.0E-03\nXOrg:,-2.0E-02\nXUnits:,second\nData:,\n", "{x}", 0),
        ("Model,MSO54\nSample Interval,0.001\nRecord Length,50\n\nTIME,CH1\n", "{t:e},{x}", "CH1"),
        ("Record Length,Analog:50\nSample Rate,1000.0\nScale, 0.01\nSecond,Volt\n", "{t:f},{x}", 0),
        ("Record Length,Analog:50\nSource,CH2\nSecond,Value\n", "{t:f},{x}", "CH2"),
        ("Time,Channel A\n(s),(V)\n\n", "{t:f},{x}", "Channel A"),
    ],
    ids=range(9),
)
def test_an_oscilloscope_export_has_its_rate_trigger_and_names(export, head, row, name):
    for channel in (None, name):
        got = export(head, row, channel=channel)
        assert (got.rate, got.start, got.warnings) == (1000, -0.02, "")
        assert_array_equal(got.samples, VALUES)


def test_tektronix_settings_beside_the_data_are_not_channels(export):
    settings = ["Record Length,5.0e+01", "Sample Interval,1.0e-03", "Source,CH1"] + [","] * 50
    got = export("", lambda i, t, x: f"{settings[i]},,  {t:.9f},  {x},")
    assert (got.rate, got.start) == (1000, -0.02)
    assert_array_equal(got.samples, VALUES)


@pytest.mark.parametrize("channel", [None, 0, "Geo"])
def test_toa5_has_names_above_units_and_a_counter_that_is_no_channel(export, channel):
    got = export(TOA5, '"2024-03-13 12:00:{i:02}",{i},{x}', channel=channel)
    assert (got.rate, got.start) == (1, NOON)
    assert_array_equal(got.samples, VALUES)


@pytest.mark.parametrize(
    ("head", "row", "after"),
    [
        ("timestamp Geo\n", "2024-03-13 12:{i:02}:00 {x}", 0),
        ("% program : RTKLIB\n%  GPST    Geo\n", "2024/03/13 12:{i:02}:00.000  {x}", -18),
        ("%  GPST    Geo\n", lambda i, t, x: f"2305 {302_400 + 60 * i}.000  {x}", -18),
        ("#YY MM DD hh mm Geo\n#yr mo dy hr mn m\n", "2024 03 13 12 {i:02} {x}", 0),
        (";Headers, time,Geo\n", lambda i, t, x: f"{NOON + 60 * i},{x}", 0),
        (
            "agency_cd\tdatetime\ttz_cd\tGeo\n5s\t20d\t6s\t14n\n",
            "USGS\t2024-03-13 08:{i:02}\tEDT\t{x}",
            0,
        ),
        ("Number,Date&Time,ms,Geo\nNO.,Time,ms,V\n", "{i},2024/03/13 12:{i:02}:00,0,{x}", 0),
    ],
    ids=["plain", "RTKLIB dates", "RTKLIB weeks", "NDBC", "Gulf Coast", "USGS", "Graphtec"],
)
def test_names_are_matched_to_their_columns(export, head, row, after):
    got = export(head, row, channel="Geo")
    assert (got.rate, got.start) == (1 / 60, NOON + after)
    assert_array_equal(got.samples, VALUES)


def test_hobo_rows_of_events_are_not_samples(export):
    head = '"Plot Title: 1"\n"#","Date Time, GMT+01:00","Temp, °C","Button Down","Stopped"\n'

    def row(i, t, x):
        event = f"\r\n{i},03/13/24 01:{i:02}:17 PM,,Logged," * (i in (20, 49))
        return f"{i},03/13/24 01:{i:02}:00 PM,{x},,{event}"

    got = export(head, row, channel=0)
    assert (got.rate, got.start) == (1 / 60, NOON)
    assert_array_equal(got.samples, VALUES)


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("row", ["0.{i:03}000\t{x:f}", "\t{x:f}"], ids=["times", "no times"])
def test_labview_is_dated_by_its_header(export, row, mark):
    head = (LABVIEW + SEGMENT).replace(".", mark)
    got = export(head, lambda **each: row.format(**each).replace(".", mark), time_zone="UTC")
    assert (got.rate, got.start, got.warnings) == (1000, NOON + 0.5, "")
    assert_array_equal(got.samples, VALUES)


def test_a_header_that_comes_again_is_passed_over(export):
    got = export("time,x\n", lambda i, t, x: "time,x\n" * (i == 25) + f"{t:f},{x}")
    assert_array_equal(got.samples, VALUES)
    assert "line 27: there is text in place of a time" in got.warnings


@pytest.mark.parametrize(
    ("time", "clock", "lost"),
    [
        (lambda i: "", "00.525", 0),
        (lambda i: "", "01.525", 1000),
        (lambda i: f"{i % 25 / 1000:f}", "01.525", 1000),
        (lambda i: f"{i / 1000:f}", "00.525", 0),
    ],
)
def test_labview_segments_are_placed_by_their_headers(export, time, clock, lost):
    later = "\t\n" + SEGMENT.replace("00.5", clock)
    head = LABVIEW + SEGMENT
    got = export(head, lambda i, t, x: f"{later * (i == 25)}{time(i)}\t{x}", time_zone="UTC")
    assert (got.rate, got.start, got.warnings) == (1000, NOON + 0.5, "")
    assert_array_equal(got.samples, np.insert(VALUES, 25, [np.nan] * lost))


def test_labview_times_may_begin_again_in_a_long_segment(tmp_path, read):
    rows = "".join(f"{i / 1000:f}\t{i}\n" for i in range(500))
    (tmp_path / "a.lvm").write_text(
        LABVIEW + SEGMENT + rows + SEGMENT.replace("00.5", "01.0") + rows
    )
    assert_array_equal(read(tmp_path / "a.lvm").samples, np.r_[:500, :500])


def test_a_doubtful_delta_x_names_the_key(export):
    assert "2557.54 Hz" in export(LABVIEW + SEGMENT.replace("001000", "000391"), "\t{x}").warnings
    head, later = LABVIEW + SEGMENT.replace("0.001", "1.0"), SEGMENT.replace("00.5", "01.5")
    assert "sooner than 1 Hz" in export(head, lambda i, t, x: f"{later * (i == 25)}\t{x}").warnings


@pytest.mark.parametrize(
    ("head", "row", "after"),
    [
        (";Start_time, 2024-03-13, 12:00:00.5\n;Time, Ax\n", "{t:f},{x}", 0.48),
        ("# sample_rate_hz: 1000\n# start_time: 2024-03-13T13:00:00+01:00\nx\n", "{x}", 0),
        ("Start time (EDT):,2024-03-13 08:00:00\ntime,x\n", "{t:f},{x}", -0.02),
        ("date format M/d/yyyy\nStart Time 12:00:00\nStart Date 3/12/2024\nx\n", "{x}", -86_400),
    ],
)
def test_a_start_above_the_table_dates_it(export, head, row, after):
    got = export(head, row, sample_rate=1000)
    assert (got.start, got.absolute) == (pytest.approx(NOON + after, abs=1e-4, rel=0), True)
    assert_array_equal(got.samples, VALUES)


def test_a_start_that_may_mean_something_else_is_not_used(export):
    got = export("Start time: 03/04/2024 12:00\ntime,x\n", "{t:f},{x}")
    assert (got.absolute, "set `start`" in got.warnings) == (False, True)
    assert not export("Start time: 2024-03-13 12:00\ntime,x\n", "432{i:02},{x}").absolute


@pytest.mark.parametrize(
    ("note", "encoding"),
    [
        ('"北门\n一号"', "gbk"),
        ("北口ソ表", "shift_jis"),
        ('"Омск, ""Ђ""\r\n\r\n# 1,2\r"', "cp1251"),
        ("Zürich \udcff\x07", "utf-8"),
        ('5" pipe', "ascii"),
        ('"never closed', "ascii"),
        ("wet, cold", "ascii"),
    ],
)
@pytest.mark.parametrize("rows", [{0, 1}, {7, 30}, {49}])
def test_text_that_is_never_used_does_not_matter(tmp_path, read, note, encoding, rows):
    lines = [f"{i},{x},{note if i in rows else 'ok'}\r\n" for i, x in enumerate(VALUES)]
    text = "time,x,note\r\n" + "".join(lines)
    (tmp_path / "a.csv").write_bytes(text.encode(encoding, "surrogateescape"))
    got = read(tmp_path / "a.csv")
    assert_array_equal(got.samples, VALUES)
    assert got.warnings == ""


def test_lines_keep_their_numbers_after_a_field_with_a_line_break(export):
    with pytest.raises(InputError, match="line 8, column 'x'"):
        export("time,note,x\n", lambda i, t, x: f'{i},"a\nb",{"oops" if i == 3 else x}')


@pytest.fixture
def scan(tmp_path, read):
    """Three hops of four bins, at -40 dB but for 433.5 MHz, which rises by 1 dB in each sweep."""

    def parse(lost=(), **keys):
        lines = []
        for sweep, low in np.ndindex(20, 3):
            bins = [-40 + sweep * (low == 1 and i == 2) for i in (0, 1, 2, 3, 3)]
            hop = f"{432 + low}000000, {433 + low}000000, 250000.00, 16"
            line = f"2024-03-13, 12:00:{2 * sweep:02}, {hop}, {', '.join(map(str, bins))}\n"
            lines += [line] * ((sweep, low) not in lost)
        (tmp_path / "scan.csv").write_text("".join(lines))
        return read(tmp_path / "scan.csv", **keys)

    return parse


@pytest.mark.parametrize(
    ("band", "bins"),
    [((433.4e6, 433.6e6), 1), ((433.51e6, 433.52e6), 1), ((432.7e6, 433.6e6), 4), (None, 12)],
)
def test_a_sweep_is_the_mean_power_of_the_bins_in_the_band(scan, band, bins):
    got = scan(band=band)
    assert (got.rate, got.start, got.metadata.levels) == (0.5, NOON, True)
    assert_allclose(10 ** (got.samples / 10 + 4), (bins - 1 + 10 ** (np.arange(20) / 10)) / bins)


def test_a_sweep_that_lacks_a_hop_is_missing_and_a_band_outside_is_refused(scan):
    assert_array_equal(np.flatnonzero(np.isnan(scan(lost=[(5, 1), (19, 2)]).samples)), [5, 19])
    with pytest.raises(InputError, match="no bin of the log's 432000000 to 435000000 Hz"):
        scan(band=(868e6, 869e6))


@pytest.mark.parametrize("above", ["", "Number of frequency hops: 1\nFFT bin size: 6.10Hz\n"])
def test_narrow_bins_are_placed_despite_their_rounded_step(tmp_path, read, above):
    bins = ["-40"] * 16_385
    bins[16_000] = "-10"
    hop = f"1420000000, 1420100000, 6.10, 16, {', '.join(bins)}\n"
    sweeps = "".join(f"2024-03-13, 12:00:0{second}, {hop}" for second in range(3))
    (tmp_path / "scan.csv").write_text(above + sweeps)
    line = 1420e6 + 16_000 * 1e5 / 16_384
    assert_allclose(read(tmp_path / "scan.csv", band=(line - 1, line + 1)).samples, [-10] * 3)
