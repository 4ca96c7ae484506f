"""The kinds of value that a scenario's keys take."""

import unicodedata
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from sensemble.address import split_address


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def within_range(value: float) -> float:
    if value and not 1e-30 <= value <= 1e30:
        raise ValueError("should lie between 1e-30 and 1e30")
    return value


def _name(value: Any) -> Any:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    return str(value) if type(value) is int else value


def is_visible(text: str) -> bool:
    """Printable, allowing the joiners that Persian, Indic scripts and emoji need."""
    return text.replace("\u200c", "").replace("\u200d", "").isprintable()


def _printable(name: str) -> str:
    if not name.strip() or not is_visible(name):
        raise ValueError("should be visible text on one line")
    return name


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("should rise from its first value to its second")
    return pair


def _address(address: str) -> str:
    split_address(address)
    return address


Real = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Positive = Annotated[Real, Field(gt=0), AfterValidator(within_range)]
Decibels = Annotated[Real, Field(ge=-200, le=200)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Name = Annotated[str, Field(max_length=64), BeforeValidator(_name), AfterValidator(_printable)]
Span = Annotated[tuple[Real, Real], AfterValidator(_rising)]
Address = Annotated[str, AfterValidator(_address)]
Topology = Literal["ring", "line", "star", "grid", "complete", "random-geometric"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True)
