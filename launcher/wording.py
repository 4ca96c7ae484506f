"""Wording that the terminal and the pages share. Of a summary, "" is nothing to say."""

from sensemble.results import Summary

_MOST_OVERFLOW = 0.02
_CAUSES = {
    "no_power": "no node could afford to send over its channel, which takes a larger power_budget",
    "no_report": "no sensor reported: it had no samples or no connection, or was settling",
}


def printable(text: str) -> str:
    """Text from a file or a peer, with nothing in it that a terminal would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\n\u200c\u200d" else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def undecided(summary: Summary) -> str:
    seen = summary.measured
    if not seen.undecided:
        return ""
    causes = {_CAUSES.get(key, key): count for key, count in summary.undecided_causes.items()}
    if unexplained := seen.undecided - sum(causes.values()):
        causes["no report came"] = unexplained
    why = "; ".join(f"in {count:,}, " * (len(causes) > 1) + text for text, count in causes.items())
    scored = ". The rates count them as no alarm" * summary.simulated
    return f"{seen.undecided:,} of {counted(seen.windows, 'window')} undecided: {why}{scored}"


def blind(summary: Summary) -> str:
    if not summary.blind_windows:
        return ""
    return (
        f"in {counted(summary.blind_windows, 'window')} no alarm was possible: too few sensors "
        "reported, or too little of their noise had been counted, to meet the target"
    )


def completeness(summary: Summary) -> str:
    if summary.complete:
        return ""
    windows = counted(summary.measured.windows, "window")
    if summary.shortfall:
        return f"the run is NOT complete, after {windows}: {summary.shortfall}"
    if summary.live:
        return f"the live run was stopped after {windows}"
    return f"the run is NOT complete: it was stopped after {windows}, and the rest are not decided"


def quorum(summary: Summary) -> str:
    """A signal that reaches fewer sensors is missed, however strong it is."""
    fewest, most = summary.fewest_sensors, summary.most_sensors
    awake = sum(node.bits > 0 for node in summary.nodes)
    if not fewest or not most:
        return ""
    among = counted(awake, "transmitter")
    enough = f"any {most} with a strong signal will do"
    return f"an alarm takes at least {fewest} of the {among}, and at most {most}: {enough}"


def chance_rate(summary: Summary) -> tuple[float, str] | None:
    """The target as events by chance, in the unit that suits it."""
    if (hourly := summary.chance_events_per_hour) is None:
        return None
    return (hourly, "hour") if hourly >= 1 else (24 * hourly, "day")


def chance_events(summary: Summary) -> float:
    """How many the target allows in the windows that were decided."""
    decided = summary.measured.windows - summary.measured.undecided
    return (summary.chance_events_per_hour or 0) * decided * summary.settings.window_seconds / 3_600


def target(summary: Summary) -> str:
    if (rate := chance_rate(summary)) is None:
        return ""
    text = (
        f"the target, a false alarm in {summary.settings.false_alarm:g} of windows, allows "
        f"{figure(rate[0])} chance events per {rate[1]}"
    )
    if summary.doubts:
        return f"{text}, but neither that nor an event's chance can be trusted in this run"
    return f"{text}: {figure(chance_events(summary))} in a run this long"


def prediction(summary: Summary) -> str:
    rates = summary.predicted.all_epochs or summary.predicted
    named = {"false alarm": rates.false_alarm, "detection": rates.detection}
    known = [f"{name} {rate:.3g}" for name, rate in named.items() if rate is not None]
    return f"predicted per window: {', '.join(known)}" if known else ""


def frame_cost(summary: Summary) -> str:
    if (cost := summary.frames) is None:
        return ""
    wait = (
        f"{cost.frame_windows:,} windows"
        if summary.simulated
        else f"{figure(cost.delay_seconds)} s"
    )
    share = cost.overflowed / max(cost.reports, 1)
    return (
        f"coded in frames of {cost.frame_windows:,} windows, for a delay of up to {wait}; "
        f"{cost.overflowed:,} of {counted(cost.reports, 'report')} overflowed ({share:.1%})"
    ) + "; raise signal_share, or lengthen the frames" * (share > _MOST_OVERFLOW)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def readable_utc(stamp: str | None) -> str:
    """An ISO time, to the millisecond."""
    return stamp[:23].replace("T", " ") if stamp else ""
