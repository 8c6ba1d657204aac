"""What has been heard since one request was sent, and the replies in it. No I/O."""

from bridge.lines.echo import Echo
from bridge.lines.jobs import Target
from bridge.maps.fields import Fields
from bridge.maps.profile import Request
from bridge.protocols.base import Reply

# Room for the longest reply, after an echo and another device's frame.
MAX_HEARD = 1024


class Listening:
    def __init__(
        self, target: Target, request: Request, sent: bytes, preceding: bytes, echo: Echo
    ) -> None:
        self.target, self.request, self.sent = target, request, sent
        self.heard = b""
        self.echoed = False
        # Why the last well-formed reply could not be used.
        self.flaw = ""
        self._preceding, self._echo = preceding, echo

    def add(self, data: bytes) -> None:
        self.heard += data
        if not self.echoed and (at := self.heard.find(self.sent)) >= 0:
            is_certain = not self.reply_may_copy_request()
            if is_certain:
                self._echo.saw_echo()
            if is_certain or self._echo.is_possible:
                self.echoed = True
                self.forget(at + len(self.sent))
        self.forget(len(self.heard) - MAX_HEARD)

    def forget(self, count: int) -> None:
        if count > 0:
            self._preceding, self.heard = self.heard[count - 1 : count], self.heard[count:]

    def reply_may_copy_request(self) -> bool:
        replies = self.target.protocol.replies(self.sent, self.sent, self.request.reply.size)
        return any(reply.frame == self.sent for reply in replies)

    def replies(self) -> list[tuple[Reply, Fields]]:
        """Every valid reply so far."""
        found: list[tuple[Reply, Fields]] = []
        layout = self.request.reply
        echo_is_due = self._echo.is_possible and not self.echoed
        for reply in self.target.protocol.replies(
            self.heard, self.sent, layout.size, self._preceding
        ):
            if echo_is_due and reply.frame in self.sent:
                # The first bytes of an echo can happen to make a valid frame.
                continue
            try:
                found.append((reply, {} if reply.refusal else layout.parse(reply.data)))
            except ValueError as error:
                self.flaw = str(error)
        return found

    def learn_about_echo(self, reply: Reply | None, is_test: bool) -> None:
        if self.echoed:
            return
        if reply or is_test:
            stray = self.heard.replace(reply.frame, b"", 1) if reply else self.heard
            self._echo.saw_none(self.sent, stray, is_proof=bool(reply))
        else:
            self._echo.saw_no_reply()
