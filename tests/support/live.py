"""Live networks on the virtual clock: the real sources and machines, with no threads or pipes."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace

import numpy as np

from sensemble import build_scenario
from sensemble.launcher.runtime.memory import MemoryNetwork
from sensemble.node.machine import NodeMachine
from sensemble.node.readers.stream import Chunk, Metadata
from sensemble.node.sensing.live import LiveSource
from sensemble.node.sensing.pipe_reader import PipeReader
from sensemble.node.sensing.requests import Read, perform
from sensemble.protocol.messages import Status
from tests.support.network import Paced

RATE, TICK, WINDOW = 1_000, 0.1, 0.1
EPOCH = 1_800_000_000.0  # the Unix time at which the virtual clock reads 0


@dataclass
class Feeder:
    """One host's recorder and clock. A test changes any of it as the network runs."""

    seed: int
    running: bool = True
    gain_db: float = 0.0
    flat: bool = False
    skew: float = 0.0  # seconds by which the host's clock is ahead
    buffered: float = 0.0  # seconds of samples that it holds when the node opens the pipe
    catch_up: float = math.inf  # how many times faster than real time it hands those over
    bursts: list = field(default_factory=list)  # (start, end) on the virtual clock, at +10 dB

    def __post_init__(self):
        self._rng = np.random.default_rng(self.seed)

    def samples(self, times):
        values = self._rng.standard_normal(len(times))
        for start, end in self.bursts:
            values[(start <= times) & (times < end)] *= math.sqrt(10)
        return values * 10 ** (self.gain_db / 20) * (not self.flat)


class NotYetError(Exception):
    """The source would wait. Its request is put to it again when time has passed."""


class VirtualPipe(PipeReader):
    def __init__(self, config, feeder, clock):
        self.monotonic, self.wall_clock = clock, lambda: EPOCH + clock() + feeder.skew
        super().__init__(config.sensor.recording, config.settings)
        self._feeder, self._waited_at = feeder, None
        self._began, self._sent = None, 0
        stream = {"sample_rate": RATE, "is_complex": False, "start": 0.0, "absolute": False}
        self._begin(SimpleNamespace(**stream, metadata=Metadata("f32")))

    def start(self):
        """`pump` does the thread's work."""

    def pump(self):
        feeder, now = self._feeder, self.monotonic()
        if not feeder.running:
            if self._began is not None:
                self._hang_up(self.timeline)
                self._began = None
            return
        if self._began is None:
            self._began, self._sent = now - feeder.buffered, 0
        taken = math.floor((now - self._began) * RATE + 1e-6)
        end = int(min(taken, self._sent + feeder.catch_up * TICK * RATE))
        if end > self._sent:
            times = self._began + np.arange(self._sent, end) / RATE
            self._arrive(self.timeline, Chunk(self._sent, feeder.samples(times)))
            self._sent = end

    def _wait(self, seconds):
        if self._waited_at == self.monotonic():
            raise NotYetError
        self._waited_at = self.monotonic()


class LiveNetwork(MemoryNetwork):
    def __init__(self, roles, wire, feeders):
        super().__init__(roles, wire)
        self.feeders, self.warnings = feeders, []  # of (time, rank, text)
        self._pipes, self._requests, self._pump_at = {}, {}, 0.0

    def start_node(self, rank, config=None):
        config = config or self.roles.nodes[rank]
        pipe = self._pipes[rank] = VirtualPipe(config, self.feeders[rank], lambda: self.now)
        node = NodeMachine(config, next(self._serials), self.now, pipe.wall_clock)
        self.nodes[rank] = self._machines[rank] = node

        def warn(text):
            self.warnings.append((self.now, rank, text))
            node.warn(text)
            self._woken.add(rank)

        self._sources[rank] = LiveSource(
            config.sensor, config.settings, warn, config.patience, pipe
        )
        self._requests.pop(rank, None)
        self._woken.add(rank)

    def start_fusion(self, recorder):
        machine = super().start_fusion(recorder)
        machine._wall_clock = lambda: EPOCH + self.now
        return machine

    def step(self, until=math.inf):
        super().step(min(until, self._pump_at))
        if self.now >= self._pump_at:
            self._pump_at += TICK
            for rank, node in self.nodes.items():
                self._pipes[rank].pump()
                self._sense(rank, node)

    def _sense(self, rank, node):
        if request := self._requests.pop(rank, None) or node.next_request():
            try:
                node.sensed(perform(self._sources[rank], request))
                self._woken.add(rank)
            except NotYetError:
                self._requests[rank] = Read(request.first) if isinstance(request, Read) else request


def live_scenario(nodes=4, **keys):
    """Sensors in a line, on named pipes that are never opened."""
    pipe = {"live": True, "format": "f32", "sample_rate": RATE}
    own = {"gain": 1.0, "channel_noise": 0.1, "snr_db": 3.0} | pipe | keys.pop("sensor", {})
    names = [f"n{rank}" for rank in range(nodes)]
    defaults = {
        "power_budget": 1.0 * nodes,
        "false_alarm": 1e-4,
        "window_seconds": WINDOW,
        "lasting": True,
        "node": [{"name": name, "recording": f"/absent/{name}", **own} for name in names],
        "links": [list(pair) for pair in pairwise(names)],
    }
    return build_scenario(**defaults | keys)


class Live(Paced):
    """A live network whose feeders, clocks and processes a test can break."""

    def __init__(self, nodes=4, folder=None, patience=None, wire=None, **keys):
        super().__init__(live_scenario(nodes, **keys), None, folder, None, patience, wire)
        self.feeders = [Feeder(seed) for seed in range(nodes)]
        self.network = LiveNetwork(self.roles, self._carry, self.feeders)
        self.healths = {}  # by rank: each health that it told of, and when that began

    def _carry(self, sender, receiver, message):
        if isinstance(message, Status):
            told = self.healths.setdefault(sender, [])
            if not told or told[-1][0] != message.health:
                told.append((message.health, self.network.now))
        return super()._carry(sender, receiver, message)

    @property
    def now(self):
        return self.network.now

    def burst(self, start, seconds, ranks=None):
        for rank in range(len(self.feeders)) if ranks is None else ranks:
            self.feeders[rank].bursts.append((start, start + seconds))

    def restart(self, rank):
        self.network.remove(rank)
        self.network.start_node(rank)

    def warned(self, words, rank=None):
        """When each warning with these words was given."""
        said = self.network.warnings
        return [at for at, who, text in said if words in text and rank in (None, who)]

    def time_of(self, window):
        return self.fusion.origin - EPOCH + window * WINDOW

    def alarms(self):
        """When each window with an alarm began, on the virtual clock."""
        return [
            round(self.time_of(decided.first + at), 3)
            for decided in self.decisions
            if decided.reporters
            for at in np.flatnonzero(decided.alarms).tolist()
        ]

    def reporters(self, start, end):
        """The distinct sets of nodes that reported the windows in this stretch."""
        return {
            frozenset(decided.reporters)
            for decided in self.decisions
            if self.time_of(decided.first) < end and self.time_of(decided.stop) > start
        }
