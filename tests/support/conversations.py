"""One epoch's conversations in step with each other, with no machines around them."""

import dataclasses
from collections import deque

import numpy as np

from sensemble.channel import channel_of
from sensemble.launcher.runtime.roles import roles_of
from sensemble.node.conversation import Conversation
from sensemble.protocol.messages import Epoch
from sensemble.schemes.base import scheme_of
from sensemble.settings import MAX_NODES
from sensemble.simulation import simulated_law


def demands_of(scenario):
    settings = scenario.settings
    return [
        scheme_of(settings).demand(simulated_law(sensor, settings), channel_of(sensor), settings)
        for sensor in scenario.sensors
    ]


def on_graph(scenario, graph):
    names = {vertex: sensor.name for vertex, sensor in zip(graph, scenario.sensors, strict=True)}
    return scenario.replace(links=[[names[a], names[b]] for a, b in graph.edges])


class Talk:
    """`tamper(sender, receiver, message)` may change a message; `heard` keeps each node's."""

    def __init__(self, scenario, demands=None, starts=None, tamper=None, change=lambda rank: {}):
        configs = [dataclasses.replace(c, **change(c.rank)) for c in roles_of(scenario).nodes]
        self.demands = demands or demands_of(scenario)
        self.nodes = [Conversation(config, 1 + config.rank, Epoch(1, 0)) for config in configs]
        self.heard = [{n: [] for n in config.neighbours} for config in configs]
        self._tamper, self._in_flight = tamper, deque()
        for rank, (node, config) in enumerate(zip(self.nodes, configs, strict=True)):
            start = starts and starts[rank]
            self._post(
                rank, node.start(config.neighbours, start, lambda r=rank: self.demands[r], 0)
            )

    def _post(self, sender, sends):
        self._in_flight += [(sender, receiver, message) for receiver, message in sends]

    def run(self, now=0.0):
        """Until nothing more can happen. Returns what each node settled on."""
        for rank, node in enumerate(self.nodes):
            self._post(rank, node.run(now))
        while self._in_flight:
            sender, receiver, message = self._in_flight.popleft()
            assert not self._tamper or message.sequence < 4 * MAX_NODES, "the gossip does not end"
            message = self._tamper(sender, receiver, message) if self._tamper else message
            self.heard[receiver][sender].append(message.values)
            self.nodes[receiver].accept(sender, message)
            self._post(receiver, self.nodes[receiver].run(now))
        return [node.settled for node in self.nodes]


def forging(when, forge):
    """Change the first message for which `when` holds."""
    done = []

    def tamper(sender, receiver, message):
        values = np.frombuffer(message.values).copy()
        if done or not when(sender, message.sequence, values):
            return message
        done.append(True)
        return message._replace(values=np.array(forge(values), float).tobytes())

    return tamper


def set_to(place, value):
    def forge(values):
        values[place] = value
        return values

    return forge
