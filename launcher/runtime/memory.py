"""The whole network in one process, on a virtual clock, with the same machines and bytes."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

from sensemble.errors import InputError
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.runtime.roles import Roles
from sensemble.node.config import NodeConfig
from sensemble.node.machine import NodeMachine
from sensemble.node.sensing.requests import perform, source_for
from sensemble.node.sensing.source import Source
from sensemble.protocol.machine import Machine, Note, encoded
from sensemble.protocol.messages import FUSION, Message
from sensemble.results import Summary

# (sender, receiver, message) → the delay of each copy that arrives. None arrive if it is lost.
Wire = Callable[[int, int, Message], Iterable[float]]


class MemoryNetwork:
    def __init__(
        self,
        roles: Roles,
        wire: Wire = lambda *_: (0.0,),
        say: Callable[[Note], None] = lambda note: None,
    ) -> None:
        """`say` is told how each node reads its recording."""
        self.roles, self.now = roles, 0.0
        self.nodes: dict[int, NodeMachine] = {}
        self.fusion: tuple[FusionMachine, Recorder] | None = None
        self._wire, self._say = wire, say
        self._machines: dict[int, Machine[Any]] = {}
        self._sources: dict[int, Source] = {}
        self._in_flight: list[tuple[float, int, int, int, bytes]] = []
        self._serials = itertools.count(1)
        self._woken: set[int] = set()

    def start_node(self, rank: int) -> None:
        config = self.roles.nodes[rank]
        node = NodeMachine(config, next(self._serials), self.now, lambda: self.now)
        self.nodes[rank] = self._machines[rank] = node
        self._sources[rank] = self._source(config, node)
        self._woken.add(rank)

    def start_fusion(self, recorder: Recorder) -> FusionMachine:
        machine = FusionMachine(
            self.roles.fusion, next(self._serials), self.now, lambda: self.now, recorder.progress
        )
        self.fusion, self._machines[FUSION] = (machine, recorder), machine
        self._woken.add(FUSION)
        return machine

    def remove(self, rank: int) -> None:
        """End a process without a word to its peers."""
        self._machines.pop(rank, None)
        self._woken.discard(rank)
        if rank == FUSION:
            self.fusion = None
        elif self.nodes.pop(rank, None):
            self._sources.pop(rank).close()

    def step(self, until: float = math.inf) -> None:
        """Do all that is due now; if nothing is, move the clock on, but not past `until`."""
        if not self._woken and not (self._in_flight and self._in_flight[0][0] <= self.now):
            deadlines = [machine.deadline for machine in self._machines.values()]
            arrival = self._in_flight[0][0] if self._in_flight else math.inf
            self.now = max(self.now, min(until, arrival, *deadlines))
            self._woken = {r for r, m in self._machines.items() if m.deadline <= self.now}
        while self._in_flight and self._in_flight[0][0] <= self.now:
            _, _, sender, receiver, data = heapq.heappop(self._in_flight)
            if machine := self._machines.get(receiver):
                machine.receive(sender, data, self.now)
                self._woken.add(receiver)
        woken, self._woken = sorted(self._woken), set()
        for rank in woken:
            self._advance(rank)

    def run(self, recorder: Recorder, after_step: Callable[[FusionMachine], None]) -> Summary:
        """Start everything, run to the end, and return the fusion center's summary."""
        fusion = self.start_fusion(recorder)
        try:
            for config in self.roles.nodes:
                self.start_node(config.rank)
            while not fusion.stopped:
                self.step()
                after_step(fusion)
        finally:
            for rank in list(self.nodes):
                self.remove(rank)
        return recorder.finish(fusion)

    def _source(self, config: NodeConfig, node: NodeMachine) -> Source:
        return source_for(config, node.warn)

    def _advance(self, rank: int) -> None:
        machine = self._machines[rank]
        output = machine.step(self.now)
        if isinstance(machine, NodeMachine):
            for note in output.notes:
                if note.reading:
                    self._say(note)
            self._sense(rank, machine)
        elif self.fusion:
            self.fusion[1].store(output, self.fusion[0])
        for receiver, message, data in encoded(output.send):
            for delay in self._wire(rank, receiver, message):
                arrival = self.now + delay, next(self._serials), rank, receiver, data
                heapq.heappush(self._in_flight, arrival)
        if machine.stopped:
            self.remove(rank)

    def _sense(self, rank: int, node: NodeMachine) -> None:
        if request := node.next_request():
            try:
                node.sensed(perform(self._sources[rank], request))
            except InputError as error:
                raise InputError(f"node {node.config.sensor.name!r}: {error}") from None
            self._woken.add(rank)
