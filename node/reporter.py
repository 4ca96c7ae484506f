"""A node's answer to grants: statistics quantized, coded and sent, each window once.

A report holds whole frames, each in its own bytes. Only a grant's ends and the node's own gaps cut
a frame short, so what is sent does not depend on when the statistics arrive.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sensemble.channel import bit_flips
from sensemble.decision.quantizer import Quantizer
from sensemble.detectors.base import detector_of
from sensemble.laws import Floats
from sensemble.node.store import WindowStore
from sensemble.protocol.codec import Refused
from sensemble.protocol.messages import MAX_GRANTS, AllocationId, Announcement, Grant, Report
from sensemble.schemes.base import Transmitter, scheme_of
from sensemble.settings import Settings

_REMEMBERED_ALLOCATIONS = 8

_Method = tuple[Transmitter, Quantizer]


@dataclass
class _Duty:
    grant: Grant
    method: _Method | None  # None if the grant names an allocation that is forgotten
    first: int  # of the windows that are not yet sent
    gathered: Floats = field(default_factory=lambda: np.empty(0))  # their statistics so far

    @property
    def wanted(self) -> range:
        return range(self.first + len(self.gathered), self.grant.first + self.grant.windows)


class Reporter:
    """The fusion center may go on with an older allocation while a newer one is being agreed."""

    def __init__(self, settings: Settings, name: str, seed: int) -> None:
        self._settings, self._name, self._seed = settings, name, seed
        self._scheme = scheme_of(settings)
        self._frames = self._scheme.frames(settings)
        self._allocations: dict[AllocationId, Announcement] = {}  # least recently used first
        self._latest: tuple[AllocationId, float, _Method | None] | None = None
        self._duties: list[_Duty] = []

    @property
    def holding(self) -> tuple[int, ...]:
        return tuple(duty.grant.serial for duty in self._duties)

    @property
    def owed(self) -> range | None:
        """The earliest windows whose statistics it still needs."""
        return self._duties[0].wanted if self._duties else None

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
            self._latest = grant.allocation, grant.trim, self._method(grant)
        self._duties.append(_Duty(grant, self._latest[2], grant.first))
        self._duties.sort(key=lambda duty: duty.first)

    def reports(self, store: WindowStore, now: float) -> list[Report]:
        reports: list[Report] = []
        while wanted := self.owed:
            duty, taken = self._duties[0], store.take(wanted.start, wanted.stop, now)
            if not isinstance(taken, int):
                duty.gathered = np.append(duty.gathered, taken) if len(duty.gathered) else taken
                ready = duty.wanted.start
                reports += self._send(
                    duty, self._frames.around(ready).start if duty.wanted else ready
                )
            elif taken:
                reports += self._send(duty, wanted.start)
                reports.append(
                    Report(duty.grant.incarnation, duty.grant.serial, duty.first, taken, None)
                )
                duty.first += taken
            else:
                break
            if not duty.wanted:
                del self._duties[0]
        return reports

    def next_due(self, store: WindowStore, now: float) -> float:
        if not (wanted := self.owed):
            return math.inf
        due = store.due_at(min(self._frames.around(wanted.start).stop, wanted.stop) - 1)
        # A window that is due already waits for the sensor, whose answer wakes the node.
        return due if due > now else math.inf

    def _send(self, duty: _Duty, stop: int) -> list[Report]:
        """A report of the gathered windows before `stop`, if there are any."""
        if not (windows := range(duty.first, stop)):
            return []
        statistics, duty.gathered = duty.gathered[: len(windows)], duty.gathered[len(windows) :]
        duty.first, grant = stop, duty.grant
        payload, overflowed = None, 0
        if duty.method:
            node, quantizer = duty.method
            cells = quantizer.cells(statistics)
            if node.bit_error_rate:  # the sockets make no errors, so the channel's are made here
                cells ^= bit_flips(self._seed, self._name, windows, node.bits, node.bit_error_rate)
            payload, overflowed = self._scheme.encode(cells, windows.start, node, self._settings)
        return [
            Report(
                grant.incarnation, grant.serial, windows.start, len(windows), payload, overflowed
            )
        ]

    def _method(self, grant: Grant) -> _Method | None:
        mine = self._allocations.get(grant.allocation)
        if mine is None or mine.law is None or not mine.bits:
            return None
        law = detector_of(self._settings).law(*mine.law)
        quantizer = self._scheme.quantizer(law, np.array(mine.edges), grant.trim, self._settings)
        return Transmitter(law, mine.edges, mine.bit_error_rate, mine.code), quantizer
