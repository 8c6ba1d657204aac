"""One exchange on an open port: silence, request, reply, time-out. It blocks its thread."""

import random
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from bridge.config.schema import LineKeys
from bridge.lines.echo import Echo
from bridge.lines.jobs import Answer, Miss, Target
from bridge.lines.listening import MAX_HEARD, Listening
from bridge.lines.port import Port
from bridge.lines.scheduler import LATE_TIMEOUTS
from bridge.maps.fields import Fields
from bridge.maps.profile import Request
from bridge.maps.replies import Layout, Piece, exactly
from bridge.protocols.base import MAX_DATA, Reply

# Listened to after opening, so as not to start in the middle of someone's frame.
SETTLE_TIME = 0.02
# Longer than the 16 ms by which USB adapters hold back the rest of a frame.
PIECE_TIME = 0.03
# A thread wakes late, so the end of a silence is spent awake, and building the request.
WAKE_EARLY = 0.00025
# After so many bytes, more of them no longer put off the time-out.
LONGEST_FRAME = MAX_DATA + 9

# Any Modbus slave answers this, if only with an exception; and none does as a broadcast.
MODBUS_PROBE = Request(bytes.fromhex("03 0000 0001"), Layout([Piece(exactly(3))]))

Found = list[tuple[Reply, Fields]]
NEVER_SILENT = "the line is never silent; is there a second master, or a broken wire?"
LIKE_STREAM = "its reply cannot be told from its stream; turn the stream off"
TWINS = "two replies came to one request; two devices probably share this address"


class Wire:
    def __init__(
        self, port: Port, line: LineKeys, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.last_heard_at = clock()
        self._port, self.line, self._clock = port, line, clock
        self._echo = Echo(line.echo)
        # Replies to an earlier run may still be on their way.
        self._signature = random.randrange(256)
        self._quiet_since = clock() + SETTLE_TIME
        self._last_byte = self._overheard = b""
        # The last exchange goes on listening, for a stream or a second reply.
        self._previous: Listening | None = None
        self._previous_asked_at = 0.0
        self._previous_was_answered = False
        # How long to listen on after a device's reply, in case it has a twin.
        self._linger: dict[tuple[str, int], float] = {}
        # When each device was asked what it has not answered, and may yet.
        self._unanswered: dict[tuple[str, int], list[float]] = {}

    def listen(self, timeout: float = 0.0) -> bool:
        """Take in what comes between exchanges. A port that has failed raises PortError."""
        data = self._read(timeout)
        self._overheard = (self._overheard + data)[-LONGEST_FRAME:]
        if data and self._previous:
            self._overhear(self._previous, data)
        return bool(data)

    def _overhear(self, previous: Listening, data: bytes) -> None:
        previous.add(data)
        if self._previous_was_answered and self._are_twins(previous.replies()):
            self._linger[previous.target.key] = self.line.timeout

    @staticmethod
    def _are_twins(second_replies: Found) -> bool:
        return any(not reply.like_stream for reply, _ in second_replies)

    def exchange_all(
        self, target: Target, requests: Iterable[Request], *, is_retry: bool
    ) -> list[Answer]:
        """One after another, up to the first that fails."""
        answers = []
        for request in requests:
            answers.append(self.exchange(target, request, is_retry=is_retry))
            if not answers[-1].is_success:
                break
        return answers

    def exchange(self, target: Target, request: Request, *, is_retry: bool = False) -> Answer:
        if self._echo.is_unknown:
            self._test_echo(target, request)
        if not self._await_silence(target):
            return Answer(request, self._clock(), miss=Miss.GARBLED, detail=NEVER_SILENT)
        streamed = self._streamed(target, request)
        answer, found = self._ask(target, request, is_retry)
        if not found:
            return streamed or answer
        if found[0][0].like_stream and not request.takes_stream:
            return self._tell_from_stream(target, answer)
        return answer

    def _test_echo(self, target: Target, request: Request) -> None:
        """Before a request whose reply may be its copy, send one that no slave answers."""
        sent = target.protocol.frame(target.address, request.body)
        listening = Listening(target, request, sent, b"", self._echo)
        is_modbus = target.protocol.name == "modbus"
        if is_modbus and listening.reply_may_copy_request() and self._await_silence(target):
            self._ask(replace(target, address=0), MODBUS_PROBE, is_retry=False)

    def _read(self, timeout: float) -> bytes:
        if data := self._port.read(timeout):
            self.last_heard_at = self._clock()
            self._quiet_since = max(self._quiet_since, self.last_heard_at)
            self._last_byte = data[-1:]
        return data

    def _await_silence(self, target: Target) -> bool:
        silence = target.silence_on(self.line)
        longest_frame = LONGEST_FRAME * self.line.character_time
        give_up_at = self._clock() + silence + self.line.timeout + longest_frame
        while self.listen(self._quiet_since + silence - WAKE_EARLY - self._clock()):
            if self._clock() > give_up_at:
                return False
        return True

    def _streamed(self, target: Target, request: Request) -> Answer | None:
        """The newest stream frame since this request was last made, for want of a reply."""
        previous = self._previous
        if not request.takes_stream or not previous or previous.request.body != request.body:
            return None
        for reply, fields in reversed(previous.replies()):
            if reply.like_stream:
                return Answer(request, self._previous_asked_at, reply=reply, fields=fields)
        return None

    def _ask(self, target: Target, request: Request, is_retry: bool) -> tuple[Answer, Found]:
        self._signature = (self._signature + 1) % 256
        sent = target.protocol.frame(target.address, request.body, self._signature)
        listening = Listening(target, request, sent, self._last_byte, self._echo)
        answer = Answer(request, self._clock(), sent, overheard=self._overheard)
        self._overheard = b""
        silent_at = self._quiet_since + target.silence_on(self.line)
        while self._clock() < silent_at:
            pass
        self._port.write(sent)
        self._quiet_since = sent_at = self._clock() + len(sent) * self.line.character_time
        found = self._await_reply(listening, sent_at)
        if found:
            self._quiet_since = self.last_heard_at
            answer.response_time = max(0.0, self.last_heard_at - sent_at)
            found = self._listen_on(listening, found, is_retry)
        answer.received, answer.echoed = listening.heard, listening.echoed
        if not found:
            answer.miss, answer.detail = _describe_miss(listening)
        elif not is_retry and self._are_twins(found[1:]):
            answer.miss, answer.detail = Miss.GARBLED, TWINS
            self._linger[target.key] = self.line.timeout
        else:
            answer.reply, answer.fields = found[0]
            self._linger[target.key] = 0.0
        listening.learn_about_echo(
            answer.reply, is_test=request is MODBUS_PROBE and not target.address
        )
        if answer.reply:
            frame = answer.reply.frame
            listening.forget(listening.heard.find(frame) + len(frame))
        self._date(target, answer)
        self._previous, self._previous_asked_at = listening, answer.asked_at
        self._previous_was_answered = bool(answer.reply) and not is_retry
        return answer, found if answer.reply else []

    def _date(self, target: Target, answer: Answer) -> None:
        """Without a signature, a reply may be the late one to an earlier try, and as old."""
        if target.protocol.has_signature:
            return
        since = answer.asked_at - (1 + LATE_TIMEOUTS) * self.line.timeout
        tries = [at for at in self._unanswered.pop(target.key, ()) if at > since]
        if answer.miss:
            self._unanswered[target.key] = [*tries, answer.asked_at]
        answer.asked_at = min([answer.asked_at, *tries])

    def _await_reply(self, listening: Listening, sent_at: float) -> Found:
        protocol = listening.target.protocol
        expected = (listening.request.reply.size.fixed or 0) + protocol.reply_overhead
        # A reply to the last request can be told from this one's unless they look alike.
        previous = self._previous
        if previous and previous.target.key == listening.target.key and not protocol.has_signature:
            previous = None
        while True:
            # The time-out is for the device; the reply's own time on the wire comes on top.
            characters = max(expected, min(len(listening.heard) + 1, LONGEST_FRAME))
            remaining = (
                sent_at + self.line.timeout + characters * self.line.character_time
            ) - self._clock()
            if data := self._read(remaining):
                listening.add(data)
                found = listening.replies()
                if previous and not (found and found[0][0].frame == listening.heard):
                    self._overhear(previous, data.replace(listening.sent, b""))
                if found:
                    return found
            if not data or remaining <= 0:
                return []

    def _listen_on(self, listening: Listening, found: Found, is_retry: bool) -> Found:
        """Wait for the rest of a reply whose length is unknown, and for a twin's reply."""
        target = listening.target
        if target.protocol.needs_reply_size and not listening.request.reply.size.is_known:
            pause = max(PIECE_TIME, target.silence_on(self.line))
            while len(listening.heard) < MAX_HEARD and (data := self._read(pause)):
                listening.add(data)
            found = listening.replies()[:1]
        # A device is suspected of having a twin when it is first heard.
        elif not is_retry and (linger := self._linger.get(target.key, PIECE_TIME)):
            self._collect(listening, linger + len(found[0][0].frame) * self.line.character_time)
            found = listening.replies()
        return found

    def _collect(self, listening: Listening, seconds: float) -> None:
        until = self._clock() + seconds
        while (remaining := until - self._clock()) > 0:
            listening.add(self._read(remaining))

    def _tell_from_stream(self, target: Target, first: Answer) -> Answer:
        """A reply that looks like the stream counts only if the device is not streaming.

        It is asked again at once. Had either frame been the stream's, then the stream's next
        frame or the true reply would follow within their distance plus one time-out.
        """
        assert self._previous
        if not first.request.may_repeat:
            return replace(first, reply=None, fields={}, miss=Miss.GARBLED, detail=LIKE_STREAM)
        if not self._await_silence(target):
            return Answer(first.request, self._clock(), miss=Miss.GARBLED, detail=NEVER_SILENT)
        extra = self._previous.replies()
        second, found = self._ask(target, first.request, is_retry=True)
        if found:
            self._collect(self._previous, self._clock() - first.asked_at + self.line.timeout)
            extra += self._previous.replies()
            if plain := [each for each in (*found, *extra) if not each[0].like_stream]:
                (second.reply, second.fields), second.asked_at = plain[-1], first.asked_at
            elif extra:
                second.reply, second.fields, second.miss = None, {}, Miss.GARBLED
                second.detail = LIKE_STREAM
        return second


def _describe_miss(listening: Listening) -> tuple[Miss, str]:
    if listening.flaw:
        return Miss.GARBLED, f"its reply is wrong: {listening.flaw}; is this the right map?"
    if not listening.heard.strip(b"\0\xff"):
        return Miss.SILENT, "no reply; check its power, wiring, address, protocol and speed"
    return Miss.GARBLED, (
        f"garbled reply {listening.heard[:16].hex(' ')}; two devices may share this address, "
        "or the speed, format or termination is wrong"
    )
