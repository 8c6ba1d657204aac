import math

import pytest

from bridge.simulator import QaTemp, Thco2, Tqs4
from tests.harness import GOOD, NO_ANSWER, NOT_AVAILABLE, eventually, writes_to


def placed(point, address=9000, **keys):
    return {"address": address, "point": f"d1.{point}", **keys}


def test_every_type_order_scale_and_unit(rig):
    expected = [
        ({}, "FF9C"),
        ({"type": "int16"}, "FFF6"),
        ({"type": "uint16"}, "FFFF"),
        ({"type": "int16", "scale": 0.0001}, "8000"),
        ({"type": "int32", "scale": 0.01}, "FFFF FC18"),
        ({"type": "int64", "order": "CDAB"}, "FFF6 FFFF FFFF FFFF"),
        ({"type": "float32"}, "C120 0000"),
        ({"type": "float32", "order": "CDAB"}, "0000 C120"),
        ({"type": "float32", "order": "BADC"}, "20C1 0000"),
        ({"type": "float32", "order": "DCBA"}, "0000 20C1"),
        ({"type": "float64"}, "C024 0000 0000 0000"),
        ({"type": "int16", "unit": "°F", "scale": 0.1}, "008C"),
        ({"type": "uint16", "unit": "K", "scale": 0.01}, "66CB"),
    ]
    registers = [
        placed("temperature", 9000 + 4 * n, **keys) for n, (keys, _) in enumerate(expected)
    ]
    master = rig(Tqs4(drift=False, temperature=-10), site={"registers": registers}).master
    for register, (_, words) in zip(registers, expected, strict=True):
        raw = bytes.fromhex(words)
        assert (register, master.read(register["address"], f"{len(raw)}s")) == (register, raw)


def test_tables_and_unit_ids(rig):
    registers = [
        placed("co2", 0, unit_id=20, table="input"),
        placed("altitude", 0, unit_id=20, table="holding"),
        placed("sound", 0, unit_id=20, table="coil"),
        placed("quality", 0, unit_id=20, table="discrete"),
        placed("name", 10, unit_id=20),
        {"address": 1, "point": "bridge.devices", "unit_id": 20},
    ]
    device = Thco2(drift=False, altitude=5)
    master = rig(device, site={"registers": registers}).master
    eventually(lambda: master.read(0, "HH", unit=20), [5, 1])
    eventually(lambda: master.read(10, "6s", unit=20), b"THCO2;")
    assert master.read(0, unit=20, function=4) == 650
    assert master.ask("05 0000 0000", unit=20) == bytes.fromhex("05 0000 0000")
    assert (device.sound, master.bits(0, unit=20), master.bits(0, unit=20, function=2)) == (
        0,
        [0],
        [1],
    )
    assert (master.read(2, unit=20), master.bits(1, unit=20)) == ("02", "02")


def test_a_float_is_written_with_function_06_through_an_int16(rig):
    device = QaTemp(drift=False)
    registers = [placed("alarm_threshold", type="int16", scale=0.1)]
    master = rig(device, site={"registers": registers}).master
    assert [master.write(9000, 51), master.write(9000, 0x8000)] == ["ok", "03"]
    assert writes_to(device)[0] == "10 00 71 00 02 04 40 A3 33 33"
    assert (master.read(9000), master.read(144, "f")) == (51, pytest.approx(5.1))


def test_writes_are_converted_back_and_range_checked(rig, tmp_path):
    (tmp_path / "own.yaml").write_text(
        "format: 1\nmodel: Own\nmodbus: {registers: {limit: {holding: 110, scale: 0.1}}}\n"
        "points: {limit: {offset: 20, kind: output, unit: °C, scale: 0.1, range: [0, 100]}}",
        encoding="utf-8",
    )
    device = QaTemp(drift=False)
    registers = [placed("limit", type="float32", unit="°F")]
    master = rig(device, map="own.yaml", site={"registers": registers}).master
    results = [master.write(9000, value, form="f") for value in (98.6, 213, 31, math.nan)]
    assert (results, device.registers[110]) == (["ok", "03", "03", "03"], 370)


def test_one_request_writes_two_devices_and_is_checked_whole(rig):
    first, second = Thco2(address=1), Thco2(address=2)
    registers = [placed("altitude"), {"address": 9001, "point": "d2.altitude"}]
    master = rig(first, second, site={"registers": registers}).master
    assert (master.write(9000, 10, 3001), first.altitude) == ("03", 0)
    assert (master.write(9000, 10, 20), first.altitude, second.altitude) == ("ok", 10, 20)


def test_a_command_placed_twice_in_one_request_fires_once(rig):
    device = Thco2()
    registers = [placed("calibrate"), placed("calibrate", 9001)]
    master = rig(device, site={"registers": registers}, enable="calibrate").master
    assert [master.write(9000, 0, 0), master.write(9000, 1, 1)] == ["ok", "ok"]
    assert device.commands["calibrate"] == 1


@pytest.mark.parametrize(("on_bad", "served"), [("exception", "0B"), ("sentinel", NOT_AVAILABLE)])
def test_a_dead_device_troubles_only_its_own_unit_id(rig, on_bad, served):
    dead, living = Tqs4(address=1), Tqs4(address=2, drift=False)
    entry = {"map": "tqs4", "line": "bus", "on_bad": on_bad, "poll": "50ms"}
    devices = {f"d{n}": entry | {"address": n, "unit_id": 10 + n} for n in (1, 2)}
    site = {"devices": devices, "registers": [placed("temperature")]}
    master = rig(dead, living, site=site, line={"timeout": "200ms"}, wait=False).master
    eventually(lambda: [master.read(0, unit=11), master.read(0, unit=12)], [GOOD, GOOD])
    dead.muted = True
    eventually(lambda: master.read(0, unit=11), NO_ANSWER)
    assert [master.read(2, unit=11), master.read(9000)] == [served, served]
    assert [master.read(2, unit=12), master.write(42, 9, unit=12)] == [215, "ok"]
