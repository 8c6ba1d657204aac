"""Ports of every kind, with Debian's ser2net and socat as the servers."""

import ctypes
import errno
import socket
import struct
import subprocess

import pytest
import serial
import serial.rs485

from bridge.config.schema import LineKeys
from bridge.lines.port import Port, PortError
from bridge.simulator import SimulatedLine, Thco2
from tests.harness import GOOD, LINE_DOWN, PATIENCE, free_port, need


@pytest.fixture
def wire():
    with SimulatedLine([Thco2("modbus", drift=False)]) as line:
        yield line


def keys(port, **more):
    return LineKeys.model_validate({"port": port, **more})


@pytest.mark.parametrize(
    ("tool", "scheme"), [("socat", "socket"), ("ser2net", "socket"), ("ser2net", "rfc2217")]
)
def test_through_a_converter_that_restarts(start, wire, tmp_path, tool, scheme):
    port = free_port()
    accepter = f"{'telnet(rfc2217),' * (scheme == 'rfc2217')}tcp,127.0.0.1,{port}"
    (tmp_path / "ser2net.yaml").write_text(
        f"connection: &a\n  accepter: {accepter}\n"
        f"  connector: serialdev,{wire.port},9600n81,local\n"
    )
    command = {
        "socat": [f"TCP-LISTEN:{port},bind=127.0.0.1,reuseaddr", f"{wire.port},raw,echo=0"],
        "ser2net": ["-n", "-u", "-c", tmp_path / "ser2net.yaml", "-P", tmp_path / "pid"],
    }[tool]
    # A pseudo-terminal has no modem lines, so ser2net cannot confirm setting them.
    url = f"{scheme}://127.0.0.1:{port}" + "?ign_set_control" * (scheme == "rfc2217")
    device = {"map": "thco2", "line": "a", "protocol": "modbus", "base": 100}
    site = {"lines": {"a": {"port": url, "timeout": "2s"}}, "devices": {"a": device}}
    master = start(site | {"server": {"write_deadline": "20s"}}).connect()
    for altitude in 450, 900:
        master.await_quality(LINE_DOWN)
        with subprocess.Popen([need(tool), *command]) as converter:
            try:
                master.await_quality(GOOD)
                assert (master.read(102), master.write(132, altitude)) == (215, "ok")
                assert wire.devices[0].altitude == altitude
            finally:
                converter.kill()


def test_a_port_is_opened_exclusively(wire):
    first = Port(keys(wire.port))
    with pytest.raises(PortError, match=f"{wire.port} is in use by another program"):
        Port(keys(wire.port))
    first.close()
    Port(keys(wire.port)).close()


def test_permission_denied_names_the_group(wire, monkeypatch):
    def refuse(self):
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    with pytest.raises(PortError, match=r"permission denied .* join the group '\w+'"):
        Port(keys(wire.port))


def test_parity_on_a_pseudo_terminal_is_no_error(wire):
    port = Port(keys(wire.port, format="8E1"))
    assert port.read(0) == b""
    port.close()


@pytest.mark.parametrize("direction", ["kernel", "rts", "rts-inverted"])
def test_a_port_that_cannot_switch_direction_says_so(wire, direction):
    with pytest.raises(PortError, match=f"cannot use 'direction: {direction}'.*'direction: auto'"):
        Port(keys(wire.port, direction=direction))
    Port(keys(wire.port)).close()


@pytest.mark.parametrize(("direction", "sending"), [("rts", True), ("rts-inverted", False)])
def test_rts_is_switched_around_each_request(wire, monkeypatch, direction, sending):
    events = []
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda self: events.append(self.rts))
    monkeypatch.setattr(serial.Serial, "write", lambda self, data: events.append(data))
    port = Port(keys(wire.port, direction=direction))
    assert set(events) == {not sending}
    events.clear()
    port.write(b"request")
    port.close()
    assert events == [sending, b"request", not sending]


def test_kernel_direction_is_asked_of_the_driver(wire, monkeypatch):
    modes = []
    monkeypatch.setattr(serial.Serial, "_set_rs485_mode", lambda self, mode: modes.append(mode))
    Port(keys(wire.port, direction="kernel")).close()
    assert [(mode.rts_level_for_tx, mode.rts_level_for_rx) for mode in modes] == [(True, False)]


def test_a_converter_that_is_off():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(PortError, match=r"socket://127.0.0.1:\d+ \(Connection refused\)"):
            Port(keys(f"socket://127.0.0.1:{unused.getsockname()[1]}"))


def test_a_write_that_a_converter_has_not_taken_is_never_delivered_later(start, cleanup):
    server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    line = {"port": f"socket://127.0.0.1:{server.getsockname()[1]}", "echo": False}
    site = {"lines": {"a": line}, "routes": [{"unit_id": 9, "line": "a", "write": True}]}
    master = start(site | {"server": {"write_deadline": "20s"}}).connect()
    server.settimeout(PATIENCE)
    converter = cleanup.enter_context(server.accept()[0])
    # A socket filter of one instruction, "keep nothing", stands for a cable that is pulled.
    attach, detach = 26, 27
    keep_nothing = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
    program = struct.pack("HP", 1, ctypes.addressof(keep_nothing))
    converter.setsockopt(socket.SOL_SOCKET, attach, program)
    assert master.write(7, 1, unit=9) == "0B"
    cleanup.enter_context(server.accept()[0])
    converter.setsockopt(socket.SOL_SOCKET, detach, 0)
    converter.settimeout(PATIENCE)
    converter.send(b"?")
    with pytest.raises(ConnectionResetError):
        converter.recv(100)
