"""A node's own part in one epoch: what it bids, and what it announces of the result."""

from dataclasses import dataclass

from sensemble.allocation.demand import Demand
from sensemble.channel import Channel, channel_of
from sensemble.node.config import NodeConfig
from sensemble.node.conversation import Settled
from sensemble.node.sensing.source import Calibration
from sensemble.protocol.messages import Announcement
from sensemble.schemes.base import scheme_of


@dataclass(frozen=True)
class Allocator:
    config: NodeConfig
    calibration: Calibration
    period: int
    resting: bool

    @property
    def _channel(self) -> Channel:
        return channel_of(self.config.sensor, self.period, self.config.seed)

    def demand(self) -> Demand:
        law, settings = None if self.resting else self.calibration.law, self.config.settings
        return scheme_of(settings).demand(law, self._channel, settings)

    def announcement(
        self, settled: Settled, incarnation: int, seconds: float, origin: float | None
    ) -> Announcement:
        settings, law, channel = self.config.settings, self.calibration.law, self._channel
        power = settled.power if law else 0.0
        sender = scheme_of(settings).transmitter(law, power, channel, settings) if law else None
        return Announcement(
            incarnation=incarnation,
            agreement=settled.agreement,
            seconds=seconds,
            trace=settled.trace,
            neighbours=settled.neighbours,
            position=self.config.sensor.position,
            gain=channel.gain,
            channel_noise=channel.noise,
            resting=self.resting,
            power=power,
            bits=sender.bits if sender else 0,
            law=(float(law.scale), float(law.dof), float(law.snr)) if law else None,
            edges=sender.edges if sender else (),
            window_seconds=self.calibration.window_seconds,
            origin=origin,
            fit=self.calibration.fit,
            bit_error_rate=channel.bit_error_rate,
            code=sender.code if sender else (),
        )
