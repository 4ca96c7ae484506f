"""Judges the network's health by whether decisions really flow, and keeps the latest of them."""

import math
import time
from dataclasses import replace

import numpy as np

from sensemble.channel import capacity_bits
from sensemble.decision.field import quorum
from sensemble.decision.rule import Rule
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.storage.checkpoint import RecorderState
from sensemble.fusion.storage.status import NetworkStatus, NodeStatus, Phase, Recent, Snapshot
from sensemble.fusion.summary import Totals, is_live, node_state
from sensemble.results import Event, bits_sent
from sensemble.schemes.base import scheme_of

_RECENT_WARNINGS = 8
_COLUMNS = 600
_RECENT_SECONDS = 120.0
_MOST_RECENT_WINDOWS = 100 * _COLUMNS


class Monitor:
    def __init__(self, now: float, keep_recent: bool) -> None:
        self._advanced_at, self._keep_recent = now, keep_recent
        self._recent: RecentWindows | None = None
        self._reported_at: float | None = None
        self._rule: Rule | None = None
        self.blind = False  # whether the latest windows' rule is one that no reports can pass
        self._missing_since: dict[int, float] = {}  # by rank, of those that should report
        self._ailed: dict[int, tuple[str, float]] = {}  # what last ailed each of those, and when
        self._ranks: list[int] = []
        self._links: set[tuple[int, int]] = set()

    def add(self, decisions: Decisions, now: float) -> None:
        self._advanced_at = now
        if decisions.reporters:
            self._reported_at = now
        expected = {*decisions.plan.transmitters, *decisions.plan.resting}
        missing = expected.difference(decisions.reporters)
        self._missing_since = {rank: self._missing_since.get(rank, now) for rank in missing}
        if decisions.rule is not self._rule:
            self._rule, real = decisions.rule, decisions.plan.real
            self.blind = real and bool(decisions.reporters) and quorum(decisions.rule) is None
        if self._keep_recent:
            self._recent = self._recent or RecentWindows(decisions.plan.window_seconds)
            self._recent.add(decisions)

    def snapshot(
        self,
        machine: FusionMachine,
        status: NetworkStatus,
        state: RecorderState,
        ongoing: list[Event],
    ) -> Snapshot:
        places = {rank: place for place, rank in enumerate(machine.members)}
        # A lost node keeps its links, so that the drawing does not jump.
        links = {
            (min(places[rank], places[other]), max(places[rank], places[other]))
            for rank, member in machine.members.items()
            for other in (member.announcement.neighbours if member.announcement else ())
            if other in places
        }
        self._links = links | (self._links if self._ranks == list(places) else set())
        self._ranks = list(places)
        return Snapshot(
            status=status,
            window_seconds=machine.plan.window_seconds if machine.plan else 1.0,
            origin_unix=machine.origin,
            links=sorted(self._links),
            recent=self._recent.columns() if self._recent else None,
            events=[*state.recent_events, *ongoing],
            ongoing=bool(ongoing),
            warnings=state.totals.warnings.texts()[-_RECENT_WARNINGS:],
        )

    def status(
        self, machine: FusionMachine, totals: Totals, now: float, ended: bool
    ) -> NetworkStatus:
        nodes = {rank: _node(machine, rank) for rank in machine.members}
        # Whatever a node says of itself, a live one whose reports do not come is not well.
        timeout = machine.config.settings.timeout
        for rank in self._missing_since.keys() & nodes.keys() if is_live(machine) else ():
            if nodes[rank].health != "ok":
                self._ailed[rank] = nodes[rank].health, now
            elif now - self._missing_since[rank] > timeout:
                # One that has just recovered needs a new allocation first, which is no new fault.
                health, at = self._ailed.get(rank, ("silent", now))
                recovering = now - at < 3 * timeout
                nodes[rank] = replace(nodes[rank], health=health if recovering else "silent")
        # A node whose clock is wrong says nothing true about the present.
        statuses = [machine.members[r].status for r, node in nodes.items() if node.health == "ok"]
        presents = [each.present for each in statuses if each and each.present is not None]
        behind = max(presents) - totals.windows if presents else None
        window = machine.plan.window_seconds if machine.plan else 0.0
        overdue = now - self._advanced_at - window if is_live(machine) else 0.0
        lag = max((behind or 0) * window, overdue, 0.0)
        phase: Phase = "running" if machine.plan else "starting"
        if ended:
            phase = "complete" if machine.finished else "stopped"
        problems = [*self._stalls(machine, phase, behind, lag, now), *_ailing(list(nodes.values()))]
        return NetworkStatus(
            format=1,
            updated_unix=round(time.time(), 3),
            healthy=not problems,
            problems=problems[:1] if ended else problems,
            phase=phase,
            decided=totals.windows,
            undecided=totals.undecided,
            alarms=totals.alarms,
            events=totals.event_count,
            epoch=machine.plan.epoch if machine.plan else 0,
            lag_seconds=round(lag, 3),
            nodes=list(nodes.values()),
        )

    def _stalls(
        self, machine: FusionMachine, phase: Phase, behind: int | None, lag: float, now: float
    ) -> list[str]:
        if phase in ("complete", "stopped"):
            return [f"the run is {phase}"]
        if machine.plan is None:
            return ["the nodes have not yet agreed on their powers"]
        if self._reported_at is None:
            return ["no window has been decided yet"]
        settings, live = machine.config.settings, is_live(machine)
        # A report waits for its frame, and a decision for the slowest report.
        windows = 2 * scheme_of(settings).frame_windows(settings) + 1
        patience = 2 * settings.timeout + 1 + live * windows * machine.plan.window_seconds
        # Under --pace a window may take any time, and nothing is late until several are due.
        idle = not live and behind is not None and behind <= windows
        silence = now - self._reported_at
        if silence > patience and not (idle and self._reported_at == self._advanced_at):
            return [f"no window has been decided for {silence:,.0f} s"]
        if live and lag > patience + settings.spread_seconds:
            return [f"decisions are {lag:,.0f} s behind the sensors"]
        return [
            "no alarm is possible: too few sensors report, or too little noise is counted"
        ] * self.blind


def _node(machine: FusionMachine, rank: int) -> NodeStatus:
    announced = machine.plan.members.get(rank) if machine.plan else None
    known = announced or machine.members[rank].announcement
    return NodeStatus(
        name=machine.config.names[rank],
        health=machine.health(rank),
        state=node_state(announced),
        bits=bits_sent(
            announced.bits, capacity_bits(announced.power, announced.gain, announced.channel_noise)
        )
        if announced
        else 0,
        power=announced.power if announced else 0.0,
        position=known.position if known else None,
    )


def _ailing(nodes: list[NodeStatus]) -> list[str]:
    names: dict[str, list[str]] = {}
    for node in nodes:
        if node.health != "ok":
            names.setdefault(node.health, []).append(node.name)
    return [
        f"{health}: {', '.join(each[:12])}" + f" and {len(each) - 12:,} more" * (len(each) > 12)
        for health, each in names.items()
    ]


class RecentWindows:
    """A ring of the last two minutes' statistics and thresholds."""

    def __init__(self, window_seconds: float) -> None:
        windows = min(_RECENT_SECONDS / window_seconds, _MOST_RECENT_WINDOWS)
        self._width = max(round(windows / _COLUMNS), 1)
        self._ring = np.full((2, self._width * _COLUMNS), np.nan)
        self._first: int | None = None
        self._stop = 0

    def add(self, made: Decisions) -> None:
        size = self._ring.shape[1]
        places = np.arange(max(made.first, made.stop - size), made.stop) % size
        self._ring[0, places] = made.statistics[-size:] if made.reporters else np.nan
        self._ring[1, places] = made.rule.point.threshold if made.reporters else np.nan
        self._first, self._stop = made.first if self._first is None else self._first, made.stop

    def columns(self) -> Recent | None:
        size, width = self._ring.shape[1], self._width
        first = -(-max(self._first or 0, self._stop - size) // width) * width
        if first >= self._stop:
            return None
        values = self._ring[:, np.arange(first, self._stop) % size]
        peaks = np.fmax.reduceat(values, np.arange(0, values.shape[1], width), axis=1)
        statistics, thresholds = (
            [None if math.isnan(x) else x for x in row] for row in peaks.tolist()
        )
        return Recent(first, width, statistics, thresholds)
