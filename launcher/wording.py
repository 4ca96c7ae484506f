"""Wording that the terminal and the pages share. Of a summary, "" is nothing to say."""

from sensemble.results import Summary

_CAUSES = {
    "no_power": "no node had the power for a whole bit",
    "no_report": "no sensor reported, for lack of samples or of a connection",
}


def printable(text: str) -> str:
    """Text from a file or a peer, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() or c in "\n\u200c\u200d" else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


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


def completeness(summary: Summary) -> str:
    if summary.complete:
        return ""
    windows = counted(summary.measured.windows, "window")
    if summary.live:
        return f"the live run was stopped after {windows}"
    return f"the run is NOT complete: it was stopped after {windows}, and the rest are not decided"
