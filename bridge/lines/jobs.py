"""What a line is asked to do, and what came of it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from bridge.config.schema import LineKeys
from bridge.maps.fields import Fields
from bridge.maps.profile import Request
from bridge.protocols.base import Protocol, Refusal, Reply


@dataclass(frozen=True)
class Target:
    """Whom a request goes to."""

    name: str
    protocol: Protocol
    address: int
    # Characters of silence that it needs, if more than its protocol's.
    silence: int = 0

    @property
    def key(self) -> tuple[str, int]:
        return self.protocol.family, self.address

    def silence_on(self, line: LineKeys) -> float:
        own = self.silence * line.character_time
        return max(own, self.protocol.silence(line.baud, line.character_time)) + line.gap


class Miss(Enum):
    SILENT = "no answer"
    GARBLED = "garbled"


@dataclass(slots=True)
class Answer:
    """The outcome of one exchange: fields, a refusal or a miss."""

    request: Request
    # The values are no older than this.
    asked_at: float
    sent: bytes = b""
    received: bytes = b""
    # What was heard since the last exchange; and whether an echo was cut from `received`.
    overheard: bytes = b""
    echoed: bool = False
    reply: Reply | None = None
    fields: Fields = field(default_factory=dict)
    miss: Miss | None = None
    # Why it is a miss.
    detail: str = ""
    response_time: float = 0.0

    @property
    def refusal(self) -> Refusal | None:
        return self.reply.refusal if self.reply else None

    @property
    def is_success(self) -> bool:
        return not self.miss and not self.refusal


@dataclass(eq=False)
class Turn:
    """A master's claim on the line, for all the exchanges of one write or routed request."""

    deadline: float
    is_wanted: Callable[[], bool] = lambda: True
    is_write: bool = True
    started: bool = False


class Role(Enum):
    POLL = auto()
    # The first request of a poll, to a device that is not answering.
    PROBE = auto()
    # A later request of such a poll.
    AFTER_PROBE = auto()


@dataclass(eq=False, slots=True)
class Job:
    """Requests that go out with nothing between them, until one fails."""

    target: Target
    requests: tuple[Request, ...]
    # Of the jobs that may go, the one due first does.
    due: float
    role: Role = Role.POLL
    turn: Turn | None = None
    is_retry: bool = False
    # For a write, what it is in words.
    purpose: str = ""
    result: "asyncio.Future[list[Answer]]" = field(init=False)
