"""The devices alone, with no line: the manuals' frames, the unlocks and the limits."""

import struct
import time

import pytest

from bridge.simulator import MODELS, QaTemp, Spinel97Device, Thco2, Tqs4, Ts101u, TxRs485
from bridge.simulator.frames import modbus_frame, pack_words, spinel97_frame, unpack_words

UNLOCK = "E4"
DONE = "00"


def spinel(device, payload, address=None):
    """Send an instruction in hex; return the ACK and data in hex, or None."""
    reply = device.handle(spinel97_frame(address or device.address, 2, bytes.fromhex(payload)))
    return reply and reply[6:-2].hex(" ").upper()


def modbus(device, pdu, address=None):
    address = device.address if address is None else address
    reply = device.handle(modbus_frame(address, bytes.fromhex(pdu)))
    return reply and reply[1:-2].hex(" ").upper()


def read(device, start, count=1, function=3):
    """The registers, or the exception code."""
    pdu = bytes.fromhex(modbus(device, f"{function:02x}" + pack_words(start, count).hex()))
    return pdu[1] if pdu[0] & 0x80 else list(unpack_words(pdu[2:]))


def write(device, start, *words):
    """0, or the exception code."""
    head = "06" + f"{start:04x}"
    if len(words) > 1:
        head = f"10 {start:04x} {len(words):04x} {2 * len(words):02x}"
    pdu = bytes.fromhex(modbus(device, head + pack_words(*words).hex()))
    return pdu[1] if pdu[0] & 0x80 else 0


def float_words(value):
    return list(unpack_words(struct.pack(">f", value)))


MEASURED = {"co2": 367, "temperature": 26.0, "humidity": 22.1, "dew_point": 2.6, "uptime": 56}
# Model, state, then request and reply as the manual prints them, from NUM to SUM.
SPINEL_EXAMPLES = [
    (Tqs4, {"temperature": 8.15625}, "0005 0102 51 1B", "0007 0102 00 0105 64"),
    (Tqs4, {"address": 4}, "0005 FE02 F0 7F", "0007 0402 00 0406 5D"),
    (Tqs4, {}, "0005 0102 E4 88", "0005 0102 00 6C"),
    (Tqs4, {}, "0006 0102 E1 12 78", "0005 0102 00 6C"),
    (Tqs4, {"user_status": 0x12}, "0005 0102 F1 7B", "0006 0102 00 12 59"),
    (Tqs4, {}, "0005 0102 E3 89", "0005 0102 00 6C"),
    (Tqs4, {}, "0005 0102 FE 6E", "0006 0102 00 01 6A"),
    (Tqs4, {"comm_errors": 5}, "0005 0102 F4 78", "0006 0102 00 05 66"),
    (Tqs4, {"address": 0x31, "temperature": 25.375}, "0005 3102 5F DD", "0007 3102 00 0196 A3"),
    (Tqs4, {}, "000A FE02 EB 32 00C7 0065 21", "0005 3202 00 3B"),
    (Tqs4, {"address": 0x35}, "0005 FE02 FA 75", "000D 3502 00 00C7 0065 20050923 B3"),
    (
        Tqs4,
        {"label": b"BOILER ROOM 1"},
        "0005 0102 F2 7A",
        "0015 0102 00 424F494C455220524F4F4D2031202020 91",
    ),
    (Thco2, MEASURED, "0005 3102 51 EB", "0010 3102 00 00 016F 0104 00DD 001A 0038 8D"),
    (
        Thco2,
        {"co2": 809, "uptime": 4},
        "0006 3102 58 01 E2",
        "001A 3102 00 00 20202020202020383039 20202020202020202034 52",
    ),
    (Thco2, {}, "0006 3102 E5 02 54", "0005 3102 00 3C"),
    (Thco2, {"led_mode": 2}, "0005 3102 F5 47", "0006 3102 00 02 39"),
    (Thco2, {}, "0007 310D 37 05DC 17", "0005 310D 00 31"),
    (Thco2, {}, "0005 310C 38 FA", "0007 310C 00 0000 30"),
    (Thco2, {}, "0006 310F 39 01 F4", "0005 310F 00 2F"),
    (Thco2, {}, "0005 310E 3A F6", "0006 310E 00 00 2F"),
    (Thco2, {}, "0006 3111 66 00 C6", "0005 3111 00 2D"),
    (Thco2, {}, "0005 3110 67 C7", "0006 3110 00 01 2C"),
]
AFTER_UNLOCK = [
    (Tqs4, {}, "0007 0102 E0 0407 7F", "0005 0102 00 6C"),
    (Tqs4, {}, "0006 0102 EE 01 7C", "0005 0102 00 6C"),
    (Thco2, {}, "0006 3102 ED FF 4F", "0005 3102 00 3C"),
    (Thco2, {}, "0005 3102 1E 1E", "0005 3102 00 3C"),
]


@pytest.mark.parametrize("example", SPINEL_EXAMPLES + AFTER_UNLOCK, ids=lambda each: each[2])
def test_spinel_97_examples(example):
    model, state, request, reply = example
    device = model(drift=False, **{"address": 1 if model is Tqs4 else 0x31, **state})
    request = bytes.fromhex(f"2A61 {request} 0D")
    if example in AFTER_UNLOCK:
        assert device.handle(request)[6] == 4
        spinel(device, UNLOCK)
    assert device.handle(request) == bytes.fromhex(f"2A61 {reply} 0D")


def test_spinel_66_examples():
    device = Tqs4("spinel66", drift=False, temperature=16.5)
    for request, reply in [
        ("1TR", "10+016.5C"),
        ("$?", "10 TQS4; v1255.01.01; f97 f67 fModbus"),
        ("1SWA", "10"),
        ("1SR", "10A"),
        ("1DW0BOILER ROOM 1", "10"),
        ("1DR", "10BOILER ROOM 1"),
        ("1XY", "12"),
        ("$E", "14"),
        ("1AS4", "14"),
        ("1E", "10"),
        ("1AS4", "10"),
        ("4E", "40"),
        ("4SS7", "40"),
        ("4RE", "40"),
    ]:
        assert device.handle(f"*B{request}\r".encode()) == f"*B{reply}\r".encode()
    assert (device.baud, device.commands["reset"], device.user_status) == (19200, 1, 0)


def test_tqs4_below_zero_and_faulty():
    device = Tqs4(drift=False, temperature=-13.8, pads_with_spaces=True)
    assert device.handle(b"*B1TR\r") == b"*B10 -13.8C\r"
    device.fault = True
    assert (spinel(device, "51"), device.handle(b"*B1TR\r")) == ("05", b"*B15\r")
    device.protocol = "modbus"
    assert read(device, 0, 2, function=4) == read(device, 99, 2) == [1, 0xFF76]


def test_spinel_unlock_covers_one_instruction_even_an_unknown_one():
    device = Tqs4()
    replies = [spinel(device, each) for each in (UNLOCK, "99", "E0 04 06")]
    assert replies == [DONE, "02", "04"]
    assert spinel(device, UNLOCK, address=0xFE) == "04"
    assert (device.address, device.memory_writes) == (0x31, 0)


@pytest.mark.parametrize(
    "payload", ["", "51 00", "E5 04", "37 0BB9", "37 01", "58 05", "E2 0F 4142", "E2 42 4F", "E1"]
)
def test_spinel_refuses_bad_data(payload):
    assert spinel(Thco2(), payload) == "03"


def test_spinel_is_silent_to_broadcasts_and_to_other_units():
    device = Tqs4()
    assert spinel(device, "E1 07", address=0xFF) is None
    assert spinel(device, "E1 08", address=0x32) is None
    assert spinel(device, "EB 32 00C7 0066", address=0xFE) is None
    assert (device.user_status, device.address) == (7, 0x31)


def test_wrong_checksums_are_counted_until_the_check_is_off():
    device, wrong = Tqs4(), bytes.fromhex("2A61 0005 3102 F1 00 0D")
    assert device.handle(wrong) is None
    assert [spinel(device, each) for each in ("F4", "F4")] == ["00 01", "00 00"]
    assert [spinel(device, each) for each in (UNLOCK, "EE 00")] == [DONE, DONE]
    assert device.handle(wrong)


def test_each_protocol_keeps_its_own_address():
    device = Thco2(address=5)
    assert [spinel(device, each) for each in (UNLOCK, "ED 02", "51")] == [DONE, DONE, None]
    assert read(device, 1) == [0x31]
    assert [write(device, 0, 0xFF), write(device, 5, 1)] == [0, 0]
    assert spinel(device, "F0") == "00 05 06"


def test_modbus_unlock_is_written_alone_and_covers_one_request():
    device = Thco2("modbus")
    assert [write(device, 13, 500), write(device, 0, 0xFF, 7), write(device, 6, 2)] == [4, 2, 0]
    write(device, 0, 0xFF)
    assert [write(device, 14, 400), write(device, 13, 500)] == [0, 4]
    assert (device.commands["calibrate"], device.co2, device.calibration_type) == (1, 400, 1)
    write(device, 0, 0xFF)
    assert (write(device, 1, 7, 99), device.address) == (3, 0x31)


def test_thco2_registers():
    device = Thco2("modbus", drift=False, **MEASURED)
    assert read(device, 0, 6, function=4) == read(device, 99, 6) == [0, 367, 260, 221, 26, 56]
    assert [read(device, each) for each in (0, 8, 9, 14, 110)] == [2] * 5
    assert modbus(device, "11").startswith("11 21 31 FF 54 48")
    assert modbus(device, "10 000A 0003 06 0573 0066 0009", address=0xF8) is None
    assert modbus(device, "10 000A 0003 06 0573 0065 0009", address=0xF8) == "10 00 0A 00 03"
    assert modbus(device, "06 0007 0000", address=0) is None
    assert (device.address, device.sound) == (9, 0)


@pytest.mark.parametrize(
    ("variant", "firmware", "registers"),
    [
        ("Tm", 151, [0, 0, 0, 0, 0, 0, 0, 0, 0]),
        ("Ta-ext", 152, [0, 0, 0, 0, 0, 0, 700, 0, 0]),
        ("Tm", 154, [0, 0, 0, 0, 0, 700, 0, 65236, 0]),
    ],
)
def test_tx_registers_at_minus_30(variant, firmware, registers):
    device = TxRs485(drift=False, temperature=-30, variant=variant, firmware=firmware)
    assert read(device, 0, 9, function=4) == registers


def test_tx_identity():
    assert bytes.fromhex(modbus(TxRs485(), "46 08"))[2:] == b"25120311234".ljust(20)
    assert modbus(TxRs485(), "46 07") == "46 07 00 64 00 9A"
    assert modbus(TxRs485(firmware=153), "46 08") == "C6 01"


def test_tx_link_changes_wait_for_the_restart_and_silence_follows():
    device = TxRs485(restart_time=60)
    for request in ("46 04 09", "46 06 03 02", "08 00 01 00 00"):
        assert (device.address, device.baud) == (1, None)
        assert modbus(device, request) == request
    assert (device.address, device.baud, modbus(device, "46 05")) == (9, 19200, None)


def test_tx_counters_and_listen_only():
    device = TxRs485(restart_time=0)
    modbus(device, "04 0000 0001", address=2)
    assert read(device, 0) == 1
    counts = [modbus(device, f"08 00{sub} 0000")[-2:] for sub in ("0B", "0D", "0E")]
    assert counts == ["03", "01", "04"]
    for request in ("08 0004 0000", "46 05", "08 0001 0000"):
        assert modbus(device, request) is None
    assert modbus(device, "08 000B 0000") == "08 00 0B 00 01"


def test_qa_temp_limits():
    device = QaTemp()
    assert [read(device, 105, 17), read(device, 0, 5), read(device, 9, function=4)] == [3, 2, 1]
    assert [write(device, 122, 1, 2, 3), write(device, 9, 0), write(device, 120, 8)] == [3, 2, 3]
    assert [write(device, 111, 15000), write(device, 1003, 0), write(device, 1003, 24)] == [3, 0, 3]


def test_qa_temp_outputs_need_manual_mode():
    device = QaTemp()
    assert [write(device, 8, 5000), write(device, 19, 2)] == [4, 4]
    assert [write(device, 105, 0x1000), write(device, 8, 5000), write(device, 19, 2)] == [0, 0, 0]
    assert (read(device, 8), read(device, 4), device.relay) == ([5000], [0x20], True)


@pytest.mark.parametrize(("codes", "save", "reboot"), [("table", 2, 1), ("note", 0xC1C0, 0xC1A0)])
def test_qa_temp_keeps_only_what_was_saved(codes, save, reboot):
    device = QaTemp.for_options("modbus", 1, {"commands": codes, "unknown": 1})
    for register, word in [(119, 0x0700), (2000, save), (122, 60), (2000, reboot)]:
        assert write(device, register, word) == 0
    assert (device.address, device.baud, read(device, 122)) == (7, None, [1])
    assert device.memory_writes == 1


def test_qa_temp_unit_and_input_type():
    device = QaTemp(drift=False, temperature=100, input_type_as_float=True)
    write(device, 102, 1)
    assert (read(device, 9, 2), read(device, 100, 2)) == (float_words(212), float_words(13))
    assert [write(device, 100, 21, 0), write(device, 100, *float_words(21))] == [3, 0]
    device.input_type_as_float = False
    assert read(device, 100, 2) == [21, 0]


def test_clocks_run_only_when_drifting(monkeypatch):
    devices = [(QaTemp(drift=drift), Thco2(drift=drift)) for drift in (False, True)]
    later = time.monotonic() + 7200
    for converter, _ in devices:
        converter.registers.update(enumerate([2030, 12, 31, 23, 0, 0], 1000))
    monkeypatch.setattr(time, "monotonic", lambda: later)
    found = [(read(converter, 1000, 4), sensor.uptime) for converter, sensor in devices]
    assert found == [([2030, 12, 31, 23], 600), ([2031, 1, 1, 1], 3600)]


@pytest.mark.parametrize(
    ("state", "request_", "reply"),
    [
        ({"temperature": 17.3}, "010300000001840A", "01030200AD79F9"),
        ({"temperature": 16.5, "register": 512}, "01030200000185B2", "01030200A5783F"),
    ],
)
def test_ts101u_examples(state, request_, reply):
    assert Ts101u(drift=False, **state).handle(bytes.fromhex(request_)) == bytes.fromhex(reply)


def test_ts101u_signs():
    assert read(Ts101u(drift=False, temperature=-0.3), 0) == [0xFFFD]
    assert read(Ts101u(drift=False, temperature=-0.3, sign_magnitude=True), 0) == [0x8003]


def test_ts101u_settings_apply_after_replugging():
    device = Ts101u("at", drift=False, temperature=24, probe2=0)
    for request, reply in [
        (b"AT+SET=F-200", b"OK\r\n"),
        (b"AT+AUTO=300", b"OK\r\n"),
        (b"AT+SET?", b"F-200,000\r\n"),
        (b"AT+READ=3", b"ERROR\r\n"),
        (b"AT+READ=1", b"$24.00;"),
    ]:
        assert device.handle(request + b"\r\n") == reply
    device.replug()
    device.bare_replies = True
    assert (device.stream_period, device.stream_frame()) == (0.3, b"$55.20;")
    assert device.handle(b"AT+READ=2\r\n") == b"32.00\r\n"


@pytest.mark.parametrize("model", MODELS.values())
def test_drift_stays_near_the_set_value_and_misspelt_settings_are_refused(model):
    assert model().measure(20) == pytest.approx(20, abs=1)
    with pytest.raises(TypeError, match="temprature"):
        model(temprature=20)


def test_a_new_spinel_device_is_a_small_subclass():
    class Barometer(Spinel97Device):
        def report(self, instruction):
            return pack_words(1013) if instruction == 0x51 else super().report(instruction)

    assert [spinel(Barometer(), each) for each in ("51", "F1")] == ["00 03 F5", "00 00"]
