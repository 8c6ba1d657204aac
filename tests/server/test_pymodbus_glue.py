"""What the bridge assumes about pymodbus. Run these first after changing its version."""

import asyncio

import pytest

from bridge.failures import Code, RequestError
from bridge.server import pymodbus_glue


def execute(pdu):
    written = []

    async def write(start, values):
        written.append((start, list(values)))

    def read(start, count):
        return range(start, start + count)

    reply = asyncio.run(pymodbus_glue.execute(bytes.fromhex(pdu), read, write))
    return reply.hex(" ").upper(), written


@pytest.mark.parametrize(
    ("pdu", "reply", "written"),
    [
        ("01 0000 0003", "01 01 06", []),
        ("04 0007 0002", "04 04 00 07 00 08", []),
        ("05 0009 0000", "05 00 09 00 00", [(9, [0])]),
        ("06 0009 1234", "06 00 09 12 34", [(9, [0x1234])]),
        ("0F 0013 000A 02 CD01", "0F 00 13 00 0A", [(19, [1, 0, 1, 1, 0, 0, 1, 1, 1, 0])]),
        ("10 0001 0002 04 000A 0102", "10 00 01 00 02", [(1, [10, 258])]),
        ("17 0003 0001 000E 0001 02 00FF", "17 02 00 03", [(14, [255])]),
    ],
)
def test_requests_reach_the_callbacks_with_their_wire_addresses(pdu, reply, written):
    assert execute(pdu) == (reply, written)


@pytest.mark.parametrize("pdu", ["03 0000 0000", "10 00", "10 0001 0002 02 000A"])
def test_malformed_requests_are_03(pdu):
    with pytest.raises(RequestError) as raised:
        execute(pdu)
    assert raised.value.code is Code.BAD_VALUE


@pytest.mark.parametrize(
    ("start", "is_request", "size"),
    [("0103", True, 8), ("0110", True, 3), ("01100000000204", True, 13), ("010304", False, 9),
     ("0183", False, 5), ("0146", True, None)],
)  # fmt: skip
def test_rtu_sizes(start, is_request, size):
    assert pymodbus_glue.rtu_size(bytes.fromhex(start), is_request=is_request) == size
