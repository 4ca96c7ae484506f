"""Split the lines of a text table into cells, and find the separator that does it."""

import csv
import re
from collections.abc import Sequence

from sensemble.tables.cells import SPREADSHEET_ERRORS, Decimal, is_number, is_value

SPACES = " "
_DECLARED = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_REMARK = re.compile(r"\s#\s.*")


def is_comment(line: str) -> bool:
    """Whether the line is a remark. "#N/A" and "#7" are cells."""
    text = line.lstrip()
    if text.startswith("#"):
        return not (text[1:2].isdigit() or text.lower().startswith(SPREADSHEET_ERRORS))
    return text.startswith(("//", "% ", "```"))


def split(line: str, separator: str) -> list[str]:
    """The line's cells, trimmed, without the empty ones at its end."""
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(_REMARK.sub("", line))]
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_separator(lines: Sequence[str], decimal: Decimal | None) -> str:
    """The separator of a table that begins with these lines, none blank or a comment."""
    if declared := _DECLARED.fullmatch(lines[0].strip("\n ")):
        return declared[1]
    body = lines[len(lines) // 2 :]  # A title may contain anything.
    bare = [re.sub(r'"[^"]*"', "x", line) for line in body]
    common = [mark for mark in ";\t|," if 2 * sum(mark in line for line in bare) >= len(bare)]
    # A semicolon inside a column of remarks sets no number free.
    freeing = [mark for mark in common if any(map(is_value, split(body[0], mark)))]
    separator = (freeing or common or [SPACES])[0]
    if separator == "," and _commas_are_decimal(bare, decimal):
        return SPACES
    return SPACES if separator == "\t" and _tabs_align(bare) else separator


def _commas_are_decimal(lines: Sequence[str], decimal: Decimal | None) -> bool:
    """As in "7 21,5 23". A lone "21,5" is two cells unless the user says otherwise."""
    rows = [line.split() for line in lines]
    if decimal != "," and any(len(row) < 2 for row in rows):
        return False
    cells = [cell for row in rows for cell in row if "," in cell]
    return all(is_number(cell) and cell.strip(",") == cell for cell in cells)


def _tabs_align(lines: Sequence[str]) -> bool:
    """Whether tabs and spaces were mixed to line the columns up."""
    by_tabs = {line.count("\t") for line in lines}
    return len(by_tabs) > 1 and len({len(line.split()) for line in lines}) == 1
