"""Says when a network is nearly blind, and why."""

from sensemble.channel import cost_of_bits
from sensemble.decision.rule import Rule
from sensemble.fusion.plan import Plan
from sensemble.settings import Settings

# Blind means detecting less than this share of what guessing at the target would miss.
_BLIND = 0.1


def blindness(plan: Plan, rule: Rule, settings: Settings) -> list[str]:
    """One warning, or none."""
    target, detection = settings.false_alarm, rule.point.detection
    if detection >= target + _BLIND * (1 - target) or detection >= 100 * target:
        return []
    reasons = []
    if not plan.transmitters:
        cost = min(cost_of_bits(1, m.gain, m.channel_noise) for m in plan.members.values())
        reasons.append(f"no node can send a whole bit, which takes a power of {cost:.3g} at best")
    if wasted := sum(member.power > 0 and not member.bits for member in plan.members.values()):
        reasons.append(f"{wasted} of {len(plan.members)} nodes spend power on less than one bit")
    stuck = sum(part.term.masses.min(axis=0).max() > 0.75 for part in rule.contributions)
    if stuck and settings.scheme == "paper":
        reasons.append(
            f"the quantizer's range, 2U = {2 * settings.half_range:g}, does not suit the statistic"
            f" ({stuck} of {len(plan.transmitters)} transmitters mostly send one value regardless)"
        )
    advice = "more power" + (
        ', or scheme = "fitted"' if settings.scheme == "paper" else " or longer windows"
    )
    why = "; ".join(reasons) or "the signal is too weak for these bits"
    return [
        f"the network is nearly blind: it detects {detection:.3g} of signals, at a false-alarm "
        f"target of {target:g}. Why: {why}. Try {advice}"
    ]
