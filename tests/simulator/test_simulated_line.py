"""The line as pyserial sees it: framing, timing, unplugging and each fault."""

import contextlib
import time

import pytest
import serial

from bridge.simulator import Fault, SimulatedLine, Tqs4, Ts101u, TxRs485
from bridge.simulator.frames import (
    RequestCutter,
    checksum_is_right,
    crc_is_right,
    modbus_frame,
    spinel97_frame,
)
from bridge.simulator.ports import HAS_PTY

needs_pty = pytest.mark.skipif(not HAS_PTY, reason="needs a pseudo-terminal")
TRANSPORTS = [pytest.param("pty", marks=needs_pty), "socket"]

SPINEL = spinel97_frame(0x31, 0x0D, b"\x51"), spinel97_frame(0x31, 0x0D, b"\x00\x02\xb0")
MODBUS = modbus_frame(2, b"\x04\0\x07\0\x01"), modbus_frame(2, b"\x04\x02\x00\xd7")
TEXT = b"*B1TR\r", b"*B10+021.5C\r"
AT = b"AT+READ=1\r\n", b"$21.50;"
EXCHANGES = [SPINEL, MODBUS, TEXT, AT]
each_protocol = pytest.mark.parametrize("exchange", EXCHANGES, ids=["97", "modbus", "66", "at"])


def connect(line, baud=None):
    return serial.serial_for_url(line.port, baud or line.baud, timeout=10)


@contextlib.contextmanager
def mixed_line(baud=115200, **settings):
    devices = [Tqs4(drift=False), TxRs485(address=2, drift=False)]
    devices.append(Ts101u(drift=False, response_time=0.001))
    with SimulatedLine(devices, baud=baud, **settings) as line, connect(line) as port:
        yield line, port


def wait_until(condition):
    deadline = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def check(port, exchange):
    """Run an exchange, and return how long it took."""
    request, reply = exchange
    time.sleep(0.005)  # the silence that Modbus needs
    start = time.monotonic()
    port.write(request)
    assert port.read(len(reply)) == reply
    return time.monotonic() - start


def struck_reply(fault, request):
    with mixed_line() as (line, port):
        line.inject(fault)
        port.write(request)
        wait_until(lambda: len(line.transcript) == 2)
        sent = line.transcript[1][2]
        assert port.read(len(sent)) == sent
        assert (line.struck, line.pending_faults) == ({fault: 1}, 0)
        return sent


@pytest.mark.parametrize("size", [1, 3, 100])
def test_requests_are_cut_from_pieces_of_any_size(size):
    requests = [request for request, _ in EXCHANGES]
    requests += [modbus_frame(1, bytes.fromhex(pdu)) for pdu in ("1000000001020001", "4607", "11")]
    stream, cutter = b"\xff*a\xff" + b"".join(requests), RequestCutter()
    found = [
        each for at in range(0, len(stream), size) for each in cutter.feed(stream[at : at + size])
    ]
    assert [request for _, request in found] == requests
    assert found[0][0] == b"\xff*a\xff"


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_protocols_share_a_line_that_can_be_reopened(transport):
    with mixed_line(transport=transport) as (line, port):
        for exchange in EXCHANGES:
            check(port, exchange)
        port.close()
        with connect(line) as again:
            check(again, MODBUS)
        assert (line.exchanges, line.too_soon) == (5, 0)


@pytest.mark.parametrize("precise", [False, True])
def test_an_exchange_takes_its_wire_time(precise):
    with mixed_line(baud=9600, bits=11) as (line, port):
        line.precise = precise
        assert check(port, MODBUS) >= 15 * 11 / 9600 + 0.005
        assert line.wire_time == pytest.approx(18.5 * 11 / 9600 + 0.005)


def test_a_modbus_request_that_comes_too_soon_is_ignored(monkeypatch):
    monkeypatch.setattr("bridge.simulator.line.STALL", 60)
    with mixed_line() as (line, port):
        line.devices[1].frame_gap = lambda baud, bits: 60
        check(port, SPINEL)
        port.write(MODBUS[0])
        check(port, SPINEL)
        assert (line.too_soon, len(line.devices[1].requests)) == (1, 0)


def test_silence_needed():
    request = modbus_frame(1, b"\x11")
    assert TxRs485().silence_needed(request, 115200, 10) == 0.00175
    assert Tqs4("modbus", 1).silence_needed(request, 9600, 10) == pytest.approx(100 / 9600)


@needs_pty
def test_a_device_is_deaf_at_another_speed_or_when_muted():
    with mixed_line() as (line, port):
        line.devices[0].baud, line.devices[1].muted = 19200, True
        port.write(SPINEL[0] + MODBUS[0])
        check(port, AT)
        port.baudrate = 19200
        check(port, SPINEL)


def test_two_devices_at_one_address_collide():
    with mixed_line() as (line, port):
        line.devices.append(Tqs4(drift=False))
        port.write(SPINEL[0])
        assert not port.read(len(SPINEL[1])).startswith(b"*a")


def test_garbage_counts_as_a_communication_error():
    with mixed_line() as (line, port):
        port.write(b"\x00\xff")
        check(port, SPINEL)
        assert line.devices[0].comm_errors == 1


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_unplug_and_plug_keep_the_name(transport, tmp_path):
    with mixed_line(transport=transport, link=tmp_path / "tty") as (line, port):
        name = line.port
        line.unplug()
        with pytest.raises(serial.SerialException):
            port.read(1)
        assert not (tmp_path / "tty").is_symlink()
        line.plug()
        with connect(line) as again:
            check(again, SPINEL)
        assert line.port == name


def test_a_frozen_connection_is_open_but_dead():
    with mixed_line(transport="socket") as (line, port):
        check(port, SPINEL)
        line.freeze()
        port.write(SPINEL[0])
        with connect(line) as again:
            check(again, SPINEL)
        assert (line.exchanges, port.in_waiting) == (2, 0)


def test_the_stream_runs_unasked():
    with mixed_line() as (line, port):
        line.devices[2].stream_period = 0.01
        assert port.read(14) == b"$21.50;$21.50;"


def test_echo_comes_with_or_without_a_reply():
    with mixed_line() as (line, port):
        line.echo = True
        check(port, (b"*B9TR\r", b"*B9TR\r"))
        check(port, (MODBUS[0], b"".join(MODBUS)))


def test_replies_in_pieces():
    with mixed_line() as (line, port):
        line.inject(Fault.PIECES)
        assert check(port, SPINEL) >= 2 * 0.016
        line.pieces = 0.01
        assert check(port, SPINEL) >= 3 * 0.01


@pytest.mark.parametrize(("fault", "seen"), [(Fault.DROP_REQUEST, 0), (Fault.DROP_REPLY, 2)])
def test_drops_strike_the_chosen_requests(fault, seen):
    with mixed_line() as (line, port):
        line.inject(fault, times=2, when=lambda request: request == SPINEL[0])
        check(port, AT)
        assert line.pending_faults == 2
        port.write(2 * SPINEL[0])
        check(port, AT)
        assert (line.pending_faults, len(line.devices[0].requests)) == (0, seen)


def test_the_line_serves_on_while_a_reply_is_late():
    with mixed_line() as (line, port):
        line.late_by = 0.1
        line.inject(Fault.LATE)
        assert check(port, SPINEL) >= 0.1
        line.late_by = 60
        line.inject(Fault.LATE)
        port.write(SPINEL[0])
        check(port, AT)


@each_protocol
@pytest.mark.parametrize(
    "fault", [Fault.NOISE_BEFORE, Fault.OLD_TAIL, Fault.OTHER_SLAVE, Fault.UNASKED]
)
def test_faults_that_come_before_the_reply(fault, exchange):
    request, reply = exchange
    sent = struck_reply(fault, request)
    assert sent.endswith(reply)
    assert not sent.startswith(reply)


@each_protocol
def test_faults_that_change_the_reply(exchange):
    request, reply = exchange
    assert set(struck_reply(Fault.NOISE_AFTER, request).removeprefix(reply)) <= {0x00, 0xFF}
    flipped = struck_reply(Fault.FLIP_BIT, request)
    assert (int.from_bytes(flipped) ^ int.from_bytes(reply)).bit_count() == 1
    assert reply[:-1].startswith(struck_reply(Fault.TRUNCATED, request))
    assert len(struck_reply(Fault.SHORT, request)) == len(reply) - (2 if exchange is MODBUS else 1)


def test_false_frames_are_well_formed():
    assert crc_is_right(struck_reply(Fault.SHORT, MODBUS[0]))
    assert crc_is_right(struck_reply(Fault.OTHER_SLAVE, MODBUS[0])[:7])
    assert checksum_is_right(struck_reply(Fault.SHORT, SPINEL[0]))
    unasked = struck_reply(Fault.UNASKED, SPINEL[0])[:11]
    assert checksum_is_right(unasked)
    assert unasked[4:7] == b"\x31\x0d\x0e"


def test_random_faults_repeat_with_their_seed():
    def run():
        with mixed_line() as (line, port):
            line.random_faults(0.5, seed=3)
            port.write(30 * SPINEL[0])
            wait_until(lambda: [way for _, way, _ in list(line.transcript)].count(">>") == 30)
        return line.struck

    first = run()
    assert 0 < first.total() < 30
    assert first == run()
