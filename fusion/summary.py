"""The summary of a run, from the fusion center's state and its totals."""

import math
from dataclasses import dataclass, field, fields

from sensemble.channel import capacity_bits
from sensemble.decision.rule import Contribution
from sensemble.fusion.diagnosis import blindness
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.membership import Member
from sensemble.fusion.plan import Plan
from sensemble.fusion.storage.warnings import Warnings
from sensemble.protocol.messages import Announcement
from sensemble.results import (
    AllocationSummary,
    Event,
    Fit,
    Group,
    LawSummary,
    MeanRates,
    Measured,
    NodeState,
    NodeSummary,
    Predicted,
    RunSettings,
    Step,
    Summary,
)
from sensemble.scoring import Tally


@dataclass
class Totals:
    """Over all epochs."""

    windows: int = 0
    alarms: int = 0
    undecided: int = 0
    undecided_causes: dict[str, int] = field(default_factory=dict)
    event_count: int = 0
    warnings: Warnings = field(default_factory=Warnings)
    # The predictions do not cover windows that were read back from their rows.
    predicted_windows: int = 0
    false_alarms: float = 0.0
    detections: float = 0.0
    worst_false_alarm: float = 0.0

    def explain(self, decisions: Decisions) -> None:
        """Count what a row does not hold: the prediction, and why nothing was decided."""
        point, windows = decisions.rule.point, len(decisions.statistics)
        self.predicted_windows += windows
        self.false_alarms += windows * point.false_alarm
        self.detections += windows * point.detection
        self.worst_false_alarm = max(self.worst_false_alarm, point.false_alarm)
        if not decisions.reporters:
            plan = decisions.plan
            cause = "no_power" if plan.sleepers and not plan.transmitters else "no_report"
            self.undecided_causes[cause] = self.undecided_causes.get(cause, 0) + windows


def summarize(
    machine: FusionMachine, plan: Plan, totals: Totals, tally: Tally, events: list[Event] | None
) -> Summary:
    settings, names = machine.config.settings, machine.config.names
    rule = plan.rule(plan.transmitters)
    parts = dict(zip(plan.transmitters, rule.contributions, strict=True))
    links = {(a, b) for a, member in plan.members.items() for b in member.neighbours if a < b}
    shared = {each.name: getattr(settings, each.name) for each in fields(RunSettings)}
    counts = {"windows": totals.windows, "alarms": totals.alarms, "undecided": totals.undecided}
    return Summary(
        format=1,
        complete=machine.finished,
        live=any(m.status and m.status.wall_time is not None for m in machine.members.values()),
        settings=RunSettings(**shared | {"window_seconds": plan.window_seconds}),
        allocation=_allocation(plan, rule.trim),
        nodes=[
            _node(names[rank], member, plan.members.get(rank), parts.get(rank), totals)
            for rank, member in machine.members.items()
        ],
        links=[(names[a], names[b]) for a, b in sorted(links) if b < len(names)],
        threshold=rule.point.threshold,
        predicted=Predicted(rule.point.false_alarm, rule.point.detection, _all_epochs(totals)),
        measured=Measured(**vars(tally.rates()) | counts),
        undecided_causes=dict(totals.undecided_causes),
        origin_unix=machine.origin,
        event_count=None if events is None else totals.event_count,
        events=events,
        rejected=dict(machine.rejected),
        warnings=[*totals.warnings.texts(), *_losses(machine), *blindness(plan, rule, settings)],
    )


def _allocation(plan: Plan, trim: float) -> AllocationSummary:
    members = plan.members.values()
    # By id, since nodes on different CPUs can differ in the last digit of their price.
    agreements = {member.agreement.id: member.agreement for member in members}
    groups = sorted(agreements.values(), key=lambda group: (-group.size, group.id))
    traces = (m.trace for m in members if m.trace and m.agreement.id == groups[0].id)
    return AllocationSummary(
        price=groups[0].price,
        iterations=groups[0].iterations,
        rounds=groups[0].rounds,
        seconds=plan.seconds,
        power_used=math.fsum(member.power for member in members),
        epoch=plan.epoch,
        groups=[Group(group.size, group.price) for group in groups],
        trace=[Step(*step) for step in next(traces, ())],
        trim=trim,
    )


def _node(
    name: str,
    member: Member,
    announced: Announcement | None,
    part: Contribution | None,
    totals: Totals,
) -> NodeSummary:
    known = announced or member.announcement
    law = LawSummary(*known.law) if known and known.law else None
    power = announced.power if announced else 0.0
    return NodeSummary(
        name=name,
        power=power,
        capacity_bits=capacity_bits(power, known.gain, known.channel_noise) if known else 0.0,
        bits=part.quantizer.bits if part else 0,
        edges=part.quantizer.edges.tolist() if part else [],
        levels=part.quantizer.levels.tolist() if part else [],
        weight=part.weight if part else 0.0,
        state=node_state(announced),
        gain=known.gain if known else None,
        channel_noise=known.channel_noise if known else None,
        snr_db=round(10 * math.log10(law.snr), 10) if law else None,
        law=law,
        fit=Fit(*known.fit) if known and known.fit else None,
        position=known.position if known else None,
        payload_bytes=member.payload_bytes,
        dropped_windows=member.dropped,
        rejected_messages=member.status.rejected if member.status else 0,
        trace=[Step(*step) for step in announced.trace] if announced else [],
        warnings=totals.warnings.of(name),
    )


def node_state(announced: Announcement | None) -> NodeState:
    if announced is None:
        return "lost"
    if announced.bits and announced.law:
        return "transmitting"
    return "asleep" if announced.law and not announced.resting else "left out"


def _all_epochs(totals: Totals) -> MeanRates | None:
    if not (windows := totals.predicted_windows):
        return None
    means = totals.false_alarms / windows, totals.detections / windows
    return MeanRates(windows, *means, totals.worst_false_alarm)


def _losses(machine: FusionMachine) -> list[str]:
    return [
        f"node {machine.config.names[rank]} dropped {member.dropped:,} windows, which waited "
        f"longer than its backlog of {machine.config.settings.backlog:,} allows"
        for rank, member in machine.members.items()
        if member.dropped
    ]
