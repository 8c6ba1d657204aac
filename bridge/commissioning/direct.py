"""Talking to devices directly, with no polling around it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from bridge.config.schema import LineKeys
from bridge.devices.readings import Readings
from bridge.encoding import Value
from bridge.lines.jobs import Answer, Target
from bridge.lines.port import Port
from bridge.lines.scheduler import LATE_TIMEOUTS
from bridge.lines.wire import Wire
from bridge.maps.expressions import FaultyError, NoValueError
from bridge.maps.profile import Profile, Request


class DirectLine:
    """An open port that can change its speed. Any method may raise PortError."""

    def __init__(self, keys: LineKeys) -> None:
        self._open(keys)

    def _open(self, keys: LineKeys) -> None:
        self.keys, self._port = keys, Port(keys)
        self._wire = Wire(self._port, keys)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._port.close()

    def tune(self, **settings: object) -> None:
        if (keys := self.keys.model_copy(update=settings)) != self.keys:
            self._port.close()
            self._open(keys)

    def glance(self, target: Target, request: Request, timeout: float) -> Answer:
        """One try with a short time-out, to see whether anybody is there."""
        self._wire.line = self.keys.model_copy(update={"timeout": timeout})
        try:
            return self._wire.exchange(target, request)
        finally:
            self._wire.line = self.keys

    def ask(self, target: Target, requests: Sequence[Request], retries: int = 0) -> list[Answer]:
        """The answers of the last try, which ends at the first request that fails."""
        for attempt in range(1 + retries):
            answers = self._wire.exchange_all(target, requests, is_retry=attempt > 0)
            if not answers[-1].miss:
                break
            if not target.protocol.has_signature:
                time.sleep(LATE_TIMEOUTS * self.keys.timeout)
        return answers


@dataclass
class Contact:
    """A device seen through one profile. A name is read when it is first looked up."""

    line: DirectLine
    profile: Profile
    address: int
    # Several profiles may share them, so that a request that they have in common is made once.
    answers: dict[bytes, Answer] = field(default_factory=dict)
    # The least silence to keep, while the model is not known.
    silence: int = 0

    @property
    def target(self) -> Target:
        silence = max(self.silence, self.profile.silence)
        return Target("", self.profile.protocol, self.address, silence)

    def lookup(self, name: str) -> Value:
        return Readings(self.profile, self._read).lookup(name)

    def fits(self) -> bool:
        """Whether it is the map's model; without `identify`, whether it answers the map's poll."""
        if not (identify := self.profile.section.identify):
            return bool(self._answer(self.profile.polls[0].request).reply)
        try:
            return bool(identify(self.lookup))
        except NoValueError:
            return False

    def _read(self, name: str, readings: Readings) -> None:
        [read] = self.profile.reads_of(frozenset((name,)))
        answer = self._answer(read.request)
        if not answer.reply:
            readings.withdraw(read, FaultyError(f"the read of {read} failed: {answer.detail}"))
            return
        try:
            answer.fields = {} if answer.refusal else read.request.reply.parse(answer.reply.data)
            readings.take(read, answer)
        except ValueError as error:
            readings.withdraw(read, FaultyError(str(error)))

    def _answer(self, request: Request) -> Answer:
        if request.body not in self.answers:
            [answer] = self.line.ask(self.target, [request], self.line.keys.retries)
            self.answers[request.body] = answer
        return self.answers[request.body]
