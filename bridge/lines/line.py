"""A line: jobs come from the event loop, and one thread of its own puts them on the wire."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from bridge.config.schema import LineKeys
from bridge.failures import Code, RequestError
from bridge.lines.jobs import Answer, Job, Turn
from bridge.lines.port import Port, PortError
from bridge.lines.priority import wake_promptly
from bridge.lines.scheduler import Scheduler
from bridge.lines.wire import LONGEST_FRAME, Wire
from bridge.logs import Throttle

log = logging.getLogger(__name__)

# Writes and routed requests that may wait for one line.
MAX_TURNS = 64
REOPEN_INTERVAL = 1.0
# An idle line looks at its port this often, to notice when it is unplugged.
IDLE_CHECK = 0.25
# A converter that has rebooted says nothing, just as dead devices do. Connecting again tells.
RECONNECT_AFTER_SILENCE = 5.0
RECONNECT_AFTER_MISSES = 3
# Beyond its longest job. Connecting to a converter can take several seconds.
STUCK_AFTER = 30.0


class Line:
    def __init__(self, name: str, settings: LineKeys) -> None:
        self.name, self.settings = name, settings
        # Why the port is not open. None while it is, and until the first try.
        self.down: str | None = None
        self.on_change: list[Callable[[], None]] = []
        self.on_exchange: list[Callable[[Job, Answer], None]] = []
        self.busy_time = 0.0
        # When its thread last showed that it is not stuck.
        self.alive_at = time.monotonic()
        self._loop = asyncio.get_running_loop()
        self._up = asyncio.Event()
        self._log = Throttle(log)
        self._turns = 0
        self._takes_turns = True
        self._stopping = False
        # Guards the scheduler, which is all that the loop and the thread share.
        self._changed = threading.Condition()
        self._scheduler = Scheduler(settings.timeout)
        self._thread = threading.Thread(target=self._work, name=f"line {name}", daemon=True)

    def take_over(self, earlier: "Line") -> None:
        """Replies to what the port was asked before it was reopened may still come."""
        self._scheduler.inherit(earlier._scheduler)

    def start(self) -> None:
        if not self._thread.ident:
            self._thread.start()

    def is_stuck(self, now: float) -> bool:
        keys = self.settings
        longest_job = 10 * (keys.timeout + keys.gap + LONGEST_FRAME * keys.character_time)
        return not self._stopping and now - self.alive_at > STUCK_AFTER + longest_job

    async def stop(self) -> None:
        """Let the exchange in flight finish, and close the port."""
        with self._changed:
            self._stopping = True
            self._changed.notify()
        if self._thread.is_alive():
            await asyncio.to_thread(self._thread.join)
        self._fail_waiting(Code.LINE_DOWN, lambda _: "the line is closing")

    def refuse_turns(self) -> None:
        """Drop the masters' requests that have not begun, and all later ones."""
        self._takes_turns = False
        self._drop_late()

    async def until_up(self) -> None:
        await self._up.wait()

    def flush_log(self) -> None:
        self._log.flush()

    @contextmanager
    def turn(self, turn: Turn) -> Iterator[None]:
        """Queue a master's request. Once it has started, it keeps the line between its jobs."""
        if self._turns >= MAX_TURNS:
            raise RequestError(Code.BUSY, f"{MAX_TURNS} requests wait for line '{self.name}'")
        self._turns += 1
        # The thread may be in a long exchange at the deadline. Timers can be a millisecond early.
        timer = self._loop.call_later(turn.deadline - time.monotonic() + 0.002, self._drop_late)
        try:
            yield
        finally:
            timer.cancel()
            self._turns -= 1
            self.release(turn)

    def release(self, turn: Turn) -> None:
        with self._changed:
            self._scheduler.release(turn)
            self._changed.notify()

    async def run(self, job: Job) -> list[Answer]:
        """An answer for each request that was sent. RequestError if the job was dropped."""
        if self.down or self._stopping:
            raise RequestError(Code.LINE_DOWN, self._down_reason())
        if reason := self._why_dropped(job):
            raise RequestError(Code.BUSY, reason)
        job.result = self._loop.create_future()
        with self._changed:
            self._scheduler.jobs.append(job)
            self._changed.notify()
        try:
            return await job.result
        except asyncio.CancelledError:
            with self._changed:
                if job in self._scheduler.jobs:
                    self._scheduler.jobs.remove(job)
            raise

    def _down_reason(self) -> str:
        return f"line '{self.name}' is down: {self.down or 'it is closing'}"

    def _drop_late(self) -> None:
        self._fail_waiting(Code.BUSY, self._why_dropped)

    def _why_dropped(self, job: Job) -> str | None:
        if not job.turn or job.turn.started:
            return None
        if not self._takes_turns:
            return "the bridge is stopping"
        if not job.turn.is_wanted():
            return "the master's connection closed before the line was free"
        return "the line was not free in time" if time.monotonic() >= job.turn.deadline else None

    def _fail_waiting(self, code: Code, reason_for: Callable[[Job], str | None]) -> None:
        with self._changed:
            for job in list(self._scheduler.jobs):
                if reason := reason_for(job):
                    self._scheduler.jobs.remove(job)
                    self._loop.call_soon_threadsafe(_fail, job, RequestError(code, reason))

    def _set_down(self, reason: str | None) -> None:
        was_down, self.down = self.down, reason
        if reason:
            self._up.clear()
            self._fail_waiting(Code.LINE_DOWN, lambda _: self._down_reason())
            if not was_down:
                self._log.log(logging.ERROR, f"{self._down_reason()} (it is tried every second)")
        else:
            self._up.set()
            if was_down:
                self._log.log(
                    logging.INFO, f"line '{self.name}' is up: {self.settings.port} is open"
                )
        if bool(was_down) != bool(reason):
            for callback in self.on_change:
                callback()

    def _deliver(self, job: Job, answers: list[Answer], duration: float) -> None:
        self.busy_time += duration
        if not job.result.done():
            job.result.set_result(answers)
        for callback in self.on_exchange:
            for answer in answers:
                callback(job, answer)

    # Everything below runs in the line's thread.

    def _work(self) -> None:
        wake_promptly()
        while not self._stopping:
            self.alive_at = time.monotonic()
            try:
                with closing(Port(self.settings)) as port:
                    self._serve(port)
            except Exception as error:
                if not isinstance(error, PortError):
                    log.exception("line '%s' met an error in the bridge itself", self.name)
                self._loop.call_soon_threadsafe(self._set_down, str(error) or repr(error))
                with self._changed:
                    self._changed.wait_for(lambda: self._stopping, REOPEN_INTERVAL)

    def _serve(self, port: Port) -> None:
        """Returns when the port is to be opened again."""
        wire = Wire(port, self.settings)
        # A converter that is busy with another client accepts the connection, and then closes it.
        wire.listen(0.1 if self.settings.is_network else 0)
        self._loop.call_soon_threadsafe(self._set_down, None)
        misses = 0
        while not self._stopping:
            self.alive_at = time.monotonic()
            if not (job := self._next_job()):
                wire.listen()
                continue
            misses = misses + 1 if self._do(wire, job)[-1].miss else 0
            # A write that has failed must not be delivered later.
            if misses and job.turn and job.turn.is_write and port.has_unsent():
                return
            if (
                self.settings.is_network
                and misses >= RECONNECT_AFTER_MISSES
                and time.monotonic() - wire.last_heard_at > RECONNECT_AFTER_SILENCE
            ):
                return

    def _next_job(self) -> Job | None:
        give_up_at = time.monotonic() + IDLE_CHECK
        with self._changed:
            while not self._stopping and (now := time.monotonic()) < give_up_at:
                if self._turns:
                    self._drop_late()
                job = self._scheduler.take(now)
                if isinstance(job, Job):
                    return job
                self._changed.wait(min(job, give_up_at) - now)
        return None

    def _do(self, wire: Wire, job: Job) -> list[Answer]:
        began = time.monotonic()
        try:
            answers = wire.exchange_all(job.target, job.requests, is_retry=job.is_retry)
        except Exception as error:
            # The line is marked first, so that whoever waits for this job finds it down.
            self._loop.call_soon_threadsafe(self._set_down, str(error) or repr(error))
            failure = RequestError(Code.LINE_DOWN, f"line '{self.name}' is down: {error}")
            self._loop.call_soon_threadsafe(_fail, job, failure)
            raise
        ended, last = time.monotonic(), answers[-1]
        with self._changed:
            self._scheduler.finish(job, began, ended, last.request.body if last.miss else None)
        self._loop.call_soon_threadsafe(self._deliver, job, answers, ended - began)
        return answers


def _fail(job: Job, error: RequestError) -> None:
    if not job.result.done():
        job.result.set_exception(error)
