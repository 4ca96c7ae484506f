"""An epoch as the fusion center sees it: a set of announcements, and the rules they lead to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sensemble.decision.field import (
    FieldRule,
    held_masses,
    hold_of,
    masses_of,
    quorum,
    tails_of,
)
from sensemble.decision.field_measured import Frequencies, measured_rule, scored
from sensemble.decision.field_modelled import rule_for
from sensemble.decision.rule import Rule
from sensemble.detectors.base import detector_of
from sensemble.errors import InputError
from sensemble.fusion.config import FusionConfig
from sensemble.laws import Floats
from sensemble.protocol.messages import Announcement
from sensemble.schemes.base import Transmitter, scheme_of

Ranks = tuple[int, ...]

# The same reporters recur: after a gap, and when a lost node is back.
_remembered_rule = lru_cache(maxsize=256)(rule_for)


class Plan:
    def __init__(
        self, epoch: int, members: Mapping[int, Announcement], seconds: float, config: FusionConfig
    ) -> None:
        self.epoch, self.members, self._config = epoch, dict(sorted(members.items())), config
        self.settings = config.settings
        self.seconds = seconds  # that the allocation took
        first = next(iter(self.members.values()))
        self.period = first.agreement.id.epoch.period
        self.window_seconds = first.window_seconds
        self.senders = {
            rank: Transmitter(
                detector_of(self.settings).law(*member.law),
                member.edges,
                member.bit_error_rate,
                member.code,
            )
            for rank, member in self.members.items()
            if member.bits and member.law
        }
        self.transmitters: Ranks = tuple(self.senders)
        self.resting = {rank for rank, member in self.members.items() if member.resting}
        usable = {rank for rank, member in self.members.items() if member.law and member.gain}
        self.sleepers = usable - self.resting - set(self.transmitters)
        self.hold = hold_of(self.settings, self.window_seconds)
        self.real = any(member.fit for member in self.members.values())  # the noise is measured
        self.measured = detector_of(self.settings).measured
        self._latest: tuple[Ranks, float | None, Rule] | None = None
        self._check_windows()

    def rule(self, ranks: Ranks, trim: float | None = None) -> Rule:
        """The rule for just these transmitters; with their best trim, unless it is given.

        With measured laws it is the rule to start from, and the Judge then follows the bits.
        """
        if (
            self._latest
            and self._latest[0] == ranks
            and trim in (self._latest[1], self._latest[2].trim)
        ):
            return self._latest[2]
        rule: Rule
        if self.measured and ranks:
            rule = self.rule_from(ranks, [self.frequencies(rank) for rank in ranks])
        else:
            senders, nodes = tuple(self.senders[rank] for rank in ranks), len(self._config.names)
            rule = _remembered_rule(senders, self.settings, nodes, trim, self.real, self.hold)
        self._latest = ranks, trim, rule
        return rule

    def frequencies(self, rank: int) -> Frequencies:
        """As the node measured them, or higher where bit errors will add to them."""
        sender, measured = self.senders[rank], self.members[rank].measured
        if measured is None:
            return Frequencies(np.ones(len(sender.edges)), 0, self.hold)
        tails = np.array(measured.held_tails)
        if sender.bit_error_rate:
            sent = np.stack([masses_of(np.array(measured.tails))] * 2)
            received = scheme_of(self.settings).received(sent, sender, self.settings)
            tails = np.maximum(tails, tails_of(held_masses(received, self.hold)[0]))
        return Frequencies(tails, measured.windows, self.hold, measured.with_events)

    def ranked_tails(self, rank: int) -> Floats | None:
        """How often ranks pass this node's edges, if it goes on measuring its noise."""
        sender, measured = self.senders[rank], self.members[rank].measured
        if not (measured and measured.growing) or sender.bit_error_rate:
            return None
        return self._intended_tails(rank)

    def rule_from(self, ranks: Ranks, counts: Sequence[Frequencies]) -> FieldRule:
        """Where too little noise is known for any alarm, top cells beyond all of it are trusted."""
        rule = self._measured_rule(ranks, [each.tails for each in counts])
        if quorum(rule) or not all(each.top_unseen for each in counts):
            return rule
        tails = [each.tails.copy() for each in counts]
        for rank, each in zip(ranks, tails, strict=True):
            each[-1] = min(
                each[-1], self._intended_tails(rank)[-1] + self.senders[rank].bit_error_rate
            )
        trusting = self._measured_rule(ranks, tails)
        return replace(trusting, extrapolated=True) if quorum(trusting) else rule

    def _measured_rule(self, ranks: Ranks, tails: Sequence[Floats]) -> FieldRule:
        parts = [
            scored(np.array(self.senders[r].edges), t) for r, t in zip(ranks, tails, strict=True)
        ]
        return measured_rule(parts, self.settings, self.hold)

    def _intended_tails(self, rank: int) -> Floats:
        tails = self.senders[rank].law.noise_above(np.array(self.senders[rank].edges))
        return np.asarray(np.clip(-np.expm1(self.hold * np.log1p(-tails)), 1e-200, 1.0))

    def _check_windows(self) -> None:
        names, first = self._config.names, next(iter(self.members))
        for rank, member in self.members.items():
            if not math.isclose(member.window_seconds, self.window_seconds, rel_tol=1e-6):
                raise InputError(
                    f"window_samples: lasts {self.window_seconds:.6g} s at node {names[first]!r} "
                    f"but {member.window_seconds:.6g} s at node {names[rank]!r}, because their "
                    "sample rates differ; use window_seconds"
                )
