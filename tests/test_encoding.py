from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridge.encoding import INTEGER_SIZES, DoesNotFitError, NumberFormat, exact

TENTHS = NumberFormat("int16", scale=Fraction(1, 10))


@pytest.mark.parametrize(
    ("value", "count"), [(5.1, 51), (-0.3, -3), (0.25, 3), (-0.25, -3), (1.15, 12), (0.04, 0)]
)
def test_values_round_to_the_nearest_count_and_halves_away_from_zero(value, count):
    assert TENTHS.encode(exact(value)) == count.to_bytes(2, signed=True)


def test_a_float_from_a_device_is_the_decimal_that_it_stands_for():
    value = NumberFormat("float32").decode(bytes.fromhex("3F933333"))
    assert (value, TENTHS.encode(value)) == (Fraction("1.15"), b"\x00\x0c")


@pytest.mark.parametrize(
    ("name", "value"), [("int16", 32768), ("uint16", -1), ("uint32", 2**32), ("float32", 10**39)]
)
def test_nothing_wraps(name, value):
    with pytest.raises(DoesNotFitError):
        NumberFormat(name).encode(value)


@given(
    st.sampled_from(sorted(INTEGER_SIZES)), st.sampled_from(["ABCD", "DCBA"]), st.binary(min_size=8)
)
def test_bytes_survive_the_round_trip(name, order, raw):
    form = NumberFormat(name, order, scale=Fraction(1, 10), add=-40)
    assert form.encode(form.decode(raw[: form.size])) == raw[: form.size]
