"""Running scenarios on the in-memory network."""

from sensemble import build_scenario
from sensemble.fusion.storage.recorder import Recorder
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.launcher.runtime.roles import overridden, roles_of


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


class Paced:
    """A network on a virtual clock, whose processes and links a test can break."""

    def __init__(self, scenario, windows, folder=None, pace=0.05, patience=2.5, wire=None):
        self.roles = roles_of(overridden(scenario, windows, None), pace, patience)
        self.folder, self.cut, self.decisions, self.updates = folder, set(), [], []
        self._wire = wire or (lambda *_: (0.001,))
        self.network = MemoryNetwork(self.roles, self._carry)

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
