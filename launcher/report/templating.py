"""The templates of the report and of the live page, in which users' text stays text."""

from functools import cache
from pathlib import Path

import jinja2

from sensemble.fusion.storage.clock import utc
from sensemble.launcher import wording
from sensemble.launcher.report.chart import number
from sensemble.launcher.report.network import shortened

MOST_OPEN_ROWS = 24
_FOLDERS = [Path(__file__).parents[1] / part / "templates" for part in ("report", "watch")]


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDERS),
        autoescape=True,
        finalize=lambda value: wording.printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number,
        shortened=shortened,
        utc=lambda unix: wording.readable_utc(utc(unix)) or f"Unix time {unix:g}",
        counted=wording.counted,
        sentence=lambda text: f"{text[:1].upper()}{text[1:]}." if text else "",
        whole="{:,}".format,
        seconds="{:,.10g}".format,
    )
    environment.globals.update(open_rows=MOST_OPEN_ROWS, wording=wording)
    return environment.get_template(name)
