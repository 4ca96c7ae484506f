"""How each node is doing, and which live nodes the others must go on without."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Literal

from sensemble.fusion.judge import Decisions
from sensemble.fusion.loudness import Loudness, calibration_of
from sensemble.fusion.membership import Member
from sensemble.fusion.plan import Plan
from sensemble.protocol.liveness import heartbeat_interval
from sensemble.protocol.messages import Status
from sensemble.settings import Settings

Health = Literal["ok", "calibrating", "silent", "loud", "deaf", "clock", "lost"]

_NEWS: dict[Health, str] = {
    "ok": "it is ok again",
    "calibrating": "it is calibrating again, and reports nothing meanwhile",
    "silent": "it is silent: no samples are coming",
    "loud": "it is loud: it keeps reporting a signal while the others do not. It is left "
    "out until it has calibrated again",
    "deaf": "it is deaf: its samples are far below the noise that it learnt",
    "clock": "its clock is off, and the others do not wait for it until that is right",
}
_LATE = (
    "it is silent: its windows come more than `timeout` after the others', which go on without "
    "it. If its pipe delivers in long blocks, raise `timeout`"
)
# Such a pipe is late with every block, and is mentioned only this often.
_LATE_NEWS_SECONDS = 60.0
# One late message looks like a slow clock, so it takes this many in a row.
_CLOCK_READINGS = 4


class Skew:
    """How far a node's clock is ahead of the fusion center's, in seconds."""

    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque(maxlen=256)
        self.seconds = 0.0
        self.sure = self._warned = False
        self._off_since = math.inf

    @property
    def dropped(self) -> float:
        """How far the latest reading is below `seconds`, as just after a clock is set back."""
        return self.seconds - self._readings[-1][1]

    def read(self, seconds: float, tolerance: float, span: float, now: float) -> list[str]:
        """Warn when the clock has gone off, and then not until it does so again."""
        readings = self._readings
        readings.append((now, seconds))
        # Messages that waited come in a burst, so the readings must also span some time.
        while len(readings) > _CLOCK_READINGS and readings[1][0] <= now - span:
            readings.popleft()
        self.sure |= len(readings) >= _CLOCK_READINGS and readings[0][0] <= now - span
        self.seconds = skew = max(seconds for _, seconds in readings)  # a delay only lowers it
        if abs(skew) <= tolerance:
            self._off_since = math.inf
        elif self.sure:
            self._off_since = min(self._off_since, now)
        # A busy start can delay every message for a few seconds.
        warned, self._warned = self._warned, now >= self._off_since + 2 * span
        if warned or not self._warned:
            return []
        return [
            f"its clock is {abs(skew):.2f} s {'ahead of' if skew > 0 else 'behind'} the fusion "
            "center's, so its windows may not line up with the others'; synchronise the clocks, "
            "for example with NTP"
        ]


class Watch:
    """Reads the members.

    A live node is left out while it is late: while it has not reached windows that another had
    nearly a timeout ago. In a lasting network it is also left out while it is loud, or its clock
    is off.
    """

    def __init__(self, members: Mapping[int, Member], settings: Settings, decided: int) -> None:
        self._members, self._timeout, self._lasting = members, settings.timeout, settings.lasting
        # The news that a node has a window can itself be a heartbeat old.
        self._allowance = settings.timeout - heartbeat_interval(settings.timeout, len(members))
        self.overdue = decided  # windows before this one should have been decided by now
        self._marks: deque[tuple[float, int]] = deque()  # when `overdue` will move, and where to
        self._skews: dict[int, Skew] = defaultdict(Skew)
        self._reference = 0.0  # the skew of a clock that is right
        self._off: set[int] = set()
        self._ever_off: set[int] = set()
        self._late: set[int] = set()
        self._calibrating_at: dict[int, float] = {}  # when each last said so, if that was lately
        self._ever_calibrated: set[int] = set()
        self._loudness = Loudness()
        self._requests: dict[int, int] = {}
        self._told: dict[int, Health] = {}
        self._quiet_until: dict[int, float] = {}

    @property
    def deadline(self) -> float:
        return self._marks[0][0] if self._marks else math.inf

    def health(self, rank: int) -> Health:
        member = self._members[rank]
        status, announced = member.status, member.announcement
        if not (member.contact.up and status):
            return "lost"
        if rank in self._off and self._skews[rank].sure:
            return "clock"
        if self.recalibration(rank) and status.health != "silent":
            return "loud"
        if status.health != "ok" or announced is None:
            return "calibrating" if status.health == "ok" else status.health
        if member.ended:
            return "silent"
        if rank in self._late or not announced.law:
            # Its new law, and the windows since, take a moment to arrive.
            return "calibrating" if rank in self._calibrating_at else "silent"
        return "ok"

    def recalibration(self, rank: int) -> int:
        """The number of the request that a loud node has yet to meet, or 0."""
        announced = self._members[rank].announcement
        if announced is None or rank not in self._loudness.loud:
            return 0
        unmet = announced.law is None or self._loudness.is_loud(rank, announced)
        return self._requests[rank] * unmet

    def unfit(self, plan: Plan) -> set[int]:
        """The nodes whose windows are of no use, however long one waits for them."""
        loud = {r for r in self._loudness.loud if self._loudness.is_loud(r, plan.members.get(r))}
        return loud | self._off if self._lasting else loud

    def left_out(self, plan: Plan) -> set[int]:
        """The nodes that are to be granted nothing for now."""
        return self.unfit(plan) | self._late | self._loudness.on_trial.keys()

    def hear(
        self, rank: int, status: Status, origin: float | None, wall_time: float, now: float
    ) -> list[str]:
        """Take in a live node's heartbeat, and return any warning about its clock."""
        announced, skew = self._members[rank].announcement, self._skews[rank]
        window = announced.window_seconds if announced and announced.law else 0.0
        if status.health == "calibrating":
            self._calibrating_at[rank] = now
        if window:
            self._ever_calibrated.add(rank)
        ahead = (status.wall_time or 0.0) - wall_time
        warnings = skew.read(ahead, max(window / 2, 0.1), self._timeout / 2, now)
        tolerance, present = max(window, self._timeout / 2), status.present or 0
        off = abs(skew.seconds - self._reference) > tolerance
        if rank in self._off and origin is not None:
            # Its window numbers may follow its clock back only some time later.
            off |= origin + present * window > wall_time + self._reference + tolerance
        if off or not window:  # it will need a moment to catch up, which is no news
            self._quiet_until[rank] = now + self._timeout
        if off:
            self._off.add(rank)
            self._ever_off.add(rank)
        else:
            self._off.discard(rank)
            if origin is not None and window:
                # A pipe that is fed faster than real time makes nobody late.
                due = (wall_time + self._reference - origin) / window
                reached = present if present <= due else math.floor(max(due, 0))
                if reached > (self._marks[-1][1] if self._marks else self.overdue):
                    self._marks.append((now + self._allowance, reached))
            if present >= self.overdue:
                self._late.discard(rank)
        return warnings

    def listen(self, decisions: Decisions, now: float) -> list[int]:
        """Return the sensors that these windows show to be loud."""
        if not (self._lasting and decisions.reporters):
            return []
        loud = self._loudness.listen(decisions, now)
        # A window's number is new to the node even after a restart of this process.
        self._requests |= dict.fromkeys(loud, decisions.stop)
        return loud

    def tick(self, plan: Plan | None, decided: int, now: float) -> None:
        if not self._skews:
            return
        # The fusion center's clock is right, unless most of all the clocks differ from it one way.
        skews = [0.0, *(self._skews[r].seconds if r in self._skews else 0.0 for r in self._members)]
        self._reference = min(statistics.median_low(skews), statistics.median_high(skews), key=abs)
        lately = now - 1.5 * self._timeout
        self._calibrating_at = {r: at for r, at in self._calibrating_at.items() if at > lately}
        self._loudness.end_trials(now if plan and plan.transmitters else math.inf)
        for rank, calibration in list(self._loudness.loud.items()):
            announced = plan.members.get(rank) if plan else None
            if announced and announced.law and calibration_of(announced) != calibration:
                del self._loudness.loud[rank]
        # While this process was frozen or starved, it could not hear who kept up.
        if now > self.deadline + self._allowance / 2:
            self._marks = deque([(now + self._allowance, self._marks[-1][1])])
        while self.deadline <= now:
            self.overdue = self._marks.popleft()[1]
        self._late = self._behind(plan, decided, now) if plan else set()

    def origin(self, wall_time: float) -> float | None:
        """Time 0 for a lasting network: the earliest that a node with a right clock proposes."""
        origins, right_time = [], wall_time + self._reference
        for rank, member in self._members.items():
            announced = member.announcement
            if rank in self._off or not (announced and announced.law) or announced.origin is None:
                continue
            origin = announced.origin
            if rank in self._ever_off or origin > right_time:
                origin = right_time - (right_time - origin) % announced.window_seconds
            origins.append(origin)
        return min(origins, default=None)

    def news(self, now: float) -> list[tuple[int, Health, str]]:
        """The live nodes whose health has changed. A loss and an end are mentioned elsewhere."""
        changes: list[tuple[int, Health, str]] = []
        for rank in sorted(self._skews.keys() & self._members.keys()):
            health, before, member = self.health(rank), self._told.get(rank), self._members[rank]
            again = before and member.announcement and rank in self._ever_calibrated
            starting = health == "calibrating" and not again
            if health in (before, "lost") or starting or member.ended:
                continue
            text = _NEWS[health]
            if health == "silent" and member.status and member.status.health == "ok":
                # A node that has died, or whose clock has gone back, is late until that is known.
                unheard = max(now - member.contact.heard_at, self._skews[rank].dropped)
                heard = unheard < self._timeout / 2
                if not (rank in self._late and heard) or now < self._quiet_until.get(rank, now):
                    continue
                text, self._quiet_until[rank] = _LATE, now + _LATE_NEWS_SECONDS
            self._told[rank] = health
            if before or health != "ok":
                changes.append((rank, health, text))
        return changes

    def _behind(self, plan: Plan, decided: int, now: float) -> set[int]:
        running = {
            rank: member
            for rank, member in self._members.items()
            if member.live and member.present and member.end > decided and rank in plan.members
        }
        behind = {
            rank
            for rank, member in running.items()
            if member.status
            and member.status.present is not None
            and member.status.present < min(self.overdue, member.end)
            and (rank in self._late or now >= member.joined_at + self._allowance)
        }
        # Once the others have ended, a late node keeps nobody waiting.
        return behind if self._lasting or len(behind) < len(running) else set()
