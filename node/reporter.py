"""A node's answer to grants: statistics quantized, packed and sent, each window once."""

import math
from dataclasses import dataclass

import numpy as np

from sensemble.decision.quantizer import Quantizer
from sensemble.laws import law_of
from sensemble.node.supply import Supply
from sensemble.protocol.codec import Refused
from sensemble.protocol.messages import MAX_GRANTS, AllocationId, Announcement, Grant, Report
from sensemble.schemes.base import scheme_of
from sensemble.schemes.packing import pack_cells
from sensemble.settings import Settings

_REMEMBERED_ALLOCATIONS = 8


@dataclass
class _Duty:
    grant: Grant
    quantizer: Quantizer | None  # None if the grant names an allocation that is forgotten
    next: int

    @property
    def stop(self) -> int:
        return self.grant.first + self.grant.windows


class Reporter:
    """The fusion center may go on with an older allocation while a newer one is being agreed."""

    def __init__(self, settings: Settings, name: str = "", seed: int = 0) -> None:
        self._settings, self._name, self._seed = settings, name, seed
        self._allocations: dict[AllocationId, Announcement] = {}  # least recently used first
        self._latest: tuple[AllocationId, float, Quantizer | None] | None = None
        self._duties: list[_Duty] = []

    @property
    def holding(self) -> tuple[int, ...]:
        return tuple(duty.grant.serial for duty in self._duties)

    @property
    def owed(self) -> range | None:
        """The earliest windows that it has yet to send."""
        return range(self._duties[0].next, self._duties[0].stop) if self._duties else None

    def remember(self, announcement: Announcement) -> None:
        self._allocations[announcement.agreement.id] = announcement
        in_use = self._latest[0] if self._latest else None
        if len(self._allocations) > _REMEMBERED_ALLOCATIONS:
            del self._allocations[next(name for name in self._allocations if name != in_use)]

    def forget_grants(self) -> None:
        self._duties.clear()

    def accept(self, grant: Grant) -> None:
        if grant.serial in self.holding:
            raise Refused("duplicate")
        if len(self._duties) >= 2 * MAX_GRANTS:
            raise Refused("stale")
        if self._latest is None or self._latest[:2] != (grant.allocation, grant.trim):
            self._latest = grant.allocation, grant.trim, self._quantizer(grant)
        self._duties.append(_Duty(grant, self._latest[2], grant.first))
        self._duties.sort(key=lambda duty: duty.next)

    def reports(self, supply: Supply, now: float) -> list[Report]:
        reports = []
        while self._duties:
            duty, payload = self._duties[0], None
            taken = supply.take(duty.next, duty.stop, now)
            windows = taken if isinstance(taken, int) else len(taken)
            if windows == 0:
                break
            if duty.quantizer and not isinstance(taken, int):
                payload = pack_cells(duty.quantizer.cells(taken), duty.quantizer.bits)
            grant = duty.grant
            reports.append(Report(grant.incarnation, grant.serial, duty.next, windows, payload))
            duty.next += windows
            if duty.next == duty.stop:
                del self._duties[0]
        return reports

    def next_due(self, supply: Supply, now: float) -> float:
        due = supply.due_at(self._duties[0].next) if self._duties else math.inf
        # A window that is due already waits for the sensor, whose answer wakes the node.
        return due if due > now else math.inf

    def _quantizer(self, grant: Grant) -> Quantizer | None:
        mine = self._allocations.get(grant.allocation)
        if mine is None or mine.law is None or not mine.bits:
            return None
        law = law_of(self._settings.detector, *mine.law)
        scheme = scheme_of(self._settings)
        return scheme.quantizer(law, np.array(mine.edges), grant.trim, self._settings)
