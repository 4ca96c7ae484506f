"""Running scenarios on the in-memory network."""

import heapq
import math
from dataclasses import replace

from sensemble import build_scenario
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.launcher.runtime.roles import overridden, roles_of
from sensemble.node.sensing.requests import perform
from sensemble.protocol.messages import FUSION
from tests.support.scripted import ScriptedSource


def drawn(nodes=10, seed=1, snr_db=-4.0, **keys):
    """A draw of the paper's first set-up, with any keys changed."""
    random = {"nodes": nodes, "seed": seed, "snr_db": snr_db}
    first = {"power_budget": 1.0, "false_alarm": 0.1, "window_samples": 10, "random": random}
    return build_scenario(**first | keys)


def simulate(scenario, windows=0, folder=None, wire=lambda *_: (0.0,)):
    """The fusion center's summary."""
    roles = roles_of(overridden(scenario, windows, None))
    recorder = Recorder(roles.fusion, folder, lambda update: None, list_events=False)
    return MemoryNetwork(roles, wire).run(recorder, lambda fusion: None)


def powers(summary):
    return [node["power"] for node in summary["nodes"]]


class Frozen:
    """Stands in for a process that is suspended, and keeps its mail."""

    deadline = math.inf

    def __init__(self, machine):
        self.machine, self.mail = machine, []

    def receive(self, sender, data, now):
        self.mail.append((sender, data))


class Testbed(MemoryNetwork):
    """Its processes can be frozen, and its sensors can follow scripts."""

    __test__ = False

    def __init__(self, roles, wire, scripts):
        super().__init__(roles, wire)
        self.scripts, self.frozen = scripts, {}
        self._requests = {}  # that a live source cannot answer yet
        self._alarms = []
        self.firsts = {}  # the first window that each scripted sensor has had in its latest life

    def freeze(self, rank):
        if rank in self._machines and rank not in self.frozen:
            self.frozen[rank] = self._machines[rank] = Frozen(self._machines[rank])

    def thaw(self, rank):
        if frozen := self.frozen.pop(rank, None):
            self._machines[rank] = frozen.machine
            self._woken.add(rank)
            for sender, data in frozen.mail:
                frozen.machine.receive(sender, data, self.now)

    def wake(self, rank):
        self._woken |= {rank} & self._machines.keys()

    def remove(self, rank):
        self.frozen.pop(rank, None)
        self._requests.pop(rank, None)
        super().remove(rank)

    def step(self, until=math.inf):
        while self._alarms and self._alarms[0][0] <= self.now:
            self.wake(heapq.heappop(self._alarms)[1])
        super().step(min(until, self._alarms[0][0]) if self._alarms else until)

    def _source(self, config, node):
        if self.scripts:
            source = ScriptedSource(self.scripts[config.rank], lambda: self.now)
            self.firsts[config.rank] = source.first
            return source
        return super()._source(config, node)

    def _advance(self, rank):
        if rank not in self.frozen:
            super()._advance(rank)

    def _sense(self, rank, node):
        if not self.scripts:
            super()._sense(rank, node)
            return
        waited = self._requests.pop(rank, None)
        if request := waited or node.next_request():
            source = self._sources[rank]
            if (ready_at := source.ready_at(request)) > self.now:
                self._requests[rank] = request
                if not waited:
                    heapq.heappush(self._alarms, (ready_at, rank))
            else:
                node.sensed(perform(source, request))
                self._woken.add(rank)


class Paced:
    """A network on a virtual clock, whose processes and links a test can break."""

    def __init__(
        self,
        scenario,
        windows,
        folder=None,
        pace=0.05,
        patience=2.5,
        wire=None,
        scripts=None,
        fusion_patience=None,
    ):
        roles = roles_of(overridden(scenario, windows, None), pace, patience)
        fusion = replace(roles.fusion, patience=fusion_patience)
        self.roles = replace(roles, fusion=fusion)
        self.folder, self.cut, self.decisions, self.updates = folder, set(), [], []
        self._wire = wire or (lambda *_: (0.001,))
        self.network = Testbed(self.roles, self._carry, scripts)

    def _carry(self, sender, receiver, message):
        return () if (sender, receiver) in self.cut else self._wire(sender, receiver, message)

    def start_all(self):
        self.start_fusion()
        for rank in range(len(self.roles.nodes)):
            self.network.start_node(rank)
        return self

    def start_fusion(self):
        self.recorder = Recorder(self.roles.fusion, self.folder, self.updates.append, False)
        store = self.recorder.store

        def keep(output, machine):
            self.decisions += output.store
            store(output, machine)

        self.recorder.store = keep
        self.fusion = self.network.start_fusion(self.recorder)

    def kill_fusion(self):
        self.network.remove(FUSION)
        self.recorder.close()

    def separate(self, one_side, other_side):
        self.cut |= {pair for a in one_side for b in other_side for pair in ((a, b), (b, a))}

    def run_for(self, seconds):
        until = self.network.now + seconds
        while self.network.now < until:
            self.network.step(until)

    def finish(self, within=120):
        until = self.network.now + within
        while not self.fusion.stopped:
            assert self.network.now < until, "the run hangs"
            self.network.step(until)
        return self.recorder.finish(self.fusion)

    def settled_powers(self):
        announcements = {rank: node.announcement for rank, node in self.network.nodes.items()}
        assert all(announcements.values()), "a node is still allocating"
        return {rank: announced.power for rank, announced in announcements.items()}
