"""A node's dealings with its own source: one request at a time, and what the answers have told."""

from sensemble.node.sensing.requests import (
    Answer,
    Calibrate,
    Exhausted,
    Open,
    Opened,
    Read,
    Request,
)
from sensemble.node.sensing.source import Calibration, Condition, Health
from sensemble.node.states import SourceState, Trigger, after


class SourceLink:
    def __init__(self, lasting: bool) -> None:
        self.state = SourceState.OPENING
        self.health: Health = "calibrating" if lasting else "ok"
        self.start: float | None = None  # its candidate for the group's time 0
        self.origin: float | None = None  # the Unix time at which the source's window 0 begins
        self.calibration: Calibration | None = None
        self.asking = False
        self._lasting = lasting
        self._relearn = False
        self._recalibrations = 0  # the number of the fusion center's latest request

    def request(self, first: int | None) -> Request | None:
        """`first` is the window to read from, if any is wanted."""
        request: Request | None = None
        if self.state is SourceState.OPENING:
            request = Open()
        elif self.state is SourceState.CALIBRATING:
            request = Calibrate(self.origin)
        elif first is not None and self.state is not SourceState.ENDED:
            request, self._relearn = Read(first, self._relearn), False
        self.asking = request is not None
        return request

    def take(self, answer: Answer) -> None:
        self.asking = False
        match answer:
            case Opened(start) if self._lasting:
                # One wrong clock would move the whole group's time 0, so each node keeps its own.
                self.state = after(self.state, Trigger.OPENED)
                self.learn_origin(start)
            case Opened(start):
                self.state, self.start = after(self.state, Trigger.OPENED), start
            case Calibration():
                self._calibrated(answer)
                self.health = self.health if answer.pending else "ok"
            case Condition(health, calibration, origin):
                if calibration != self.calibration:
                    self._calibrated(calibration)
                self.health, self.origin = health, origin
                self.start = None if self._lasting else origin
            case Exhausted():
                self.state = after(self.state, Trigger.EXHAUSTED)

    def learn_origin(self, origin: float | None) -> None:
        self.state, self.origin = after(self.state, Trigger.ORIGIN_KNOWN), origin

    def recalibrate(self, number: int) -> None:
        """Learn the noise again if this is a new request, and there is a law to replace."""
        if number != self._recalibrations:
            self._recalibrations = number
            self._relearn |= self._lasting and number > 0 and self.state is SourceState.READING

    def _calibrated(self, calibration: Calibration) -> None:
        event = Trigger.LAW_PENDING if calibration.pending else Trigger.CALIBRATED
        self.state, self.calibration = after(self.state, event), calibration
        self._relearn = False
