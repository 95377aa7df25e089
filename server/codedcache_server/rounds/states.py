"""A round as a state machine: no I/O, only events and the time.

    waiting ─▶ broadcasting ─▶ repairing ─▶ done        any state ─▶ failed

A *pass* is one run of frames. The first is the whole plan; each later one repairs losses.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from codedcache.protocol.reports import RoundState, UserOutcome
from codedcache.support.ranges import RangeSet

GRACE_SECONDS = 3.0
"""How long the broadcast waits for a placed user to start listening."""
_GRACE_SECONDS_PER_USER = 0.02
"""Hundreds of clients share processors, and one that is late costs repairs that no loss caused."""
GATHER_SECONDS = 1.0
"""How long a repair waits for the next user's needs, which could share its frames."""
MAX_SETBACKS = 20
"""How often a user may start over and still count as making progress. It makes rounds end."""
MAX_RETRIES = 20
"""How often in a row a user may lose a whole repair before the link's time counts against it."""


@dataclass(frozen=True)
class Broadcast:
    """Send the whole plan."""


@dataclass(frozen=True)
class Repair:
    needs: dict[int, RangeSet]


@dataclass(frozen=True)
class Wait:
    until: float


@dataclass
class Receiver:
    active_at: float
    outcome: UserOutcome = "pending"
    detail: str | None = None
    settled_at: float | None = None
    needs: RangeSet = field(default_factory=RangeSet)
    missing: int | None = None
    """How many frames it last said it lacked; None until it listens."""
    work_done: int = 0
    setbacks: int = 0
    retries: int = 0
    """How often in a row it has asked for as many frames as before."""
    owed_a_pass: bool = True
    """It is making progress, so the time that the link takes is not held against it."""
    answer_due: bool = False


class Round:
    def __init__(self, users: Iterable[int], now: float, deadline: float, patience: float) -> None:
        self.state: RoundState = "waiting"
        self.error: str | None = None
        self.passes = 0
        self.receivers = {user: Receiver(now) for user in users}
        self._deadline, self._patience = deadline, patience
        self._waiting_since = now
        self._anyone_listening = False
        self._sending = False
        self._first_need_at: float | None = None
        self._last_answer_at = now

    @property
    def ended(self) -> bool:
        return self.state in ("done", "failed")

    def is_pending(self, user: int) -> bool:
        return user in self.receivers and self.receivers[user].outcome == "pending"

    def _pending(self) -> dict[int, Receiver]:
        return {user: one for user, one in self.receivers.items() if one.outcome == "pending"}

    def begin(self, now: float) -> None:
        """The round's turn has come, and its users are being told."""
        self._waiting_since = now

    def state_needs(self, user: int, frames: RangeSet, now: float) -> int:
        """A user is listening and lacks these frames. Returns the pass that it should await."""
        receiver = self.receivers[user]
        if receiver.missing is None:
            self._waiting_since, self._anyone_listening = now, True
        if frames.size != receiver.missing:
            self.note_activity(user, now, setback=frames.size > (receiver.missing or 0))
            receiver.retries = 0
        else:
            receiver.retries += 1
        receiver.owed_a_pass = receiver.setbacks <= MAX_SETBACKS and receiver.retries <= MAX_RETRIES
        receiver.missing = frames.size
        # Needs stated during a pass go stale as it runs, so the user states them again after it.
        if not self._sending:
            if receiver.answer_due:
                self._last_answer_at = now
            receiver.needs, receiver.answer_due = frames, False
            if frames and self._first_need_at is None:
                self._first_need_at = now
        return self.passes + 1

    def note_progress(self, user: int, work_done: int, now: float) -> None:
        receiver = self.receivers[user]
        if work_done != receiver.work_done:
            self.note_activity(user, now, setback=work_done < receiver.work_done)
            receiver.work_done = work_done

    def note_activity(self, user: int, now: float, *, setback: bool = False) -> None:
        receiver = self.receivers[user]
        receiver.setbacks += setback
        if receiver.setbacks <= MAX_SETBACKS:
            receiver.active_at = now
            if not self._anyone_listening:
                self._waiting_since = max(self._waiting_since, now)

    def settle(self, user: int, outcome: UserOutcome, detail: str | None, now: float) -> None:
        receiver = self.receivers[user]
        receiver.outcome, receiver.detail, receiver.settled_at = outcome, detail, now

    def end_pass(self, now: float) -> None:
        self._sending, self._first_need_at = False, None
        self.passes += 1
        if not self.ended:
            self.state = "repairing"
        for receiver in self.receivers.values():
            if receiver.owed_a_pass:
                receiver.active_at, receiver.owed_a_pass = now, False
            receiver.answer_due = bool(receiver.needs)
            receiver.needs = RangeSet()

    def fail(self, error: str, now: float) -> None:
        if not self.ended:
            self.state, self.error = "failed", error
            for user in self._pending():
                self.settle(user, "failed", error, now)

    def next_step(
        self, now: float, joined: Callable[[int], bool], placed: Callable[[int], bool]
    ) -> Broadcast | Repair | Wait | None:
        """What to do now, or None once the round has ended. After a pass, call `end_pass`."""
        if self.ended:
            return None
        if self.state == "waiting":
            return self._start(now, joined, placed)
        for user, receiver in self._pending().items():
            if now >= receiver.active_at + self._patience:
                detail = f"User {user} made no progress for {self._patience:g} seconds."
                self.settle(user, "timed_out", detail, now)
        pending = self._pending()
        if not pending:
            self.state = "done"
            return None
        until = min(receiver.active_at for receiver in pending.values()) + self._patience
        needs = {user: receiver.needs for user, receiver in pending.items() if receiver.needs}
        if needs and self._first_need_at is not None:
            quiet_from = max(self._first_need_at, self._last_answer_at)
            gathered = min(quiet_from + GATHER_SECONDS, self._first_need_at + self._patience / 2)
            if now >= gathered or not any(one.answer_due for one in pending.values()):
                self._sending = True
                return Repair(needs)
            until = min(until, gathered)
        return Wait(until)

    def _start(
        self, now: float, joined: Callable[[int], bool], placed: Callable[[int], bool]
    ) -> Broadcast | Wait:
        late = [user for user, receiver in self._pending().items() if receiver.missing is None]
        grace = max(GRACE_SECONDS, len(self.receivers) * _GRACE_SECONDS_PER_USER)
        until = self._waiting_since + max(self._deadline, grace)
        if all(map(placed, late)):
            until = self._waiting_since + grace
        elif not any(map(joined, late)):
            until = self._waiting_since + self._deadline
        if late and now < until:
            return Wait(until)
        for user in late:
            if not joined(user):
                self.settle(user, "absent", f"No client has joined as user {user}.", now)
        self.state, self._sending = "broadcasting", True
        return Broadcast()
