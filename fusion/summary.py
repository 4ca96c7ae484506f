"""summary.json, as far as the fusion center can know it. The truth is scored elsewhere."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from sensemble.allocation.central import NodeAllocation, node_allocation
from sensemble.channel import capacity_bits
from sensemble.decision.fused import OperatingPoint
from sensemble.decision.rule import Contribution
from sensemble.fusion.diagnosis import blindness
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.membership import Member
from sensemble.fusion.plan import Plan
from sensemble.protocol.messages import Announcement

FORMAT = 1
_SETTINGS = (
    *("power_budget", "false_alarm", "window_samples", "scheme", "solver", "detector"),
    *("combining", "half_range", "fade_every", "merge_gap"),
)


@dataclass
class History:
    """Totals over all epochs."""

    windows: int = 0
    alarms: int = 0
    undecided: int = 0
    event_count: int = 0
    events: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # The predictions cover only the windows that this process decided, not any that it replayed.
    predicted_windows: int = 0
    false_alarms: float = 0.0
    detections: float = 0.0
    worst_false_alarm: float = 0.0

    def predict(self, point: OperatingPoint, windows: int) -> None:
        self.predicted_windows += windows
        self.false_alarms += windows * point.false_alarm
        self.detections += windows * point.detection
        self.worst_false_alarm = max(self.worst_false_alarm, point.false_alarm)


def summarize(machine: FusionMachine, plan: Plan, history: History) -> dict[str, Any]:
    settings, names = machine.config.settings, machine.config.names
    rule = plan.rule(plan.transmitters)
    parts = dict(zip(plan.transmitters, rule.contributions, strict=True))
    links = {(a, b) for a, member in plan.members.items() for b in member.neighbours if a < b}
    return {
        "format": FORMAT,
        "complete": machine.finished,
        "live": any(m.status and m.status.wall_time is not None for m in machine.members.values()),
        "settings": {key: getattr(settings, key) for key in _SETTINGS}
        | {"window_seconds": plan.window_seconds},
        "allocation": _allocation(plan) | {"trim": rule.trim},
        "nodes": [
            _node(names[rank], member, plan.members.get(rank), parts.get(rank))
            for rank, member in machine.members.items()
        ],
        "links": [[names[a], names[b]] for a, b in sorted(links) if b < len(names)],
        "threshold": rule.point.threshold,
        "predicted": {
            "false_alarm": rule.point.false_alarm,
            "detection": rule.point.detection,
            "all_epochs": _all_epochs(history),
        },
        "measured": {
            "windows": history.windows,
            "false_alarm": None,
            "detection": None,
            "false_alarm_interval": None,
            "detection_interval": None,
            "alarms": history.alarms,
            "undecided": history.undecided,
        },
        "origin_unix": machine.origin,
        "event_count": history.event_count,
        "events": history.events,
        "rejected": dict(machine.rejected),
        "warnings": [*history.warnings, *_losses(machine), *blindness(plan, rule, settings)],
    }


def _allocation(plan: Plan) -> dict[str, Any]:
    """After a partition there are several groups; the headline figures are the largest one's."""
    members = plan.members.values()
    # By id, since nodes on different CPUs can differ in the last digit of their price.
    agreements = {member.agreement.id: member.agreement for member in members}
    groups = sorted(agreements.values(), key=lambda group: (-group.size, group.id))
    largest = [member for member in members if member.agreement.id == groups[0].id]
    return {
        "price": groups[0].price,
        "iterations": groups[0].iterations,
        "rounds": groups[0].rounds,
        "seconds": plan.seconds,
        "power_used": math.fsum(member.power for member in members),
        "epoch": plan.epoch,
        "groups": [{"nodes": group.size, "price": group.price} for group in groups],
        "trace": [
            {"round": rounds, "price": price, "power": power}
            for member in largest
            for rounds, price, power in member.trace
        ],
    }


def _node(
    name: str, member: Member, announced: Announcement | None, part: Contribution | None
) -> dict[str, Any]:
    share, state = NodeAllocation(name, 0.0, 0.0), "lost"
    if announced:
        capacity = capacity_bits(announced.power, announced.gain, announced.channel_noise)
        share = node_allocation(name, announced.power, capacity, part)
        state = (
            "transmitting"
            if part
            else "asleep"
            if announced.law and not announced.resting
            else "left out"
        )
    known = announced or member.announcement
    law = known.law if known else None
    return asdict(share) | {
        "state": state,
        "gain": known.gain if known else None,
        "channel_noise": known.channel_noise if known else None,
        "snr_db": round(10 * math.log10(law[2]), 10) if law else None,
        "law": {"scale": law[0], "dof": law[1], "snr": law[2]} if law else None,
        "fit": known.fit._asdict() if known and known.fit else None,
        "position": known.position if known else None,
        "payload_bytes": member.payload_bytes,
        "dropped_windows": member.dropped,
        "rejected_messages": member.status.rejected if member.status else 0,
    }


def _all_epochs(history: History) -> dict[str, float] | None:
    if not history.predicted_windows:
        return None
    return {
        "windows": history.predicted_windows,
        "false_alarm": history.false_alarms / history.predicted_windows,
        "detection": history.detections / history.predicted_windows,
        "worst_false_alarm": history.worst_false_alarm,
    }


def _losses(machine: FusionMachine) -> list[str]:
    return [
        f"node {machine.config.names[rank]} dropped {member.dropped:,} windows, which waited "
        f"longer than its backlog of {machine.config.settings.backlog:,} allows"
        for rank, member in machine.members.items()
        if member.dropped
    ]
