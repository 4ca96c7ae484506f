"""The fusion center's state machine.

    waiting ──a whole group has announced──▶ deciding ──the last window──▶ finished
                                              │    ▲
                                              └────┘ new announcements: the next epoch

Its decisions collect in `decisions`. The driver must store them before it sends the outbox,
because a heartbeat tells the nodes that they may forget those windows.
"""

from collections.abc import Callable

from sensemble.channel import fade_period
from sensemble.fusion.config import FusionConfig, Progress
from sensemble.fusion.grants import next_batch
from sensemble.fusion.judge import Decisions, Judge
from sensemble.fusion.ledger import Account, Batch, Ledger
from sensemble.fusion.membership import Member, Roster
from sensemble.fusion.notices import clock_notices, end_notices, fresh_notices
from sensemble.fusion.plan import Plan
from sensemble.fusion.rest import resting_at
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
        progress: Progress,
    ) -> None:
        self.config, self._wall_clock = config, wall_clock
        super().__init__(
            Liveness(incarnation, range(len(config.names)), config.settings.timeout, now)
        )
        self._roster = Roster(self.liveness.contacts, config.settings)
        self._ledger = Ledger(progress.decided)
        self._judge = Judge()
        self.members = self._roster.members
        self.plan: Plan | None = None
        self.origin = progress.origin
        self.finished = False
        self.failure: str | None = None
        self._epoch = progress.epoch
        self._period = fade_period(progress.decided, config.settings)
        self._acknowledged = progress.decided
        self._present = 0
        self._unsettled_since: float | None = now
        self._heartbeat_at = self._tick_at = now
        self._changed = True  # whether the roster may now suggest another plan

    def handle(self, sender: int, message: Message, now: float) -> None:
        member = self.members[sender]
        match message:
            case Report() if message.incarnation == self.liveness.incarnation:
                self._ledger.enter(sender, message)
                member.payload_bytes += len(message.payload or b"")
                member.contact.heard_at = now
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
        if not self.finished:
            self._review(now)
            while self._decide() or self._grant(now):
                pass
            self._announce_progress()
        self.stopped |= self.finished and not any(m.present for m in self.members.values())
        self.deadline = self._tick_at

    def _tick(self, now: float) -> None:
        for rank in self.liveness.expire(now):
            self._lose(
                rank, f"has been silent for {now - self.members[rank].contact.heard_at:.1f} s"
            )
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + self.liveness.interval
            self._beat_all()
        self._changed |= self._unsettled_since is not None
        self._tick_at = min(self._heartbeat_at, self.liveness.next_expiry())

    def _on_status(self, rank: int, member: Member, status: Status, now: float) -> None:
        known, before = member.contact.ever_up, member.status
        change = self.liveness.hear(rank, status.pulse, now)
        restarted = before is not None and before.pulse.incarnation != status.pulse.incarnation
        if change.lost:
            self._lose(rank, "restarted" if restarted else "cannot hear the fusion center")
        if restarted:
            member.announcement, member.notices = None, 0
        if change.gained and known:
            self.notes.append(Note(f"node {self.config.names[rank]} is back"))
        member.status, self._present = status, max(self._present, status.present or 0)
        self._changed |= change.gained or before is None or before.allocation != status.allocation
        if change.answer:
            self._beat(rank)
        # Links keep their order, so a grant that the node has passed and does not hold was lost.
        for batch, account in self._ledger.owing(rank):
            if account.serial <= status.last_serial and account.serial not in status.holding:
                self._send_grant(rank, batch, account)
        wall_time = self._wall_clock()
        self._warn(rank, fresh_notices(member, status) + clock_notices(member, status, wall_time))

    def _warn(self, rank: int, texts: list[str]) -> None:
        for text in texts:
            self.notes.append(Note(f"node {self.config.names[rank]}: {text}", warning=True))

    def _lose(self, rank: int, cause: str) -> None:
        self._ledger.write_off(rank)
        self._changed = True
        if not self.finished:
            text = f"node {self.config.names[rank]} was lost: it {cause}; going on without it"
            self.notes.append(Note(text, warning=True))

    def _review(self, now: float) -> None:
        if not self._changed:
            return
        self._changed = False
        proposal = self._roster.proposal(self._period, self.plan is None, now)
        if proposal is None:
            self._unsettled_since = now if self._unsettled_since is None else self._unsettled_since
            return
        self._unsettled_since = None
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
        since = self._unsettled_since
        if plan is None or (since is not None and now < since + settings.timeout / 2):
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
            member = self.members[rank]
            oldest = member.status.oldest if member.status and rank not in plan.resting else 0
            member.dropped += max(min(decisions.stop, oldest) - decisions.first, 0)
            self._warn(rank, end_notices(member, decisions.stop, plan.window_seconds))
        return True

    def _announce_progress(self) -> None:
        decided, settings = self._ledger.decided, self.config.settings
        if self.failure or (self.plan and decided >= self._limit()):
            self.finished = True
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
            finished=self.finished,
        )
        self.outbox.append((rank, beat))
