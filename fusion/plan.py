"""An epoch as the fusion center sees it: a set of announcements, and the rules they lead to."""

import math
from collections.abc import Mapping
from functools import lru_cache

from sensemble.decision.rule import Rule, fusion_rule
from sensemble.detectors.base import detector_of
from sensemble.errors import InputError
from sensemble.fusion.config import FusionConfig
from sensemble.protocol.messages import Announcement
from sensemble.schemes.base import Transmitter

Ranks = tuple[int, ...]

# The same reporters recur: after a gap, and when a lost node is back.
_remembered_rule = lru_cache(maxsize=256)(fusion_rule)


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
        self._best: dict[Ranks, Rule] = {}
        self._check_windows()

    def rule(self, ranks: Ranks, trim: float | None = None) -> Rule:
        """The rule for just these transmitters; with their best trim, unless it is given."""
        if trim is not None and (best := self._best.get(ranks)) and best.trim == trim:
            return best
        transmitters = tuple(self.senders[rank] for rank in ranks)
        rule = _remembered_rule(transmitters, self._config.settings, len(self._config.names), trim)
        if trim is None:
            self._best = {ranks: rule}
        return rule

    def _check_windows(self) -> None:
        names, first = self._config.names, next(iter(self.members))
        for rank, member in self.members.items():
            if not math.isclose(member.window_seconds, self.window_seconds, rel_tol=1e-6):
                raise InputError(
                    f"window_samples: lasts {self.window_seconds:.6g} s at node {names[first]!r} "
                    f"but {member.window_seconds:.6g} s at node {names[rank]!r}, because their "
                    "sample rates differ; use window_seconds"
                )
