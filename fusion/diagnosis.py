"""What a run can honestly say of its own rule, and what its user should know is amiss."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sensemble.channel import cost_of_bits
from sensemble.decision.field import FieldRule, quorum
from sensemble.decision.rule import Rule
from sensemble.detectors.base import DOUBT
from sensemble.fusion.plan import Plan
from sensemble.results import FrameCost
from sensemble.schemes.base import scheme_of

# Blind means detecting less than this share of what guessing at the target would miss.
_BLIND = 0.1
_MOST_NAMED = 6
_FEW = 2
_USUAL_OVERFLOW = 0.005  # of the reports, at most, on noise alone

_EXTRAPOLATED = (
    "too little noise has been measured to confirm the target, so the threshold is extrapolated "
    "to well above all of it. Measure more noise, add sensors, or raise false_alarm"
)
_MEASURED = (
    "the threshold rests on measured frequencies, so the target holds for any noise that is "
    "independent between sensors and keeps its character; noise that they share counts as signal"
)


@dataclass(frozen=True)
class Assessment:
    fewest: int | None  # sensors that can raise an alarm; None if nothing can
    most: int | None  # that it can take, however strong the signal
    doubts: tuple[str, ...]  # reasons to believe no predicted rate, each with its remedy
    predicts_detection: bool
    basis: str | None  # what the threshold rests on, where that is not a formula for the noise
    chance_events_per_hour: float | None  # the most that the target allows, for real sensors
    warnings: tuple[str, ...]


class RunHistory(NamedTuple):
    """What the whole run showed, where that can differ from its last rule."""

    notices: Mapping[str, Iterable[str]]  # the nodes' warnings, by name
    quorum: tuple[int, int] | None
    detection: float | None  # as predicted, on average
    frames: FrameCost | None


def assess(plan: Plan, rule: Rule, record: RunHistory) -> Assessment:
    """`rule` is the latest with every transmitter."""
    needed = (record.quorum if plan.real else None) or quorum(rule)
    extrapolated = isinstance(rule, FieldRule) and rule.extrapolated
    detection = rule.point.detection if record.detection is None else record.detection
    per_hour = plan.settings.false_alarm * 3_600 / plan.window_seconds if plan.real else None
    # A real signal lasts, and so fills a frame far sooner than the prediction allows for.
    frames = record.frames if plan.real else None
    warnings = _quorum_warnings(plan, rule, needed) or _blindness(plan, rule, detection)
    return Assessment(
        fewest=needed[0] if needed else None,
        most=needed[1] if needed else None,
        doubts=(*_doubts(record.notices), *[_EXTRAPOLATED] * extrapolated),
        predicts_detection=not (plan.measured or (frames and frames.overflowed)),
        basis=_MEASURED if plan.measured and not extrapolated else None,
        chance_events_per_hour=per_hour,
        warnings=(*warnings, *_overflow(frames)),
    )


def live_warnings(plan: Plan, rule: Rule) -> list[str]:
    """What its operator must not have to wait for the end of a live run to hear."""
    return _quorum_warnings(plan, rule, quorum(rule))


def _overflow(frames: FrameCost | None) -> Iterator[str]:
    if frames and frames.overflowed > _USUAL_OVERFLOW * frames.reports:
        yield (
            f"{frames.overflowed:,} reports found their frame full, so events were probably cut "
            "short, and later ones in the same frames missed. Raise signal_share or frame_windows, "
            'or use scheme = "fitted"'
        )


def _doubts(notices: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """One for each kind, with the figures of the first node that has it."""
    kinds: dict[str, dict[str, str]] = {}
    for name, texts in notices.items():
        for text in texts:
            if text.startswith(DOUBT):
                kinds.setdefault(re.sub(r"\d[\d.,e+-]*", "", text), {})[name] = text
    for texts_by_name in kinds.values():
        (first, text), *_ = texts_by_name.items()
        others = list(texts_by_name)[1:]
        named = ", ".join(others[:_MOST_NAMED]) + f" and {len(others) - _MOST_NAMED} more" * (
            len(others) > _MOST_NAMED
        )
        yield f"node {first}: {text}" + f". The same goes for {named}" * bool(others)


def _quorum_warnings(plan: Plan, rule: Rule, needed: tuple[int, int] | None) -> list[str]:
    asked, target, awake = (
        plan.settings.min_sensors,
        plan.settings.false_alarm,
        len(rule.contributions),
    )
    if asked and 0 < awake < asked:
        return [
            f"no alarm is possible: min_sensors is {asked}, but only {awake} transmit. Raise "
            "power_budget, or lower min_sensors"
        ]
    remedy = "Raise false_alarm" + ", or measure more noise" * plan.measured
    if plan.measured and awake and needed is None:
        least = math.prod(float(part.term.masses[0, -1]) for part in rule.contributions)
        return [
            f"no alarm is possible: as far as the measured noise shows, every sensor fires at once "
            f"in {least:.2g} of windows by chance, and the target is {target:g}. {remedy}, or add "
            "sensors"
        ]
    counted = [member.measured.with_events for member in plan.members.values() if member.measured]
    if any(counted) and needed and needed[0] == awake <= _FEW:
        return [
            "with so few sensors and no `quiet` stretch, signals are counted as noise, so only as "
            "many of the strongest windows can be alarms as the target allows. To find more, give "
            "a `quiet` stretch or raise false_alarm"
        ]
    if asked and needed and needed[1] > asked:
        return [
            f"min_sensors is {asked}, but the target of {target:g} forbids an alarm from so few: "
            f"it can take {needed[1]}. {remedy}, if {asked} must be enough"
        ]
    return []


def _blindness(plan: Plan, rule: Rule, detection: float) -> list[str]:
    """One warning, or none."""
    target = plan.settings.false_alarm
    if plan.measured and plan.transmitters:  # no H1 is known
        return []
    if detection >= target + _BLIND * (1 - target) or detection >= 100 * target:
        return []
    scheme, members, reasons = scheme_of(plan.settings), plan.members.values(), []
    if not plan.transmitters:
        bits = scheme.least_bits(plan.settings)
        cost = min(cost_of_bits(bits, member.gain, member.channel_noise) for member in members)
        what = "a whole bit" if bits == 1 else f"even {bits:.2g} bits a window"
        reasons.append(f"no node can send {what}, which takes a power of {cost:.3g} at best")
    if wasted := sum(member.power > 0 and not member.bits for member in members):
        reasons.append(f"{wasted} of {len(members)} nodes spend power on less than one bit")
    if flips := max((each.bit_error_rate for each in plan.senders.values()), default=0.0):
        reasons.append(
            f"with a bit_error_rate of {flips:g}, flipped bits use up part of the target"
        )
    reasons += scheme.faults([part.term.masses for part in rule.contributions], plan.settings)
    why = "; ".join(reasons) or "the signal is too weak for these bits"
    return [
        f"the network is nearly blind: it detects {detection:.3g} of signals, at a false-alarm "
        f"target of {target:g}. Why: {why}. Try {scheme.advice}"
    ]
