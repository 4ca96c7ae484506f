"""A node as an OS process."""

import os
import queue
import socket
import threading
import time
from collections.abc import Callable, Iterable

from sensemble.errors import InputError, RunError
from sensemble.node.config import NodeConfig
from sensemble.node.machine import NodeMachine
from sensemble.node.sensing.requests import Answer, Request, perform, source_for
from sensemble.protocol.machine import Note, Output
from sensemble.protocol.transport.driver import Driver, new_incarnation
from sensemble.protocol.transport.endpoint import Endpoint

_UPDATE_SECONDS = 1.0


class _SensorThread:
    """Runs the source beside the main loop, so a slow file or silent pipe stops no heartbeat."""

    def __init__(self, machine: NodeMachine) -> None:
        self._machine = machine
        self._requests: queue.SimpleQueue[Request] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Answer | str | Exception] = queue.SimpleQueue()
        self.wakeup, self._wakeup_writer = os.pipe()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def ask(self, request: Request) -> None:
        self._requests.put(request)
        if self._thread.ident is None:
            self._thread.start()

    def deliver(self) -> None:
        for _ in os.read(self.wakeup, 64):
            answer = self._answers.get()
            if isinstance(answer, InputError):
                raise InputError(f"node {self._machine.config.sensor.name!r}: {answer}")
            if isinstance(answer, Exception):
                raise answer
            self._machine.warn(answer) if isinstance(answer, str) else self._machine.sensed(answer)

    def _post(self, answer: Answer | str | Exception) -> None:
        self._answers.put(answer)
        os.write(self._wakeup_writer, b"\0")

    def _work(self) -> None:
        try:
            source = source_for(self._machine.config, self._post)
            while True:
                self._post(perform(source, self._requests.get()))
        except Exception as error:
            self._post(error)


def run_node(
    config: NodeConfig,
    endpoint: Endpoint,
    server: socket.socket,
    say: Callable[[Note], None],
    stop_descriptors: Iterable[int],
    updates: Callable[[], tuple[NodeConfig, Endpoint] | None] | None = None,
    observe: Callable[[NodeMachine], None] = lambda machine: None,
) -> None:
    """Run until the fusion center has finished, or a stop descriptor is readable.

    `updates` gives a changed deployment, or None. `observe` is called after each step.
    """
    machine = NodeMachine(config, new_incarnation(), time.monotonic(), time.time)
    sensor = _SensorThread(machine)

    def before_sending(output: Output[None]) -> None:
        if request := machine.next_request():
            sensor.ask(request)
        for note in output.notes:
            say(note)
        observe(machine)

    def take_update() -> None:
        if updates and (update := updates()):
            machine.reconfigure(update[0], time.monotonic())
            driver.set_peers(update[1])

    driver = Driver(machine, endpoint, server, config.settings.timeout, config.pace is not None)
    driver.watch(sensor.wakeup, sensor.deliver)
    if updates:
        driver.every(_UPDATE_SECONDS, take_update)
    driver.run(before_sending, stop_descriptors)
    if machine.failure:
        raise RunError(machine.failure)
