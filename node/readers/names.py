"""What a file's name says of its samples: the one place that decides.

rtl_433     g001_433.92M_250k.cu8
URH         RTL-SDR-20240501_050000-433_92MHz-2_4MSps-1MHz.complex16s
gqrx        gqrx_20240501_050000_433920000_2400000_fc.raw
SatDump     2024-05-01_05-00-00_6000000SPS_1700000000Hz.s16
SDR#        SDRSharp_20240501_050000Z_433920000Hz_IQ.wav, and HDSDR and SDRuno alike
SDR++       baseband_433920000Hz_05-00-00_01-05-2024.wav
SDR Console 01-May-2024 050000.000 7.100MHz.wav
SDRangel    rec.2024-05-01T05_00_00_123.sdriq
KiwiSDR     20240501T050000Z_7100000_iq.wav
SigDigger   sigdigger_20240501_050000Z_2400000_433920000_float32_iq.raw
osmocom     name-f4.339200e+08-s2.000000e+06-t20240501050000.cfile
recorders   20240501_050000.WAV, SMA01234_20240501_050000.wav, 5678.240501050000.wav,
            240501_050000.wav, 2024-05-01-birdnet-05:00:00.wav, AudioMoth's old 6631CC50.WAV
tables      log_20240501.csv, for the day of times that have none
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sensemble.scenario.formats import RAW_FORMATS
from sensemble.tables.dates import DAY, ZONE_LETTERS, Stamp, read_date

# URH counts the bits of a whole I/Q pair, and PortaPack those of each half.
_EXTENSIONS = {name: name for name in RAW_FORMATS} | {
    **dict.fromkeys(("cfile", "fc32", "complex"), "cf32"),
    **dict.fromkeys(("complex16s", "sc8", "c8"), "cs8"),
    **dict.fromkeys(("complex32s", "sc16", "c16"), "cs16"),
    "complex16u": "cu8",
    "complex32u": "cu16",
}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", re.IGNORECASE)
_SIGDIGGER = re.compile(r"^sigdigger_.*?(\d+)_(\d+)_float32_iq")
_SATDUMP = re.compile(r"\d_\d+SPS_\d+Hz")
_SATDUMP_EXTENSIONS = {"u8": "cu8", "s8": "cs8", "s16": "cs16", "f32": "cf32"}
_KIWI = re.compile(r"\dZ_(?:(\d{5,})|(\d+\.\d\d))_(?:.*_)?iq")
_IQ = re.compile(r"(?:Hz|^SDRconnect)_(?:IQ|RF)|^baseband_\d+Hz|^SDRuno_.*Hz|\dSPS_\d+Hz")

_CLOCK = r"(?P<H>[0-2]\d)[-_.:h]?(?P<M>[0-5]\d)[-_.:m]?(?P<S>[0-5]\d)s?"
# The last part is so that the "-1000" of "-1000_5MHz" is no zone.
_OFFSET = (
    r"(?:(?:UTC|GMT)[-+](?:0?\d|1[0-4])(?:[-_:]?(?:00|30|45))?"
    r"|[-+](?:0\d|1[0-4]):?(?:00|30|45)|(?:\+|(?<=[_ (])-)(?:0\d|1[0-4])(?:[-_](?:00|30|45))?)"
    r"(?![._]\d{1,3}[kmg](?:hz|sps))"
)
# WEST and WET are more likely to describe the site.
_LETTERS = "|".join(name for name in ZONE_LETTERS if name not in ("WEST", "WET"))
_TAIL = (
    r"(?:(?:\.|[-_](?=\d{3}(?:Z|$|_\d+SPS))|(?<=T\d{6})(?=\d{3}))(?P<part>\d+)(?=Z|[^a-z\d]|$))?"
    # After a clock of six bare digits, "_AM" is a kind of radio signal.
    r"(?:(?P<half>\s?[ap]m|[-_]pm|(?<=\D\d\d)[-_]am)(?![a-z\d]))?"
    rf"(?:(?:[_ ]?\(?|-(?=[a-y]))(?P<zone>{_OFFSET}|Z|UTC|GMT|(?-i:{_LETTERS}))(?![a-z\d]))?(?!\d)"
)
_DATE = r"(?<!\d)(?P<y>(?:19|20)\d\d)[-_.]?(?P<m>\d\d)[-_.]?(?P<d>\d\d)"
_SHORT_DATE = r"(?<![\d.])(?P<y>[0-3]\d)(?P<m>\d\d)(?P<d>\d\d)(?P<ymd>[-_T])"
_HEX_TIME = re.compile(r"(?=.*[A-F])(?:5[89A-F]|6[\dA-F])[\dA-F]{6}")  # 2016 to 2029
_STARTS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_DATE}[-_T $]{{0,3}}{_CLOCK}{_TAIL}",
        rf"{_DATE}[-_ ](?:[a-z]+[-_ ])?(?P<H>\d\d?)[-_.:](?P<M>\d\d)[-_.:](?P<S>\d\d){_TAIL}",
        rf"(?<=Hz_){_CLOCK}_(?P<d>\d\d)-(?P<m>\d\d)-(?P<y>20\d\d)",
        rf"(?<!\d)(?P<d>\d\d)-(?P<m>[a-z]{{3}})-(?P<y>20\d\d)[ _]{_CLOCK}{_TAIL}",
        rf"(?:^\d+|_\d{{4,}})\.(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d){_CLOCK}(?![^._])",
        rf"(?<!\d)(?P<d>\d\d)[-_.](?P<m>\d\d)[-_.](?P<y>20\d\d)(?P<dmy>[-_ ]){_CLOCK}{_TAIL}",
        rf"{_SHORT_DATE}{_CLOCK}{_TAIL}",
    )
]
_NUMBER = r"\d+(?:[.,p]\d+)?(?:e\+?\d\d?)?"
# URH writes a decimal point as an underscore, and so parts its fields with hyphens.
_UNDERSCORED = re.compile(r"(?:^|(?<=-)|(?<=Hz_))(\d{1,3})_(\d{1,3})(?=[KMG](?:Sps|Hz))")
_DOUBTFUL_RATE = re.compile(r"(?<![a-z\d.])(\d\d?_\d{1,3}msps|\d{1,3}_(0\d\d?k|\dksps))")
_QUANTITY = re.compile(rf"(?<![a-z\d.])({_NUMBER}) ?([kmg]?)(sps|hz|)(?![a-z\d])")
_LABELLED = (
    rf"(?<![a-z\d])(?:(?:{{}})[-_=]?({_NUMBER})([kmg]?)|{{}}(\d\.\d+e\+\d\d))(?:hz)?(?![a-z\d])"
)
_LABELLED_RATE = re.compile(_LABELLED.format("sr|fs|rate|samplerate", "s"))
_LABELLED_CENTRE = re.compile(_LABELLED.format("fc|cf|freq", "f"))
# Alone in a name, any other number of k may be a station's frequency.
_USUAL_KILOHERTZ = {8, 11.025, 12, 16, 22.05, 24, 32, 44.1, 48, 50, 64, 96, 100, 125, 128, 192, 240}
_USUAL_KILOHERTZ |= {200, 250, 256, 384, 500, 512, 768, 1000, 1024, 1536, 1800, 1920, 2000, 2048}
_USUAL_KILOHERTZ |= {2400, 2560, 2880, 3200}


@dataclass(frozen=True)
class Named:
    format: str | None = None  # one of RAW_FORMATS
    rate: float | None = None
    centre: float | None = None  # means something only if the samples are I/Q
    start: Stamp | None = None
    iq: bool = False  # two channels of sound are I and Q
    triggered: bool = False  # an AudioMoth left the silences out
    doubt: str = ""  # a warning for whoever uses `start`


def read_name(path: Path) -> Named:
    stem, extension = path.stem, path.suffix[1:].lower()
    if not extension[:1].isalpha():  # as in 433.92M_250k
        stem, extension = path.name, ""
    start, rest, order = _start(stem)
    rate, centre = _quantities(_UNDERSCORED.sub(r"\1.\2", rest).lower())
    format_, iq = _EXTENSIONS.get(extension), _IQ.search(stem) is not None
    if gqrx := _GQRX.search(stem):
        format_, centre, rate = format_ or "cf32", float(gqrx[1]), float(gqrx[2])
    if satdump := _SATDUMP.search(stem):
        format_ = _SATDUMP_EXTENSIONS.get(extension, format_)
    if digger := _SIGDIGGER.search(stem):
        format_, rate, centre = format_ or "cf32", float(digger[1]), float(digger[2])
    elif kiwi := _KIWI.search(stem):
        centre, iq = float(kiwi[1] or f"{kiwi[2]}e3"), True
    if start and start.offset is None and (satdump or stem.startswith("gqrx_")):
        start = start._replace(offset=0.0)
    if extension == "wav" and _HEX_TIME.fullmatch(stem):
        start = Stamp(int(stem, 16), 0.0)
    triggered = re.search(r"(?<!\d)\d{6}T$", stem) is not None
    doubt = order and f"{path}: the name's date is read as {order}; if it is not, set `start`"
    return Named(format_, rate, centre, start, iq, triggered, doubt)


def named_day(path: Path, clock: float) -> Stamp | None:
    """The midnight before a table's first time of day, `clock`, by the date in its name."""
    if start := read_name(path).start:
        midnight = round((start.wall - clock) / DAY) * DAY
        if -60 < midnight + clock - start.wall < 1800:
            return start._replace(wall=midnight)
        # A clock far from the name's is a stopwatch, unless the name's 00:00:00 means the day.
        return None if start.wall % DAY else start
    for found in re.finditer(rf"{_DATE}(?=(?:\d\d){{0,2}}(?!\d))", path.stem):
        with suppress(ValueError):
            return read_date("-".join(found.groups()))
    return None


def _start(stem: str) -> tuple[Stamp | None, str, str]:
    """The date and time, the rest of the name, and the date's order if that is a guess."""
    for pattern in _STARTS:
        if found := pattern.search(stem):
            at = found.groupdict()
            half = (at.get("half") or "")[-2:] * (int(at["H"]) <= 12)
            zone = re.sub(r"(?<=\d)[-_]", ":", at.get("zone") or "")
            clock = f"{at['H']}:{at['M']}:{at['S']}.{at.get('part') or 0}{half} {zone}"
            try:
                start = read_date(
                    f"{at['y'].rjust(3, '0').rjust(4, '2')}/{at['m']}/{at['d']} {clock.upper()}"
                )
            except ValueError:  # A serial number may have the same shape.
                continue
            order = "day, month, year" * ("dmy" in at and int(at["d"]) <= 12)
            rest = f"{stem[: found.start()]}#{stem[found.end() :]}"
            return start, rest, "year, month, day" if "ymd" in at else order
    return None, stem, ""


def _value(number: str, prefix: str) -> float:
    return round(float(re.sub("[,p]", ".", number)) * 1e3 ** " kmg".index(prefix or " "), 6)


def _quantities(name: str) -> tuple[float | None, float | None]:
    """The rate and the centre frequency. Hz marks a frequency, and so does a bare M."""
    found = [(_value(n, prefix), prefix, unit) for n, prefix, unit in _QUANTITY.findall(name)]
    labelled_rates, labelled_centres = (
        {
            value
            for n, prefix, bare in pattern.findall(name)
            if (value := _value(n or bare, prefix)) >= 1e3
        }
        for pattern in (_LABELLED_RATE, _LABELLED_CENTRE)
    )
    rates = {value for value, _, unit in found if unit == "sps"} - {0.0} or labelled_rates
    # The smaller of two frequencies is a bandwidth, and a lone 2.4M is more likely a rate.
    hertz = {
        v
        for v, prefix, unit in found
        if unit == "hz" or (not unit and prefix in ("m", "g") and v > 2e7)
    }
    centres = labelled_centres or hertz - rates
    if not rates:
        bare = {value for value, prefix, unit in found if prefix == "k" and not unit} - centres
        tuned = centres or any(prefix == "m" and not unit for _, prefix, unit in found)
        rates = bare if tuned else {value for value in bare if value / 1e3 in _USUAL_KILOHERTZ}
    certain = len(rates) == 1 and not _DOUBTFUL_RATE.search(name)
    return rates.pop() if certain else None, max(centres, default=None)
