"""Every kind of listener, driven by clients that we did not write."""

import socket
import ssl
import subprocess
from contextlib import closing, suppress

import pytest
import serial
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus import FramerType
from pymodbus import client as clients

from bridge.config.schema import ServerKeys
from bridge.server.access import Access
from bridge.server.ledger import Ledger
from bridge.simulator import Thco2
from bridge.simulator.frames import modbus_frame
from tests.harness import GOOD, PATIENCE, mbap, need, until, writes_to

NETWORK = ["tcp", "udp", "rtu+tcp", "tls"]
SERIAL = ["rtu", "ascii"]


def has_ipv6():
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


def rtu(unit, pdu):
    return modbus_frame(unit, bytes.fromhex(pdu))


def client_context(certificates, name="master"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(certificates / "ca.pem")
    context.check_hostname = False
    if name:
        context.load_cert_chain(certificates / f"{name}.pem", certificates / f"{name}.key")
    return context


@pytest.fixture
def listening(rig, request, tls, certificates, caplog):
    """A bridge with a second listener of the given kind, and pymodbus's client for it."""

    def start(scheme, query="?write=true", host="127.0.0.1", **server):
        cable = request.getfixturevalue("cable") if scheme in SERIAL else None
        url = f"{scheme}://{cable.slave}{query}" if cable else f"{scheme}://{host}:0"
        device = Thco2(drift=False)
        setup = rig(device, site={"server": {"listen": ["127.0.0.1:0", url], "tls": tls, **server}})
        until(lambda: caplog.text.count("listening on") == 2)
        setup.device, setup.cable = device, cable
        setup.port = port = setup.bridge.server.listeners[1].port

        def connect(**keys):
            keys = {"timeout": PATIENCE, "retries": 0, **keys}
            if cable:
                framer = FramerType(scheme)
                return clients.ModbusSerialClient(str(cable.master), framer=framer, **keys)
            kind = {"udp": clients.ModbusUdpClient, "tls": clients.ModbusTlsClient}
            if scheme == "tls":
                keys["sslctx"] = client_context(certificates)
            if scheme == "rtu+tcp":
                keys["framer"] = FramerType.RTU
            return kind.get(scheme, clients.ModbusTcpClient)(host.strip("[]"), port=port, **keys)

        setup.connect = connect
        return setup

    return start


@pytest.mark.parametrize("scheme", NETWORK + SERIAL)
def test_each_listener_serves_the_same_map(listening, scheme):
    setup = listening(scheme)
    with setup.connect() as client:
        assert client.read_input_registers(102, count=4).registers == [215, 450, 91, 650]
        assert not client.write_register(132, 450).isError()
        assert not client.write_coil(131, False).isError()
        assert not client.write_registers(130, [2, 0]).isError()
        assert not client.mask_write_register(address=132, and_mask=0xFFFE, or_mask=1).isError()
        assert client.read_holding_registers(9000).exception_code == 2
        assert client.read_discrete_inputs(100).bits[0]
        assert client.read_device_information().information[1] == b"modbus-bridge"
        assert b"modbus-bridge" in client.report_device_id().identifier
        assert client.diag_query_data(b"ab").message == b"ab"
    assert setup.master.read(130, "HHH") == [2, 0, 451]


@pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6")
def test_ipv6(listening):
    setup = listening("tcp", host="[::1]")
    with setup.connect() as client:
        assert not client.write_register(132, 450).isError()
    assert setup.device.altitude == 450


def test_an_ipv4_peer_on_an_ipv6_socket_is_judged_by_its_ipv4_address():
    access = Access(
        ServerKeys.model_validate({"read": "10.0.0.0/24", "write": "10.0.0.5"}), Ledger()
    )
    writer, reader = access.admit("::ffff:10.0.0.5"), access.admit("::ffff:10.0.0.6")
    assert (writer.address, writer.barred, bool(reader.barred)) == ("10.0.0.5", None, True)
    assert [access.admit("::ffff:10.0.1.5"), access.admit("fe80::1%eth0")] == [None, None]


def test_by_default_only_loopback_writes():
    access = Access(ServerKeys(), Ledger())
    assert [not access.admit(host).barred for host in ("127.0.0.1", "::1", "10.0.0.5")] == [1, 1, 0]


@pytest.mark.parametrize("scheme", NETWORK + SERIAL)
def test_no_function_writes_for_a_master_that_may_not(listening, scheme, caplog):
    setup = listening(scheme, query="", write="127.0.0.2")
    with setup.connect() as client:
        replies = [
            client.write_coil(131, False),
            client.write_register(132, 1),
            client.write_coils(131, [False]),
            client.write_registers(132, [1]),
            client.mask_write_register(address=132, and_mask=0, or_mask=1),
            client.readwrite_registers(
                read_address=132, read_count=1, write_address=132, values=[1]
            ),
        ]
        assert [reply.exception_code for reply in replies] == [1] * 6
        for _ in range(20):
            client.write_register(132, 1)
        assert client.read_holding_registers(102).registers == [215]
    assert writes_to(setup.device) == []
    assert caplog.text.count("write=true" if scheme in SERIAL else "'server.write'") == 10


@pytest.mark.parametrize("scheme", NETWORK)
def test_a_peer_outside_server_read_gets_nothing(listening, scheme, caplog):
    setup = listening(scheme, read="127.0.0.1")
    with socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM) as peer:
        peer.bind(("127.0.0.2", 0))
        with suppress(ConnectionError):
            peer.connect(("127.0.0.1", setup.port))
            peer.sendall(rtu(1, "06 0084 0001") if scheme == "rtu+tcp" else mbap("06 0084 0001"))
        until(lambda: "refused 127.0.0.2; add it to 'server.read'" in caplog.text)
        assert setup.master.write(132, 0) == "ok"
        with suppress(ConnectionError, BlockingIOError):
            assert peer.recv(100, socket.MSG_DONTWAIT) == b""
    assert writes_to(setup.device) == []


@pytest.mark.filterwarnings("ignore:ssl.TLSVersion")
@pytest.mark.parametrize("name", [None, "stranger", "old"])
def test_tls_needs_a_certificate_from_client_ca_and_version_1_2(
    listening, certificates, name, caplog
):
    setup = listening("tls", max_connections=1)
    context = client_context(certificates, "master" if name == "old" else name)
    if name == "old":
        context.set_ciphers("ALL:@SECLEVEL=0")
        context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_1
    plain = socket.create_connection(("127.0.0.1", setup.port), PATIENCE)
    with pytest.raises(OSError), plain, context.wrap_socket(plain) as secure:
        secure.sendall(mbap("06 0084 0001"))
        secure.recv(100)
        raise ConnectionError
    until(lambda: "client_ca" in caplog.text)
    # It has not displaced the one master either.
    assert (setup.master.read(100), writes_to(setup.device)) == (GOOD, [])


def mbpoll(*arguments):
    command = [need("mbpoll"), "-0", "-1", "-q", "-o", "10", *map(str, arguments)]
    output = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    return " ".join((output.stdout + output.stderr).split())


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
def test_mbpoll(listening, scheme):
    setup = listening(scheme, query="?write=true&baud=19200")
    link = ["-p", setup.port, "127.0.0.1"]
    if scheme == "rtu":
        link = ["-m", "rtu", "-P", "none", setup.cable.master]
    assert "[102]: 215 [103]: 450" in mbpoll("-r", 102, "-c", 2, *link)
    assert "[110]: 21.5" in mbpoll("-r", 110, "-t", "3:float", "-B", *link)
    assert "Written 1" in mbpoll("-r", 132, *link, 450)
    assert "Written 1" in mbpoll("-r", 131, "-t", 0, *link, 0)
    assert "Illegal data value" in mbpoll("-r", 132, *link, 3001)
    assert (setup.device.altitude, setup.device.sound) == (450, 0)


READ, REPLY = rtu(1, "03 0066 0001"), rtu(1, "03 02 00D7")
WRITE = rtu(1, "06 008E 0001")


@pytest.mark.parametrize(
    "before",
    [
        rtu(9, "03 0000 0001") + rtu(9, "03 02 0001"),
        rtu(9, "10 0000 0001 02 0001") + rtu(9, "10 0000 0001"),
        rtu(9, "03 0000 0001") + rtu(9, "83 02"),
        rtu(9, "46 07") + rtu(9, "46 07 0064 009A"),
        rtu(9, "03 0000 0004") + rtu(9, "03 08" + WRITE.hex()),
        rtu(9, "03 08" + WRITE.hex())[:-1] + b"\x55",
        rtu(0, "06 008E 0001"),
        rtu(255, "06 008E 0001"),
        rtu(1, "83 02"),
        WRITE[:-1],
        b"\0",
        b"\xff\x01\x10",
        bytes(range(256)) * 3,
    ],
    ids=lambda data: data[:8].hex(),
)
def test_a_serial_listener_is_silent_to_all_that_is_not_for_it(listening, before):
    setup = listening("rtu")
    with serial.Serial(str(setup.cable.master), timeout=PATIENCE) as port:
        port.write(before + READ)
        assert port.read(len(REPLY)) == REPLY
        port.write(rtu(1, "63 01"))
        assert port.read(5) == rtu(1, "E3 01")
    assert writes_to(setup.device) == []


def test_a_serial_listener_does_not_obey_its_own_echo(listening, monkeypatch):
    monkeypatch.setattr("bridge.server.serial_slave.ECHO_TIME", PATIENCE)
    setup = listening("rtu")
    with serial.Serial(str(setup.cable.master), timeout=PATIENCE) as port:
        for request, reply in (WRITE, WRITE), (READ, REPLY), (WRITE, WRITE), (READ, REPLY):
            port.write(request)
            assert port.read(len(reply)) == reply
            port.write(reply)
    assert writes_to(setup.device) == ["E1 01"] * 2


def test_a_serial_master_that_has_given_up_gets_no_late_reply(listening):
    setup = listening("rtu")
    setup.device.response_time = 0.3
    with serial.Serial(str(setup.cable.master), timeout=PATIENCE) as port:
        port.write(WRITE)
        until(lambda: setup.bridge.server.dispatcher.tasks)
        port.write(READ)
        assert port.read(len(REPLY)) == REPLY


@pytest.mark.parametrize("scheme", SERIAL)
def test_a_serial_listener_recovers_from_unplugging(listening, scheme, caplog):
    setup = listening(scheme)
    setup.cable.unplug()
    until(lambda: "is down" in caplog.text)
    setup.cable.plug()
    until(lambda: caplog.text.count("listening on") == 3)
    with setup.connect() as client:
        assert client.read_holding_registers(102).registers == [215]


@pytest.mark.parametrize("scheme", NETWORK + SERIAL)
def test_arbitrary_bytes_cause_no_traceback_and_no_write(listening, scheme, certificates):
    setup = listening(scheme)
    # Well framed, so that they get past the framing; none of these functions may write here.
    pdus = st.builds(
        lambda function, data: bytes((function,)) + data,
        st.integers(0, 255).filter(lambda function: function not in (5, 6, 22)),
        st.binary(max_size=12),
    )
    ascii_frames = pdus.map(
        lambda pdu: b":01%s%02X\r\n" % (pdu.hex().encode(), -(1 + sum(pdu)) & 255)
    )
    framed = pdus.map(mbap) | pdus.map(lambda pdu: modbus_frame(1, pdu)) | ascii_frames

    def open_link(is_inside_tls):
        if setup.cable:
            return serial.Serial(str(setup.cable.master))
        link = socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM)
        link.connect(("127.0.0.1", setup.port))
        return client_context(certificates).wrap_socket(link) if is_inside_tls else link

    @settings(max_examples=60)
    @given(st.lists(st.binary(min_size=1, max_size=600) | framed, max_size=5), st.booleans())
    def send(pieces, is_inside_tls):
        with closing(open_link(is_inside_tls and scheme == "tls")) as link, suppress(OSError):
            for piece in pieces:
                (link.write if setup.cable else link.send)(piece)

    send()

    def is_served():
        # On a serial line the first try may meet what is left of the noise.
        with suppress(Exception), setup.connect(timeout=1) as client:
            return client.read_holding_registers(102).registers == [215]

    until(is_served)
    assert writes_to(setup.device) == []
