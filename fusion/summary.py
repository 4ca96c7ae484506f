"""The summary of a run, from the fusion center's state and its totals."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field, fields
from itertools import accumulate
from typing import Any

from sensemble.channel import capacity_bits
from sensemble.decision.field import quorum
from sensemble.decision.rule import Contribution, Rule
from sensemble.detectors.base import detector_name
from sensemble.fusion.diagnosis import RunHistory, assess
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.plan import Plan
from sensemble.fusion.storage.log import Gap
from sensemble.fusion.storage.warnings import Warnings
from sensemble.protocol.messages import Announcement
from sensemble.results import (
    FORMAT,
    AllocationSummary,
    Amount,
    Count,
    Event,
    FitSummary,
    FrameCost,
    GroupSummary,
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
from sensemble.schemes.base import scheme_of
from sensemble.scoring import Tally


@dataclass
class Totals:
    """Over all epochs, and all lives of the fusion center."""

    windows: Count = 0
    alarms: Count = 0
    undecided: Count = 0
    undecided_causes: dict[str, Count] = field(default_factory=dict)
    gap: Gap = field(default_factory=Gap)
    blind: Count = 0  # reported, but under a rule that no reports could pass
    # Windows in which every transmitter reported, by the sensors that an alarm then took.
    fewest: dict[int, Count] = field(default_factory=dict)
    most: dict[int, Count] = field(default_factory=dict)
    event_count: Count = 0
    tally: Tally = field(default_factory=Tally)
    warnings: Warnings = field(default_factory=Warnings)
    # The predictions do not cover windows that were read back from their rows.
    predicted_windows: Count = 0
    false_alarms: Amount = 0.0
    detections: Amount = 0.0
    worst_false_alarm: Amount = 0.0

    def quorum(self) -> tuple[int, int] | None:
        """The most leaves out the worst hundredth of the run, such as a live network's start."""
        if not self.most:
            return None
        sensors, windows = zip(*sorted(self.most.items()), strict=True)
        return min(self.fewest), sensors[bisect_left([*accumulate(windows)], 0.99 * sum(windows))]

    def explain(self, decisions: Decisions, blind: bool) -> None:
        """Count what a row does not hold: the prediction, and why nothing was decided."""
        plan, point, windows = decisions.plan, decisions.rule.point, len(decisions.statistics)
        self.blind += windows * blind
        if decisions.reporters == plan.transmitters and (needed := quorum(decisions.rule)):
            for counts, sensors in zip((self.fewest, self.most), needed, strict=True):
                counts[sensors] = counts.get(sensors, 0) + windows
        if not decisions.reporters:
            cause = "no_power" if plan.sleepers and not plan.transmitters else "no_report"
            self.undecided_causes[cause] = self.undecided_causes.get(cause, 0) + windows
        # Simulated rates are measured over all windows. A recording's gaps would only dilute it.
        if decisions.reporters or not plan.real:
            self.predicted_windows += windows
            self.false_alarms += windows * point.false_alarm
            self.detections += windows * point.detection
            self.worst_false_alarm = max(self.worst_false_alarm, point.false_alarm)


def is_live(machine: FusionMachine) -> bool:
    return any(m.status and m.status.wall_time is not None for m in machine.members.values())


def summarize(
    machine: FusionMachine, plan: Plan, rule: Rule, totals: Totals, events: list[Event] | None
) -> Summary:
    """`rule` is the plan's latest with every transmitter."""
    settings, names, members = machine.config.settings, machine.config.names, machine.members
    notices = {names[rank]: member.notice_texts for rank, member in members.items()}
    mean = totals.detections / totals.predicted_windows if totals.predicted_windows else None
    frames = _frames(machine, plan)
    verdict = assess(plan, rule, RunHistory(notices, totals.quorum(), mean, frames))
    parts = dict(zip(plan.transmitters, rule.contributions, strict=True))
    links = {(a, b) for a, member in plan.members.items() for b in member.neighbours if a < b}
    shared = {each.name: getattr(settings, each.name) for each in fields(RunSettings)}
    shared |= {"window_seconds": plan.window_seconds, "detector": detector_name(settings)}
    rates: dict[str, Any] = vars(totals.tally.rates()) | {"windows": totals.windows}
    predicted = _predicted(rule, totals, not verdict.doubts, verdict.predicts_detection)
    return Summary(
        format=FORMAT
        if predicted.detection is None or totals.gap.left_out or settings.lasting
        else 1,
        complete=machine.finished,
        shortfall=machine.shortfall,
        doubts=list(verdict.doubts),
        live=is_live(machine),
        settings=RunSettings(**shared),
        allocation=_allocation(plan, rule.trim),
        nodes=[_node(machine, rank, plan, parts.get(rank), totals) for rank in members],
        links=[(names[a], names[b]) for a, b in sorted(links) if a in members and b in members],
        threshold=rule.point.threshold,
        threshold_basis=verdict.basis or "",
        fewest_sensors=verdict.fewest,
        most_sensors=verdict.most,
        chance_events_per_hour=verdict.chance_events_per_hour,
        frames=frames,
        predicted=predicted,
        measured=Measured(**rates, alarms=totals.alarms, undecided=totals.undecided),
        undecided_causes=dict(totals.undecided_causes),
        windows_without_rows=totals.gap.left_out,
        blind_windows=totals.blind,
        origin_unix=machine.origin,
        event_count=None if events is None else totals.event_count,
        events=events,
        rejected=dict(machine.rejected),
        warnings=[*totals.warnings.texts(), *_losses(machine), *verdict.warnings],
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
        groups=[GroupSummary(group.size, group.price) for group in groups],
        trace=[Step(*step) for step in next(traces, ())],
        trim=trim,
    )


def _node(
    machine: FusionMachine, rank: int, plan: Plan, part: Contribution | None, totals: Totals
) -> NodeSummary:
    name, member = machine.config.names[rank], machine.members[rank]
    announced = plan.members.get(rank)
    known = announced or member.announcement
    # Beside a measured law, these numbers are only placeholders.
    law = LawSummary(*known.law) if known and known.law and not plan.measured else None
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
        fit=_fit(known, machine.origin if plan.settings.lasting else None) if known else None,
        position=known.position if known else None,
        payload_bytes=member.payload_bytes,
        dropped_windows=member.dropped,
        rejected_messages=member.status.rejected if member.status else 0,
        rank=rank,
        bit_error_rate=known.bit_error_rate if known else 0.0,
        overflowed=member.overflowed,
        masses=part.term.masses.clip(0, 1).tolist() if part and law else [],
        trace=[Step(*step) for step in announced.trace] if announced else [],
        warnings=totals.warnings.of(name),
    )


def _fit(node: Announcement, origin: float | None) -> FitSummary | None:
    if node.fit is None:
        return None
    # A lasting network's node counts from its own start, which may be later than the run's.
    late = node.origin - origin if node.origin is not None and origin is not None else 0.0
    return FitSummary(node.fit.quiet_from + late, node.fit.quiet_to + late, *node.fit[2:])


def node_state(announced: Announcement | None) -> NodeState:
    if announced is None:
        return "lost"
    if announced.bits and announced.law:
        return "transmitting"
    return "asleep" if announced.law and not announced.resting else "left out"


def _predicted(rule: Rule, totals: Totals, trusted: bool, has_signal_law: bool) -> Predicted:
    def shown(false_alarm: float, detection: float) -> tuple[float | None, float | None]:
        return false_alarm if trusted else None, detection if trusted and has_signal_law else None

    mean = None
    if windows := totals.predicted_windows:
        rates = shown(totals.false_alarms / windows, totals.detections / windows)
        mean = MeanRates(windows, *rates, totals.worst_false_alarm if trusted else None)
    return Predicted(*shown(rule.point.false_alarm, rule.point.detection), mean)


def _frames(machine: FusionMachine, plan: Plan) -> FrameCost | None:
    frame, members = scheme_of(plan.settings).frame_windows(plan.settings), machine.members.values()
    reports, overflowed = sum(m.reported for m in members), sum(m.overflowed for m in members)
    cost = FrameCost(frame, frame * plan.window_seconds, reports, overflowed)
    return cost if frame > 1 or overflowed else None


def _losses(machine: FusionMachine) -> list[str]:
    return [
        f"node {machine.config.names[rank]} dropped {member.dropped:,} windows, which waited "
        f"longer than its backlog of {machine.config.settings.backlog:,} allows"
        for rank, member in machine.members.items()
        if member.dropped
    ]
