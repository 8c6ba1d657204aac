"""Requests that pass unchanged to slaves that have no map."""

import logging
from collections import Counter

from bridge.config.site import Route
from bridge.devices import writer
from bridge.devices.changes import Master
from bridge.devices.device import MISSES_TO_NO_ANSWER
from bridge.failures import Code, RequestError
from bridge.lines.jobs import Answer, Job, Role, Target, Turn
from bridge.lines.line import Line
from bridge.logs import Throttle
from bridge.maps.profile import Request
from bridge.maps.replies import ANY_SIZE, Layout, Piece, exactly
from bridge.protocols import PROTOCOLS
from bridge.protocols.base import MAX_DATA
from bridge.protocols.modbus import EXCEPTION_FLAG

log = logging.getLogger(__name__)

# How long a routed read may wait for the line.
READ_DEADLINE = 5.0

_READS = frozenset((1, 2, 3, 4, 7, 11, 12, 17, 20, 24))
# Of function 08: the echo, the diagnostic register and the counters.
_READING_DIAGNOSTICS = frozenset(sub.to_bytes(2) for sub in (0, 2, *range(0x0B, 0x13)))
# Functions whose reply has a fixed length; and those whose reply starts with a byte count,
# with the bits that it holds for each item asked for.
_FIXED_REPLIES = {5: 4, 6: 4, 7: 1, 11: 4, 15: 4, 16: 4, 22: 6}
_COUNTED_REPLIES = {1: 1, 2: 1, 3: 16, 4: 16, 12: 0, 17: 0, 20: 0, 21: 0, 23: 16}


def only_reads(pdu: bytes) -> bool:
    is_diagnostic = pdu[0] == 8 and pdu[1:3] in _READING_DIAGNOSTICS
    return pdu[0] in _READS or is_diagnostic or pdu[:2] == b"\x2b\x0e"


class Router:
    def __init__(self, write_deadline: float) -> None:
        self.log = Throttle(log)
        self.write_deadline = write_deadline
        self._misses: Counter[Route] = Counter()

    async def forward(
        self, master: Master, route: Route, line: Line, pdu: bytes, asked_at: float
    ) -> bytes:
        name = f"slave {route.address} on line '{route.line}'"
        target = Target(name, PROTOCOLS["modbus"], route.address)
        if only_reads(pdu):
            return await self._pass(master, route, line, target, pdu, asked_at)
        what = f"write by {master.address}: {pdu.hex(' ')} to {name}"
        try:
            reply = await self._pass(master, route, line, target, pdu, asked_at)
        except RequestError as error:
            writer.log.warning("%s: failed with %02X: %s", what, error.code, error)
            raise
        level = logging.WARNING if reply[0] & EXCEPTION_FLAG else logging.INFO
        writer.log.log(level, "%s: it answers %s", what, reply.hex(" "))
        return reply

    async def _pass(
        self, master: Master, route: Route, line: Line, target: Target, pdu: bytes, asked_at: float
    ) -> bytes:
        # A dead slave is asked like a dead device: once, and only when the line has time for it.
        is_dead, is_write = self._misses[route] >= MISSES_TO_NO_ANSWER, not only_reads(pdu)
        is_patient = not is_dead and not is_write
        deadline = asked_at + (READ_DEADLINE if is_patient else self.write_deadline)
        turn = Turn(deadline, lambda: master.is_connected, is_write)
        role = Role.PROBE if is_dead else Role.POLL
        with line.turn(turn):
            for attempt in range(1 + line.settings.retries * is_patient):
                job = Job(target, _request(pdu), asked_at, role, turn, is_retry=attempt > 0)
                try:
                    answer = await self._ask(route, line, job)
                except RequestError as error:
                    if is_dead and error.code is Code.BUSY:
                        raise RequestError(Code.NO_ANSWER, "it has stopped answering") from None
                    raise
                if answer.reply:
                    return answer.reply.frame[1:-2]
        raise RequestError(Code.NO_ANSWER, answer.detail)

    async def _ask(self, route: Route, line: Line, job: Job) -> Answer:
        [answer] = await line.run(job)
        misses = self._misses.pop(route, 0)
        if answer.miss:
            self._misses[route] = misses + 1
            if misses + 1 == MISSES_TO_NO_ANSWER:
                self.log.log(logging.WARNING, f"{job.target.name}: no answer: {answer.detail}")
        elif misses >= MISSES_TO_NO_ANSWER:
            self.log.log(logging.INFO, f"{job.target.name} answers again")
        return answer


def _request(pdu: bytes) -> tuple[Request]:
    pieces = [Piece(exactly(_FIXED_REPLIES[pdu[0]]) if pdu[0] in _FIXED_REPLIES else ANY_SIZE)]
    if pdu[0] in _COUNTED_REPLIES:
        # Too short a reply is a fault. Some meters have registers of 32 bits, so longer is not.
        least = (int.from_bytes(pdu[3:5]) * _COUNTED_REPLIES[pdu[0]] + 7) // 8
        sizes = range(min(least, MAX_DATA - 1), MAX_DATA)
        pieces = [Piece(exactly(1), counts_the_rest=True), Piece(sizes)]
    return (Request(pdu, Layout(pieces)),)
