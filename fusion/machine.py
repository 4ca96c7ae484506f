"""The fusion center's state machine. `states` has its theory of operation."""

import math
from collections.abc import Callable

from sensemble.channel import fade_period
from sensemble.fusion.config import Checkpoint, FusionConfig
from sensemble.fusion.health import Health, Watch
from sensemble.fusion.judge import Decisions, Judge
from sensemble.fusion.ledger import Account, Batch
from sensemble.fusion.membership import Member, Roster
from sensemble.fusion.plan import Plan
from sensemble.fusion.schedule import Schedule
from sensemble.fusion.states import TRANSITIONS, State, Trigger
from sensemble.protocol.codec import Refused
from sensemble.protocol.liveness import Liveness
from sensemble.protocol.machine import Machine, Note
from sensemble.protocol.messages import (
    Announcement,
    Failure,
    FusionHeartbeat,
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
        ranks, timeout = config.ranks, config.settings.timeout
        super().__init__(Liveness(incarnation, ranks, timeout, now, len(ranks)))
        self.config, self._wall_clock = config, wall_clock
        self.state = State.GATHERING
        self.members = {rank: Member(contact) for rank, contact in self.liveness.contacts.items()}
        self.plan: Plan | None = None
        self.origin = checkpoint.origin
        self.failure: str | None = None
        self.shortfall: str | None = None  # why a run that has ended is not complete
        self._roster = Roster(self.members)
        self._watch = Watch(self.members, config.settings, checkpoint.decided)
        self._schedule = Schedule(self.members, self._watch, config, checkpoint)
        self._judge = Judge()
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

    @property
    def missed(self) -> int:
        return self._schedule.waiting.missed

    def health(self, rank: int) -> Health:
        return self._watch.health(rank)

    def give_up_on(self, rank: int) -> None:
        """Wait no longer for a node that is known to be gone for good."""
        self._schedule.waiting.give_up_on([rank])

    def reconfigure(self, config: FusionConfig, now: float) -> None:
        """Take up new nodes, revoked nodes and a new budget. Ranks keep their meaning."""
        ranks, self.config = set(config.ranks), config
        for rank in sorted(ranks - self.members.keys()):
            self.members[rank] = Member(self.liveness.add(rank))
            self.notes.append(Note(f"node {config.names[rank]} may join"))
        for rank in sorted(self.members.keys() - ranks):
            del self.members[rank]
            self.liveness.remove(rank)
            self._schedule.ledger.write_off(rank)
            self.notes.append(Note(f"node {config.names[rank]} is revoked"))
        self._schedule.reconfigure(config)
        self._changed, self._tick_at = True, now

    def handle(self, sender: int, message: Message, now: float) -> None:
        if (member := self.members.get(sender)) is None:
            raise Refused("unauthorised")
        match message:
            case Report() if message.incarnation == self.liveness.incarnation:
                self._schedule.ledger.enter(sender, message)
                member.count(message)
                self.liveness.touch(sender, now)
            case Report():
                raise Refused("stale")
            case Status():
                self._on_status(sender, member, message, now)
            case Announcement():
                self._on_announcement(sender, member, message, now)
            case Failure() if self.config.settings.lasting:
                self._warn(sender, *member.fail(message.message))
            case Failure():
                self.failure = self.failure or message.message or "a node failed"
            case _:
                raise Refused("misdirected")

    def advance(self, now: float) -> None:
        if now >= min(self._tick_at, self._watch.deadline):
            self._tick(now)
        if not self.over:
            self._review(now)
            while self._decide(now) or self._grant(now):
                pass
            self._conclude()
        self.stopped |= self.over and not any(m.present for m in self.members.values())
        self.deadline = min(self._tick_at, self._watch.deadline, self._schedule.deadline(now))

    def _fire(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state].get(trigger, self.state)

    def _tick(self, now: float) -> None:
        for rank in self.liveness.expire(now):
            silence = now - self.members[rank].contact.heard_at
            self._lose(rank, f"has been silent for {silence:.1f} s")
        self._watch.tick(self.plan, self._schedule.ledger.decided, now)
        if self.plan and not self.over:
            self._schedule.write_off_left_out(self.plan)
            for rank, health, text in self._watch.news(now):
                if health == "ok":
                    self.notes.append(Note(f"node {self.config.names[rank]}: {text}"))
                else:
                    self._warn(rank, text)
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + self.liveness.interval
            self._send_heartbeats()
        self._changed |= self._roster.unsettled_since is not None or self.config.settings.lasting
        self._tick_at = min(self._heartbeat_at, self.liveness.next_expiry())

    def _on_status(self, rank: int, member: Member, status: Status, now: float) -> None:
        known, before, end = member.contact.ever_up, member.status, member.end
        change = self.liveness.hear(rank, status.proof, now)
        if change.lost:
            restarted = before and before.proof.incarnation != status.proof.incarnation
            self._lose(rank, "restarted" if restarted else "cannot hear the fusion center")
        if change.gained and known:
            self.notes.append(Note(f"node {self.config.names[rank]} is back"))
        self._warn(rank, *member.hear(status))
        if member.end != end:
            self._schedule.find_limit()
        self._schedule.waiting.hear(rank, change.gained)
        if member.live:
            self._warn(rank, *self._watch.hear(rank, status, self.origin, self._wall_clock(), now))
        else:
            self._present = max(self._present, status.present or 0)
        self._changed |= change.gained or before is None or before.allocation != status.allocation
        if change.answer:
            self._send_heartbeat(rank)
        # Links keep their order, so a grant that the node has passed and does not hold was lost.
        for batch, account in self._schedule.ledger.owing(rank):
            if account.serial <= status.last_serial and account.serial not in status.holding:
                self._send_grant(rank, batch, account)

    def _on_announcement(self, rank: int, member: Member, latest: Announcement, now: float) -> None:
        plan, settings = self.plan, self.config.settings
        # A newcomer's mistake must not end a lasting run, as it would any other.
        seconds = plan.window_seconds if plan and latest.law else latest.window_seconds
        if settings.lasting and not math.isclose(latest.window_seconds, seconds, rel_tol=1e-6):
            text = f"its windows last {latest.window_seconds:.6g} s, and the others' {seconds:.6g}"
            self._warn(rank, *member.fail(f"{text} s, so it is left out"))
            raise Refused("inconsistent")
        member.take(latest, settings, now)
        self._changed = True
        if latest.agreement.id.epoch.period != self._period:
            self._send_heartbeat(rank)

    def _warn(self, rank: int, *texts: str) -> None:
        self.notes += (Note(text, warning=True, node=self.config.names[rank]) for text in texts)

    def _lose(self, rank: int, cause: str) -> None:
        self._schedule.ledger.write_off(rank)
        self._changed = True
        if not self.over:
            text = f"node {self.config.names[rank]} was lost: it {cause}; going on without it"
            self.notes.append(Note(text, warning=True))

    def _review(self, now: float) -> None:
        if not self._changed:
            return
        self._changed, settings = False, self.config.settings
        proposal = self._roster.proposal(self._period, self.plan is None, settings, now)
        self._fire(Trigger.UNSETTLED if proposal is None else Trigger.SETTLED)
        if proposal is None:
            return
        untimed, starting = self.origin is None, self.plan is None
        if untimed:
            origins = (m.origin for m in proposal.values() if m.origin is not None)
            earliest = min(origins, default=None)
            self.origin = self._watch.origin(self._wall_clock()) if settings.lasting else earliest
        if self.plan is None or proposal != self.plan.members:
            self._epoch += 1
            self.plan = Plan(self._epoch, proposal, self._roster.duration(proposal), self.config)
            if len(proposal) == len(self.members) and not any(m.law for m in proposal.values()):
                self.failure = "every sensor is left out, so nothing can be decided"
        if starting and self._schedule.limit > self._schedule.ledger.decided:
            # The heartbeat starts the nodes' clocks, and no window should wait for the first rule.
            self.plan.rule(self.plan.transmitters)
            self._send_heartbeats()
        elif untimed and self.origin is not None:
            self._send_heartbeats()
        for rank, member in self.members.items() if starting and settings.lasting else ():
            if not member.present:
                self._warn(rank, "it has not been heard from; the others start without it")

    def _grant(self, now: float) -> bool:
        plan, schedule = self.plan, self._schedule
        if plan is None:
            return False
        since = self._roster.unsettled_since
        statuses = schedule.statuses(plan)
        if schedule.is_stranded(statuses):
            schedule.strand(now)
        elif (
            not schedule.is_paused(since, now)
            and schedule.has_work(statuses)
            and (self._rest(plan, statuses) or schedule.is_urgent(since, now))
            and (batch := schedule.open(plan, statuses, since is None, now))
        ):
            for rank, account in batch.accounts.items():
                self._send_grant(rank, batch, account)
            return True
        if schedule.waiting.is_waiting_at(schedule.ledger.decided):
            self._fire(Trigger.BLOCKED)
            self.notes += schedule.waiting.mention(self.config, now)
        return False

    def _rest(self, plan: Plan, statuses: dict[int, Status]) -> bool:
        """Ask the right nodes to rest in the next window. Return whether the plan suits it."""
        resting = self._schedule.resting(plan, statuses)
        if resting is None:
            return False
        for rank in statuses:
            if self.members[rank].resting != (rank in resting):
                self.members[rank].resting, self._changed = rank in resting, True
                self._send_heartbeat(rank)
        return resting == plan.resting & statuses.keys()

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

    def _decide(self, now: float) -> bool:
        reports = self._schedule.take(now)
        if reports is None:
            return False
        self._fire(Trigger.DECIDED)
        for decisions in self._judge.decide(reports):
            self.unstored.append(decisions)
            if self._watch.listen(decisions, now):
                self._tick_at = self._heartbeat_at = now
        plan = reports.plan
        absent = {*plan.transmitters, *plan.resting} - set(reports.reporters)
        for rank in sorted(absent & self.members.keys()):
            span = reports.first, reports.stop, plan.window_seconds
            self._warn(rank, *self.members[rank].miss(*span, rank in plan.resting))
        return True

    def _conclude(self) -> None:
        """End the run if that is due, and tell the nodes of anything that should not wait."""
        decided, settings = self._schedule.ledger.decided, self.config.settings
        if self.failure:
            self._fire(Trigger.FAILURE)
        elif self.plan and self._schedule.has_ended:
            self.shortfall = self._schedule.shortfall()
            self._fire(Trigger.GAVE_UP if self.shortfall else Trigger.ALL_DECIDED)
            self.notes += [Note(self.shortfall, warning=True)] if self.shortfall else []
        elif fade_period(decided, settings) != self._period:
            self._period, self._changed = fade_period(decided, settings), True
        elif decided - self._acknowledged < settings.backlog / 4:
            return
        self._send_heartbeats()

    def _send_heartbeats(self) -> None:
        self._acknowledged = self._schedule.ledger.decided
        for rank in self.members:
            self._send_heartbeat(rank)

    def _send_heartbeat(self, rank: int) -> None:
        member = self.members[rank]
        heartbeat = FusionHeartbeat(
            proof=self.liveness.proof_for(rank),
            decided=self._schedule.ledger.decided,
            present=self._present,
            period=self._period,
            resting=member.resting,
            origin=self.origin,
            known=member.announcement.agreement.id if member.announcement else None,
            notices=member.notices,
            running=self.plan is not None,
            finished=self.over,
            recalibrate=self._watch.recalibration(rank),
        )
        self.outbox.append((rank, heartbeat))
