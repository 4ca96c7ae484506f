"""The files that make up a recording, which must travel together."""

import json
from pathlib import Path

from sensemble.errors import InputError
from sensemble.text import read_text

_META = ".sigmf-meta"
_MAX_META_BYTES = 64 * 2**20


def files_of(path: Path) -> list[Path]:
    """The file itself, then any that its reader looks for beside it.

    Their names are kept, because a name can state the format and the sample rate.
    """
    beside = [path.with_suffix(_META), path.with_name(path.name + _META)]
    for meta in [each for each in beside if each.is_file()]:
        beside.append(_dataset(meta))
    if path.suffix.upper() == ".QHD":  # Seismic Handler keeps the samples apart from the header
        beside.append(path.with_suffix(".QBN"))
    return list(dict.fromkeys([path, *(each for each in beside if each.is_file())]))


def _dataset(meta: Path) -> Path:
    try:
        name = json.loads(read_text(meta, limit=_MAX_META_BYTES))["global"].get("core:dataset")
        return meta.with_name(name or f"{meta.stem}.sigmf-data")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{meta}: is not SigMF metadata ({error})") from None
