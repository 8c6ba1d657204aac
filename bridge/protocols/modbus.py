"""Modbus RTU, as a master. A reply ends by its length and CRC, never by silence."""

from collections.abc import Iterator

from pymodbus.framer import FramerRTU

from bridge.failures import Code
from bridge.protocols.base import MAX_DATA, Protocol, Refusal, Reply, ReplySize, positions

EXCEPTION_FLAG = 0x80

_REFUSALS = {
    1: Refusal("exception 01, unknown function", unsupported=True),
    2: Refusal("exception 02, unknown address", unsupported=True),
    3: Refusal("exception 03, invalid value", Code.BAD_VALUE),
    4: Refusal("exception 04, device failure"),
    6: Refusal("exception 06, busy", Code.BUSY),
}


def reference_hint(address: int) -> str | None:
    """For an address that looks like the number by which manuals count a register, from 1."""
    table, number = divmod(address, 10000)
    if table not in (3, 4) or not number:
        return None
    return (
        f"{address} is taken as the address on the wire, counted from 0; "
        f"if you mean the {table}xxxx number, write {number - 1}"
    )


def crc(frame: bytes) -> bytes:
    return FramerRTU.compute_CRC(frame).to_bytes(2)


def has_valid_crc(frame: bytes) -> bool:
    return crc(frame[:-2]) == frame[-2:]


class ModbusRtu(Protocol):
    name = family = "modbus"
    # 248 and up are reserved, but some devices answer there.
    addresses = range(1, 256)
    reply_overhead = 4
    needs_reply_size = True

    def frame(self, address: int, body: bytes, signature: int = 0) -> bytes:
        head = bytes((address,)) + body
        return head + crc(head)

    def describe(self, body: bytes) -> str:
        what = f"function {body[0]:02}" if body[0] < 0x40 else f"function {body[0]:#04x}"
        is_addressed = body[0] in (1, 2, 3, 4, 5, 6, 15, 16) and len(body) >= 5
        return f"{what} at {int.from_bytes(body[1:3])}" if is_addressed else what

    def why_no_reply(self, stray: bytes, sent: bytes) -> str | None:
        if not has_valid_crc(stray):
            return "wrong CRC or length" if stray[0] == sent[0] else None
        return f"it is from address {stray[0]}" if stray[0] != sent[0] else None

    def silence(self, baud: int, character_time: float) -> float:
        # Modbus over serial line, 2.5.1.1.
        return 0.00175 if baud > 19200 else 3.5 * character_time

    def replies(
        self, received: bytes, sent: bytes, size: ReplySize, preceding: bytes = b""
    ) -> Iterator[Reply]:
        for at in positions(received[:-1], sent[:1]):
            refused = received[at + 1] == sent[1] | EXCEPTION_FLAG
            if not refused and received[at + 1] != sent[1]:
                continue
            length = 1 if refused else _data_length(received[at:], size)
            if length is None or at + length + self.reply_overhead > len(received):
                continue
            frame = received[at : at + length + self.reply_overhead]
            if not has_valid_crc(frame):
                continue
            if refused:
                code = frame[2]
                yield Reply(frame, b"", _REFUSALS.get(code) or Refusal(f"exception {code:02X}"))
            else:
                yield Reply(frame, frame[2:-2])


def _data_length(frame: bytes, size: ReplySize) -> int | None:
    if size.fixed is not None:
        return size.fixed
    if size.count_at is not None:
        count = frame[2 + size.count_at : 3 + size.count_at]
        return size.count_at + 1 + count[0] if count else None
    # The longest, because a frame whose CRC ends in 00 is also valid without that byte.
    lengths = range(min(len(frame) - 4, MAX_DATA), -1, -1)
    return next((length for length in lengths if has_valid_crc(frame[: length + 4])), None)
