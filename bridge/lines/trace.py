"""An exchange in hex, with its meaning beside it."""

from collections.abc import Iterator
from typing import NamedTuple

from bridge.encoding import show
from bridge.lines.jobs import Answer, Job
from bridge.maps.expressions import NoValueError


class Frame(NamedTuple):
    # ">>" was sent, "<<" is the reply, and "--" is anything else.
    way: str
    data: bytes
    meaning: str

    def __str__(self) -> str:
        return "  ".join(filter(None, (self.way, self.data.hex(" ").upper(), self.meaning)))


def frames_of(job: Job, answer: Answer) -> Iterator[Frame]:
    protocol, request, reply = job.target.protocol, answer.request, answer.reply
    if answer.overheard:
        yield Frame("--", answer.overheard, "skipped: it came between two exchanges")
    if answer.sent:
        purpose = job.purpose or (f"read {request}" if request.reply.fields else "")
        parts = (
            protocol.describe(request.body),
            purpose if request is job.requests[-1] else "unlock",
        )
        yield Frame(">>", answer.sent, ": ".join(filter(None, parts)) + " (retry)" * job.is_retry)
    if answer.echoed:
        yield Frame("--", answer.sent, "skipped: the adapter's echo")
    before, _, after = (
        answer.received.partition(reply.frame) if reply else (answer.received, b"", b"")
    )
    if before:
        yield Frame("--", before, f"skipped: {_why_skipped(job, answer, before)}")
    if reply:
        yield Frame("<<", reply.frame, _meaning(answer))
    if after and not (protocol.is_text and after == b"\n"):
        yield Frame("--", after, f"skipped: {_why_skipped(job, answer, after)}")
    if answer.miss:
        yield Frame("--", b"", answer.detail)


def _why_skipped(job: Job, answer: Answer, stray: bytes) -> str:
    if not stray.strip(b"\0\xff"):
        return "noise"
    cause = job.target.protocol.why_no_reply(stray, answer.sent)
    return cause or "not a valid reply to this request"


def _meaning(answer: Answer) -> str:
    if answer.refusal:
        return answer.refusal.reason
    values = (
        f"{name} = {value if isinstance(value, NoValueError) else show(value)}"
        for name, value in answer.fields.items()
        # With a space, it is a whole register that was read to change some of its bits.
        if " " not in name
    )
    return f"{', '.join(values) or 'done'} ({answer.response_time * 1000:.0f} ms)"
