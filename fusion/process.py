"""The fusion center as an OS process."""

import socket
import time
from collections.abc import Callable, Iterable
from typing import Any

from fusion.config import FusionConfig
from fusion.machine import FusionMachine
from fusion.recorder import Recorder
from protocol.driver import Driver, new_incarnation
from protocol.endpoint import Endpoint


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

    def before_sending() -> None:
        recorder.drain(machine)
        observe(machine)

    driver = Driver(machine, endpoint, server, config.settings.timeout)
    driver.run(before_sending, stop_descriptors)
    return recorder.finish(machine)
