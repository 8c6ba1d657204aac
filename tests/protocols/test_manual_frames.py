"""Every example frame in the five manuals, fed whole, byte by byte and with bytes trailing."""

import pytest

from bridge.maps.device_map import DeviceMap, shipped_maps
from bridge.protocols import PROTOCOLS
from bridge.protocols.base import ReplySize
from bridge.protocols.modbus import has_valid_crc

DONE, DONE_31 = "0005 0102 00 6C", "0005 3102 00 3C"
# Request and reply from NUM to SUM. The two Papouch manuals share many.
SPINEL_97 = [
    ("0005 0102 51 1B", "0007 0102 00 0105 64"),
    ("0007 0102 E0 0407 7F", DONE),
    ("0005 FE02 F0 7F", "0007 0402 00 0406 5D"),
    ("0005 0102 E4 88", DONE),
    ("0006 0102 E1 12 78", DONE),
    ("0005 0102 F1 7B", "0006 0102 00 12 59"),
    ("0005 3102 F3 49", "001B 3102 00 545153333B2076303139392E30313B20463636203937 2B"),
    ("0005 0102 E3 89", DONE),
    ("0006 0102 EE 01 7C", DONE),
    ("0005 0102 FE 6E", "0006 0102 00 01 6A"),
    # As printed; its legend wants a position before the text, which the map sends.
    ("0012 0102 E2 424F494C455220524F4F4D2031 12", DONE),
    ("0005 0102 F2 7A", "0015 0102 00 424F494C455220524F4F4D2031202020 91"),
    ("0005 0102 F4 78", "0006 0102 00 05 66"),
    ("0005 3102 5F DD", "0007 3102 00 0196 A3"),
    ("000A FE02 EB 32 00C7 0065 21", "0005 3202 00 3B"),
    ("0005 FE02 FA 75", "000D 3502 00 00C7 0065 20050923 B3"),
    ("0006 3102 ED FF 4F", DONE_31),
    ("0005 0102 60 0C", DONE),
    ("0005 3102 51 EB", "0010 3102 00 00 016F 0104 00DD 001A 0038 8D"),
    ("0006 3102 58 01 E2", "001A 3102 00 00 20202020202020383039 20202020202020202034 52"),
    ("0006 3102 E5 02 54", DONE_31),
    ("0005 3102 F5 47", "0006 3102 00 02 39"),
    ("0007 310D 37 05DC 17", "0005 310D 00 31"),
    ("0005 310C 38 FA", "0007 310C 00 0000 30"),
    ("0006 310F 39 01 F4", "0005 310F 00 2F"),
    ("0005 310E 3A F6", "0006 310E 00 00 2F"),
    ("0006 3111 66 00 C6", "0005 3111 00 2D"),
    ("0005 3110 67 C7", "0006 3110 00 01 2C"),
    ("0005 3102 1E 1E", DONE_31),
    # The THCO2 manual misprints these three: the signature of one request, and two checksums.
    (
        "0005 3104 F3 47",
        "0024 3104 00 5448434F323B2076313339352E30322E30343B2066393720664D6F64627573 D5",
    ),
    ("000F 0102 E2 00 4B4F54454C4E412031 21", DONE),
    ("0005 0102 F2 7A", "0015 0102 00 4B4F54454C4E41203120202020202020 1D"),
]
SPINEL_66 = [
    ("5TR", "50+024.3C"),
    ("5E", "50"),
    ("5ASf", "50"),
    ("1TR", "10+016.5C"),
    ("1TR", "10+123.4C"),
    ("1?", "10TQS4; v.199.01; F66 97"),
    ("1?", "10 TQS4; v1255.01.01; f97 f67 fModbus"),
    *((request, "10") for request in ("1E", "1AS5", "1SS5", "1AS4", "1SS7", "1SWA", "1RE")),
    ("1SR", "10A"),
    ("1DW0BOILER ROOM 1", "10"),
    ("1DR", "10BOILER ROOM 1"),
]
MODBUS = [
    ("010300000001840A", "01030200AD79F9"),
    ("010300000001840A", "01030200ACB839"),
    # Printed with function 04 and 01A5, to which the CRCs do not belong.
    ("01030200000185B2", "01030200A5783F"),
    ("010100140001BDCE", "010101019048"),
    ("010300000002C40B", "0103044019999AD40F"),
    ("01050014FF00CC3E", "01050014FF00CC3E"),
    ("010600140001080E", "010600140001080E"),
    # Printed with a count of 2.
    ("010F001400010101DF54", "010F00140001D40F"),
    ("0110001400010200016484", "01100014000141CD"),
]


def spinel97(middle):
    return bytes.fromhex(f"2A61 {middle} 0D")


def found_data(protocol, sent, reply, size=ReplySize()):  # noqa: B008
    def first(received):
        return next(PROTOCOLS[protocol].replies(received, sent, size), None)

    assert [first(reply[:end]) for end in range(len(reply))] == [None] * len(reply)
    assert first(reply + b"\0\xff\x2a") == first(reply)
    assert (first(reply).frame, first(reply).refusal) == (reply, None)
    return first(reply).data


@pytest.mark.parametrize(("sent", "reply"), SPINEL_97)
def test_spinel_97(sent, reply):
    sent, reply = spinel97(sent), spinel97(reply)
    assert PROTOCOLS["spinel97"].frame(sent[4], sent[6:-2], sent[5]) == sent
    assert found_data("spinel97", sent, reply) == reply[7:-2]


@pytest.mark.parametrize(("request_", "reply"), SPINEL_66)
def test_spinel_66(request_, reply):
    sent = f"*B{request_}\r".encode()
    assert PROTOCOLS["spinel66"].frame(ord(request_[0]), request_[1:].encode()) == sent
    assert found_data("spinel66", sent, f"*B{reply}\r".encode()) == reply[2:].encode()


@pytest.mark.parametrize(("sent", "reply"), MODBUS)
def test_modbus(sent, reply):
    sent, reply = bytes.fromhex(sent), bytes.fromhex(reply)
    assert PROTOCOLS["modbus"].frame(1, sent[1:-2]) == sent
    assert found_data("modbus", sent, reply, ReplySize(len(reply) - 4)) == reply[2:-2]


@pytest.mark.parametrize(
    "command",
    ["READ=1", "SET?", "SET=C000,000", "SET=F000,000", "AUTO=300", "SET=C-200"],
)
def test_at(command):
    sent = PROTOCOLS["at"].frame(0, f"AT+{command}".encode())
    assert sent == f"AT+{command}\r\n".encode()
    assert found_data("at", sent, b"$24.00;") == b"24.00"


@pytest.mark.parametrize("frame", ["01040200000185B2", "01040201A5783F", "010F0014000201012F51"])
def test_misprinted_modbus_frames_are_refused(frame):
    assert not has_valid_crc(bytes.fromhex(frame))


@pytest.mark.parametrize(
    ("name", "protocol", "body", "data", "expected"),
    [
        ("tqs4", "spinel97", "51", "0105", {"temperature": 8.15625}),
        ("tqs4", "spinel97", "5F", "0196", {"raw": 406}),
        ("tqs4", "spinel97", "FA", "00C7 0065 20050923", {"product": 199, "serial": 101}),
        ("tqs4", "spinel66", b"TR".hex(), b"+016.5C".hex(), {"temperature": 16.5}),
        ("tqs4", "modbus", "03 0063 0003", "06 0000 FF76 0000", {"temperature": -13.8}),
        (
            "thco2",
            "spinel97",
            "51",
            "00 016F 0104 00DD 001A 0038",
            {"co2": 367, "temperature": 26, "humidity": 22.1, "dew_point": 2.6, "uptime": 56},
        ),
        (
            "tx-rs485-mb",
            "modbus",
            "46 08",
            "08 3235 3132 3033 3131 3233 3420 2020 2020 2020 2020",
            {"serial": "25120311234"},
        ),
    ],
)
def test_the_maps_give_the_values_that_the_manuals_state(name, protocol, body, data, expected):
    reads = DeviceMap(shipped_maps()[name]).profile(protocol, {}).reads
    [request] = [read.request for read in reads if read.request.body == bytes.fromhex(body)]
    fields = request.reply.parse(bytes.fromhex(data))
    assert {key: type(value)(fields[key]) for key, value in expected.items()} == pytest.approx(
        expected
    )
