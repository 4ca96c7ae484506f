"""The fusion center as an OS process."""

import socket
import time
from collections.abc import Callable, Iterable
from typing import Any

from sensemble.fusion.config import FusionConfig
from sensemble.fusion.judge import Decisions
from sensemble.fusion.machine import FusionMachine
from sensemble.fusion.storage.recorder import Recorder
from sensemble.protocol.machine import Output
from sensemble.protocol.transport.driver import Driver, new_incarnation
from sensemble.protocol.transport.endpoint import Endpoint


def run_fusion(
    config: FusionConfig,
    endpoint: Endpoint,
    server: socket.socket,
    recorder: Recorder,
    stop_descriptors: Iterable[int],
    observe: Callable[[FusionMachine], None] = lambda machine: None,
) -> dict[str, Any]:
    """Run to the last window, or until a stop descriptor is readable; return the summary."""
    machine = FusionMachine(
        config, new_incarnation(), time.monotonic(), time.time, recorder.progress
    )

    def before_sending(output: Output[Decisions]) -> None:
        recorder.store(output, machine)
        observe(machine)

    driver = Driver(machine, endpoint, server, config.settings.timeout)
    driver.run(before_sending, stop_descriptors)
    return recorder.finish(machine)
