"""The fusion center's state machine. `states` has its theory of operation."""

from collections.abc import Callable

from sensemble.channel import fade_period
from sensemble.fusion.config import Checkpoint, FusionConfig
from sensemble.fusion.grants import next_batch
from sensemble.fusion.judge import Decisions, Judge
from sensemble.fusion.ledger import Account, Batch, Ledger
from sensemble.fusion.membership import Member, Roster
from sensemble.fusion.plan import Plan
from sensemble.fusion.rest import resting_at
from sensemble.fusion.states import TRANSITIONS, State, Trigger
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Liveness
from sensemble.protocol.machine import Machine, Note
from sensemble.protocol.messages import (
    NEVER,
    Announcement,
    Beat,
    Failure,
    Grant,
    Message,
    Report,
    Status,
)


class FusionMachine(Machine[Decisions]):
    def __init__(
        self,
        config: FusionConfig,
        incarnation: int,
        now: float,
        wall_clock: Callable[[], float],
        checkpoint: Checkpoint,
    ) -> None:
        self.config, self._wall_clock = config, wall_clock
        super().__init__(
            Liveness(incarnation, range(len(config.names)), config.settings.timeout, now)
        )
        self._roster = Roster(self.liveness.contacts, config.settings)
        self._ledger = Ledger(checkpoint.decided)
        self._judge = Judge()
        self.members = self._roster.members
        self.plan: Plan | None = None
        self.origin = checkpoint.origin
        self.state, self._entered_at = State.GATHERING, now
        self.shortfall: str | None = None  # why a run that has ended is not complete
        self.missed = checkpoint.missed
        self.failure: str | None = None
        self._epoch = checkpoint.epoch
        self._period = fade_period(checkpoint.decided, config.settings)
        self._acknowledged = checkpoint.decided
        self._present = 0
        self._heartbeat_at = self._tick_at = now
        self._changed = True  # whether the roster may now suggest another plan

    @property
    def finished(self) -> bool:
        """Whether the run has ended with every window decided that anyone could report."""
        return self.state is State.COMPLETE

    @property
    def over(self) -> bool:
        return not TRANSITIONS[self.state]

    def health(self, rank: int) -> str:
        """One of ok, calibrating, silent, loud, deaf, clock and lost."""
        member = self.members[rank]
        if not (member.contact.up and member.status):
            return "lost"
        return "clock" if member.clock_strikes >= 4 else member.status.health

    def handle(self, sender: int, message: Message, now: float) -> None:
        member = self.members[sender]
        match message:
            case Report() if message.incarnation == self.liveness.incarnation:
                self._ledger.enter(sender, message)
                member.payload_bytes += len(message.payload or b"")
                self.liveness.touch(sender, now)
            case Report():
                raise Refused("stale")
            case Status():
                self._on_status(sender, member, message, now)
            case Announcement():
                member.take(message, now)
                self._changed = True
                if message.agreement.id.epoch.period != self._period:
                    self._beat(sender)
            case Failure():
                self.failure = self.failure or message.message
            case _:
                raise Refused("misdirected")

    def advance(self, now: float) -> None:
        if now >= self._tick_at:
            self._tick(now)
        if not self.over:
            self._review(now)
            while self._decide() or self._grant(now):
                pass
            self._announce_progress(now)
        self.stopped |= self.over and not any(m.present for m in self.members.values())
        self.deadline = self._tick_at

    def _fire(self, trigger: Trigger, now: float) -> None:
        if state := TRANSITIONS[self.state].get(trigger):
            self.state, self._entered_at = state, now

    def _tick(self, now: float) -> None:
        for rank in self.liveness.expire(now):
            self._lose(
                rank, f"has been silent for {now - self.members[rank].contact.heard_at:.1f} s"
            )
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + self.liveness.interval
            self._beat_all()
        self._changed |= self.state is not State.DECIDING
        self._tick_at = min(self._heartbeat_at, self.liveness.next_expiry())

    def _on_status(self, rank: int, member: Member, status: Status, now: float) -> None:
        known, before = member.contact.ever_up, member.status
        change = self.liveness.hear(rank, status.pulse, now)
        restarted = before is not None and before.pulse.incarnation != status.pulse.incarnation
        if change.lost:
            self._lose(rank, "restarted" if restarted else "cannot hear the fusion center")
        if change.gained and known:
            self.notes.append(Note(f"node {self.config.names[rank]} is back"))
        self._present = max(self._present, status.present or 0)
        self._changed |= change.gained or before is None or before.allocation != status.allocation
        warnings = member.hear(status, self._wall_clock())
        if change.answer:
            self._beat(rank)
        # Links keep their order, so a grant that the node has passed and does not hold was lost.
        for batch, account in self._ledger.owing(rank):
            if account.serial <= status.last_serial and account.serial not in status.holding:
                self._send_grant(rank, batch, account)
        self._warn(rank, warnings)

    def _warn(self, rank: int, texts: list[str]) -> None:
        for text in texts:
            self.notes.append(Note(f"node {self.config.names[rank]}: {text}", warning=True))

    def _lose(self, rank: int, cause: str) -> None:
        self._ledger.write_off(rank)
        self._changed = True
        if not self.over:
            text = f"node {self.config.names[rank]} was lost: it {cause}; going on without it"
            self.notes.append(Note(text, warning=True))

    def _review(self, now: float) -> None:
        if not self._changed:
            return
        self._changed = False
        proposal = self._roster.proposal(self._period, self.plan is None, now)
        self._fire(Trigger.UNSETTLED if proposal is None else Trigger.SETTLED, now)
        if proposal is None:
            return
        if self.plan is None or proposal != self.plan.members:
            self._epoch, starting = self._epoch + 1, self.plan is None
            self.plan = Plan(self._epoch, proposal, self._roster.duration(proposal), self.config)
            if len(proposal) == len(self.members) and not any(m.law for m in proposal.values()):
                self.failure = "every sensor is left out, so nothing can be decided"
            if self.origin is None:
                origins = (m.origin for m in proposal.values() if m.origin is not None)
                self.origin = min(origins, default=None)
            if starting and self._limit() > self._ledger.decided:
                # The beat starts the nodes' clocks, and no window should wait for the first rule.
                self.plan.rule(self.plan.transmitters)
                self._beat_all()

    def _grant(self, now: float) -> bool:
        plan, settings = self.plan, self.config.settings
        # A new allocation usually follows a change within moments, and is worth a short wait.
        pausing = self.state is State.REALLOCATING and now < self._entered_at + settings.timeout / 2
        if plan is None or pausing:
            return False
        statuses = {
            rank: member.status
            for rank, announced in plan.members.items()
            if (member := self.members[rank]).contact.up
            and member.status
            and member.contact.incarnation == announced.incarnation
        }
        if not statuses:
            return False
        limit = min(self._limit(), max(status.end for status in statuses.values()))
        if self._ledger.granted >= limit or not self._rest(plan, statuses):
            return False
        upcoming = next_batch(plan, statuses, self._ledger, limit, settings)
        if upcoming:
            batch = self._ledger.open(upcoming[0], plan, upcoming[1])
            for rank, account in batch.accounts.items():
                self._send_grant(rank, batch, account)
        return upcoming is not None

    def _rest(self, plan: Plan, statuses: dict[int, Status]) -> bool:
        """Ask the right nodes to rest in the next window. Return whether the plan suits it."""
        resting = resting_at(self._ledger.granted, plan, statuses, self.config.settings)
        if resting is None:
            return False
        for rank in statuses:
            if self.members[rank].resting != (rank in resting):
                self.members[rank].resting, self._changed = rank in resting, True
                self._beat(rank)
        return resting == plan.resting & statuses.keys()

    def _limit(self) -> int:
        """One past the run's last window, as far as that is known."""
        ends = (m.status.end for m in self.members.values() if m.contact.up and m.status)
        windows = self.config.windows
        return min(NEVER if windows is None else windows, max(ends, default=NEVER))

    def _send_grant(self, rank: int, batch: Batch, account: Account) -> None:
        account.serial = self.liveness.next_serial()
        grant = Grant(
            self.liveness.incarnation,
            account.serial,
            batch.plan.members[rank].agreement.id,
            batch.trim,
            account.next,
            batch.stop - account.next,
        )
        self.outbox.append((rank, grant))

    def _decide(self) -> bool:
        decisions = self._ledger.take(self._limit())
        if decisions is None:
            return False
        self.unstored += self._judge.decide(decisions)
        plan = decisions.plan
        for rank in sorted({*plan.transmitters, *plan.resting} - set(decisions.reporters)):
            span = decisions.first, decisions.stop, plan.window_seconds
            self._warn(rank, self.members[rank].miss(*span, rank in plan.resting))
        return True

    def _announce_progress(self, now: float) -> None:
        decided, settings = self._ledger.decided, self.config.settings
        if self.failure or (self.plan and decided >= self._limit()):
            self._fire(Trigger.FAILURE if self.failure else Trigger.ALL_DECIDED, now)
        elif fade_period(decided, settings) != self._period:
            self._period, self._changed = fade_period(decided, settings), True
        elif decided - self._acknowledged < settings.backlog / 4:
            return
        self._beat_all()

    def _beat_all(self) -> None:
        self._acknowledged = self._ledger.decided
        for rank in self.members:
            self._beat(rank)

    def _beat(self, rank: int) -> None:
        member = self.members[rank]
        beat = Beat(
            pulse=self.liveness.pulse_for(rank),
            decided=self._ledger.decided,
            present=self._present,
            period=self._period,
            resting=member.resting,
            origin=self.origin,
            known=member.announcement.agreement.id if member.announcement else None,
            notices=member.notices,
            running=self.plan is not None,
            finished=self.over,
        )
        self.outbox.append((rank, beat))
