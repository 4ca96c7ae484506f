"""A node's own part in one epoch: what it bids, and what it announces of the result."""

from dataclasses import dataclass, replace

import numpy as np

from sensemble.allocation.demand import Demand
from sensemble.channel import Channel, channel_of
from sensemble.decision.field import hold_of
from sensemble.decision.field_measured import measured_edges, measured_tails
from sensemble.decision.field_modelled import quorate_edges
from sensemble.detectors.measured import ScoreLaw
from sensemble.node.config import NodeConfig
from sensemble.node.conversation import Settled
from sensemble.node.sensing.source import Calibration
from sensemble.protocol.messages import Announcement, MeasuredLaw
from sensemble.schemes.base import Transmitter, scheme_of


@dataclass(frozen=True)
class Allocator:
    config: NodeConfig
    calibration: Calibration
    period: int
    resting: bool

    @property
    def _channel(self) -> Channel:
        return channel_of(self.config.sensor, self.period, self.config.seed)

    @property
    def _hold(self) -> int:
        return hold_of(self.config.settings, self.calibration.window_seconds)

    def demand(self) -> Demand:
        law, settings = None if self.resting else self.calibration.law, self.config.settings
        return scheme_of(settings).demand(law, self._channel, settings)

    def _for_field(self, sender: Transmitter) -> Transmitter:
        """A real sensor's edges also allow for drift, and for a signal that few others hear."""
        config, settings, law = self.config, self.config.settings, sender.law
        if sender.code or not (config.sensor.recording and scheme_of(settings).trims(sender)):
            return sender
        if isinstance(law, ScoreLaw):
            live = config.sensor.recording.live
            edges = measured_edges(law, sender.bits, live, settings, config.nodes, self._hold)
        else:
            edges = scheme_of(settings).edges(law.guarded(), sender.bits, self._channel, settings)
            edges = quorate_edges(law, edges, settings, config.nodes, self._hold)
        return replace(sender, edges=tuple(edges.tolist()))

    def _measured(self, sender: Transmitter | None) -> MeasuredLaw | None:
        if not (sender and isinstance(sender.law, ScoreLaw)):
            return None
        scores, edges = sender.law.sample, np.array(sender.edges)
        tails = (tuple(measured_tails(scores, edges, hold).tolist()) for hold in (1, self._hold))
        recording = self.config.sensor.recording
        growing = bool(recording and recording.live)
        windows = max(len(scores) - self._hold + 1, 0)
        return MeasuredLaw(windows, next(tails), next(tails), growing, sender.law.with_events)

    def announcement(
        self, settled: Settled, incarnation: int, seconds: float, origin: float | None
    ) -> Announcement:
        settings, law, channel = self.config.settings, self.calibration.law, self._channel
        power = settled.power if law else 0.0
        sender = scheme_of(settings).transmitter(law, power, channel, settings) if law else None
        sender = sender and self._for_field(sender)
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
            measured=self._measured(sender),
            bit_error_rate=channel.bit_error_rate,
            code=sender.code if sender else (),
        )
