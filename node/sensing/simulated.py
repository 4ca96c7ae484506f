"""A sensor that draws its samples."""

from sensemble.node.sensing.source import MAX_BLOCK_WINDOWS, Calibration, StatisticBlock
from sensemble.settings import Sensor, Settings
from sensemble.simulation import SimulatedSensor, simulated_law

_SAMPLES_PER_READ = 2**18


def simulated_calibration(sensor: Sensor, settings: Settings) -> Calibration:
    return Calibration(simulated_law(sensor, settings), settings.window_seconds or 1.0)


class SimulatedSource:
    """Unlike a recording, it can also go back to windows that it has already given."""

    def __init__(self, sensor: Sensor, settings: Settings, seed: int) -> None:
        self._calibration = simulated_calibration(sensor, settings)
        self._sensor = SimulatedSensor(sensor, settings, seed)
        self._windows = min(
            max(_SAMPLES_PER_READ // int(self._sensor.law.dof), 1), MAX_BLOCK_WINDOWS
        )

    def open(self) -> float | None:
        return None

    def calibrate(self, origin: float | None) -> Calibration:
        return self._calibration

    def read(self, first: int) -> StatisticBlock:
        return StatisticBlock(first, self._sensor.statistics(first, self._windows))

    def close(self) -> None:
        """There is nothing to release."""
