"""The parsers of masters' requests, against any bytes in any pieces."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.server.framing import MAX_ASCII, Ascii, Mbap, NotModbusError, Request, Rtu

REQUESTS = st.builds(
    Request,
    st.integers(1, 247),
    st.sampled_from(["03 0066 0001", "06 0084 01C2", "10 0082 0002 04 0002 0000", "11"]).map(
        bytes.fromhex
    ),
    st.just(0),
)


def hear(framing, *pieces):
    found = []
    for piece in pieces:
        framing.add(piece)
        found += iter(framing.take, None)
        assert len(framing.buffer) <= MAX_ASCII
    return found + list(filter(None, [framing.take_after_pause()]))


def framed(kind, request):
    return kind().frame(request, request.pdu)


@pytest.mark.parametrize("kind", [Mbap, Rtu, Ascii])
@given(st.lists(st.binary(max_size=700) | st.sampled_from([b":" + b"0" * 900, b"\1\x10" * 400])))
def test_any_bytes_in_any_pieces(kind, pieces):
    with suppress(NotModbusError):
        assert all(request.pdu for request in hear(kind(), *pieces))


@pytest.mark.parametrize("kind", [Mbap, Rtu, Ascii])
@given(st.lists(REQUESTS), st.integers(1, 40))
def test_requests_in_any_pieces(kind, requests, size):
    data = b"".join(framed(kind, request) for request in requests)
    assert hear(kind(), *(data[at : at + size] for at in range(0, len(data), size))) == requests


@pytest.mark.parametrize("kind", [Rtu, Ascii])
@given(st.binary(max_size=600), REQUESTS)
def test_a_request_after_noise_is_found(kind, noise, asked):
    assert hear(kind(), noise, framed(kind, asked))[-1] == asked


@pytest.mark.parametrize("kind", [Rtu, Ascii])
@given(REQUESTS)
def test_a_flipped_bit_gives_no_other_request(kind, asked):
    data = framed(kind, asked)
    for bit in range(8 * len(data)):
        damaged = (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))
        # In ASCII, one bit turns a hex digit into the same in lower case.
        assert hear(kind(), damaged) in ([], [asked] * (kind is Ascii))
