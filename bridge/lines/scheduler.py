"""Which job goes next on a line. It is told the time, and never waits."""

from typing import NamedTuple

from bridge.lines.jobs import Job, Role, Turn

# Masters may use this many seconds of the line before polls are let in between.
MASTER_BURST = 0.3
# Each second of polling then earns masters this much: polls keep 40%, safely above a third.
MASTER_TIME_PER_POLL_TIME = 1.5
# How long the line waits for the next request of a poll that masters would otherwise crowd out.
POLL_GRACE = 0.005
# Of a busy line's time. The promise is 10%.
DEAD_SHARE = 0.06
# A reply may still come for this many time-outs after its own.
LATE_TIMEOUTS = 2


class Unanswered(NamedTuple):
    body: bytes
    until: float


class Scheduler:
    def __init__(self, timeout: float) -> None:
        self.jobs: list[Job] = []
        self._timeout = timeout
        self._unanswered: dict[tuple[str, int], Unanswered] = {}
        self._holder: Turn | None = None
        self._master_time = 0.0
        self._free_since = 0.0
        self._polled_last = False
        self._probe_after = 0.0
        self._probe_cost = 0.0

    def inherit(self, earlier: "Scheduler") -> None:
        longer = (1 + LATE_TIMEOUTS) * max(0.0, self._timeout - earlier._timeout)
        for key, (body, until) in earlier._unanswered.items():
            self._unanswered[key] = Unanswered(body, until + longer)

    def release(self, turn: Turn) -> None:
        if self._holder is turn:
            self._holder = None

    def take(self, now: float) -> Job | float:
        """The next job; or, if none may go, when to ask again at the latest."""
        ready, later = [], float("inf")
        for job in self.jobs:
            if (at := self._ready_at(job)) <= now:
                ready.append(job)
            else:
                later = min(later, at)
        polls = [job for job in ready if not job.turn]
        masters = [job for job in ready if job.turn]
        idle = now - self._free_since
        if self._master_time - idle * MASTER_TIME_PER_POLL_TIME > MASTER_BURST:
            if not polls and self._polled_last and idle < POLL_GRACE:
                return self._free_since + POLL_GRACE
            candidates = polls or masters
        elif self._holder and all(job.turn is not self._holder for job in self.jobs):
            # The holder is deciding on its next request.
            return later
        else:
            candidates = masters or polls
        if not candidates:
            return later
        job = min(candidates, key=self._rank)
        if job.role is Role.PROBE:
            # The dead take turns, whoever asks for them.
            job = min((each for each in ready if each.role is Role.PROBE), key=lambda j: j.due)
        self.jobs.remove(job)
        self._repay(idle)
        if job.turn:
            job.turn.started = True
            self._holder = job.turn
        return job

    def _rank(self, job: Job) -> tuple[bool, bool, float]:
        is_routed_read = bool(job.turn and not job.turn.is_write)
        return job.turn is not self._holder, is_routed_read, job.due

    def _ready_at(self, job: Job) -> float:
        at = 0.0
        if (unanswered := self._unanswered.get(job.target.key)) and not self._repeats(
            job, unanswered
        ):
            at = unanswered.until
        if job.role is Role.PROBE:
            # A line that has been idle for so long is not busy, and has time for the dead.
            at = max(at, min(self._probe_after, self._free_since + 2 * self._probe_cost))
        return at

    def _repeats(self, job: Job, unanswered: Unanswered) -> bool:
        """A late reply is a true answer to a retry, which may therefore go at once."""
        if not job.is_retry or [request.body for request in job.requests] != [unanswered.body]:
            return False
        # But each retry prolongs the wait of a write to that device.
        return bool(job.turn) or not any(
            other.turn and other.target.key == job.target.key for other in self.jobs
        )

    def _repay(self, seconds: float) -> None:
        self._master_time = max(0.0, self._master_time - seconds * MASTER_TIME_PER_POLL_TIME)

    def finish(self, job: Job, began: float, ended: float, missed: bytes | None) -> None:
        """Account for a job. `missed` is the request that got no valid reply, if one did."""
        duration = ended - began
        self._free_since, self._polled_last = ended, not job.turn
        if job.turn:
            self._master_time = min(self._master_time, 2 * MASTER_BURST) + duration
        else:
            self._repay(duration)
        if missed is not None and job.role is not Role.POLL:
            self._probe_after, self._probe_cost = began + duration / DEAD_SHARE, duration
        if job.target.protocol.has_signature:
            return
        key, late = job.target.key, LATE_TIMEOUTS * self._timeout
        if missed is not None:
            self._unanswered[key] = Unanswered(missed, ended + late)
        elif (earlier := self._unanswered.pop(key, None)) and began < earlier.until:
            # That reply may have been the late one, with the retry's own still to come.
            self._unanswered[key] = Unanswered(earlier.body, ended + self._timeout + late)
