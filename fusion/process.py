"""The fusion center as an OS process."""

import socket
import time
from collections.abc import Callable, Iterable

from sensemble.fusion.config import FusionConfig
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.storage.recorder import Recorder
from sensemble.protocol.machine import Output
from sensemble.protocol.transport.driver import Driver, new_incarnation
from sensemble.protocol.transport.endpoint import Endpoint
from sensemble.results import Summary

_UPDATE_SECONDS = 1.0


def run_fusion(
    config: FusionConfig,
    endpoint: Endpoint,
    server: socket.socket,
    recorder: Recorder,
    stop_descriptors: Iterable[int],
    observe: Callable[[FusionMachine], None] = lambda machine: None,
    updates: Callable[[], tuple[FusionConfig, Endpoint] | None] | None = None,
) -> Summary:
    """Run to the last window, or until a stop descriptor is readable; return the summary.

    `updates` is asked about once a second whether the network's members or budget have changed.
    """
    machine = FusionMachine(
        config, new_incarnation(), time.monotonic(), time.time, recorder.progress
    )

    def before_sending(output: Output[Decisions]) -> None:
        recorder.store(output, machine)
        observe(machine)

    def take_update() -> None:
        if updates and (update := updates()):
            machine.reconfigure(update[0], time.monotonic())
            driver.set_peers(update[1])

    driver = Driver(machine, endpoint, server, config.settings.timeout)
    if updates:
        driver.every(_UPDATE_SECONDS, take_update)
    driver.run(before_sending, stop_descriptors)
    return recorder.finish(machine)
