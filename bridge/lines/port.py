"""A serial port, through pyserial, with its failures in plain words."""

import errno
import os
import select
import socket
import struct
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

import serial
import serial.rs485

from bridge.config.schema import LineKeys

if sys.platform != "win32":
    import fcntl
    import grp
    import termios

    # termios.error is no OSError, and pyserial lets it through.
    _FAILURES: tuple[type[Exception], ...] = (
        OSError,
        ValueError,
        NotImplementedError,
        termios.error,
    )
else:
    _FAILURES = (OSError, ValueError, NotImplementedError)

IN_USE = "is in use by another program"
MOST_PER_READ = 1024
WRITE_TIMEOUT = 2.0
# Where a port has no handle to wait on, reads wait in slices. Changing pyserial's own time-out
# instead would reconfigure the port, which over RFC 2217 takes a round trip.
READ_SLICE = 0.005
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


class PortError(Exception):
    """The port cannot be opened, or has failed."""


def keep_alive(connection: socket.socket) -> None:
    """Have the system notice, within a minute, a peer that has vanished."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEPALIVE.items():
        if hasattr(socket, option):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


def is_pseudo_terminal(name: str) -> bool:
    return os.path.realpath(name).startswith("/dev/pts/")


class Port:
    def __init__(self, line: LineKeys) -> None:
        self._name = line.port
        self._has_handle = line.port.startswith("socket://") or (
            sys.platform != "win32" and not line.is_network
        )
        self._locked = False
        self._claims = ExitStack()
        try:
            if sys.platform == "linux" and line.is_network:
                # A converter has no lock, and may let a second client displace the first.
                claim = self._claims.enter_context(socket.socket(socket.AF_UNIX))
                claim.bind(f"\0modbus-bridge {urlsplit(line.port).netloc.lower()[-80:]}")
            self._serial = self._open(line)
        except _FAILURES as error:
            self._claims.close()
            raise PortError(_cannot_open(line.port, error)) from None
        try:
            self._prepare(line)
            # Each of pyserial's reads and writes waits once more, and so gives up the interpreter.
            is_plain = sys.platform != "win32" and self._has_handle
            self._handle = self._serial.fileno() if is_plain else None
            self._switches_rts = line.direction.startswith("rts")
        except _FAILURES as error:
            self.close()
            what = f"use 'direction: {line.direction}'" if line.direction != "auto" else "be set up"
            cure = "; most USB adapters need 'direction: auto'" if line.direction != "auto" else ""
            raise PortError(f"{line.port} cannot {what} ({_cause(error)}){cure}") from None

    def _open(self, line: LineKeys) -> serial.Serial:
        # A Linux pseudo-terminal carries only plain bytes, and may refuse to be told otherwise.
        bits, parity, stop_bits = (8, "N", 1) if is_pseudo_terminal(line.port) else line.format
        settings = {
            "baudrate": line.baud,
            "bytesize": bits,
            "parity": parity,
            "stopbits": stop_bits,
        }
        port: serial.Serial
        if line.direction.startswith("rts"):
            port = serial.rs485.RS485()
            port.port = line.port
            port.rts = line.direction == "rts-inverted"
        else:
            port = serial.serial_for_url(line.port, do_not_open=True)
        port.apply_settings(settings)
        port.timeout = 0 if self._has_handle else READ_SLICE
        if not line.port.startswith("rfc2217://"):
            port.write_timeout = WRITE_TIMEOUT
        port.exclusive = True
        port.open()
        return port

    def _prepare(self, line: LineKeys) -> None:
        if line.direction != "auto":
            inverted = line.direction == "rts-inverted"
            self._serial.rs485_mode = serial.rs485.RS485Settings(not inverted, inverted)
            if line.direction != "kernel":
                self._serial.rts = inverted
        if connection := self._connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            keep_alive(connection)
            # Closing drops what has not been sent, which would otherwise go when the link is back.
            linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        elif sys.platform != "win32" and self._has_handle and not is_pseudo_terminal(line.port):
            # pyserial's lock binds only programs that ask for it. This one binds all but root.
            fcntl.ioctl(self._serial.fileno(), termios.TIOCEXCL)
            self._locked = True

    @property
    def _connection(self) -> socket.socket | None:
        """pyserial offers no other way to the socket of an RFC 2217 port."""
        return getattr(self._serial, "_socket", None)

    def has_unsent(self) -> bool:
        """Whether a converter has yet to acknowledge bytes. Where that is not known, it may."""
        if sys.platform == "linux" and self._connection:
            with suppress(OSError):
                return any(fcntl.ioctl(self._connection, termios.TIOCOUTQ, bytes(4)))
        return self._connection is not None

    def read(self, timeout: float) -> bytes:
        """What has come, as soon as anything has; nothing after `timeout` seconds."""
        try:
            if self._has_handle:
                ready, _, _ = select.select([self._serial], [], [], max(timeout, 0))
                return self._read_ready() if ready else b""
            deadline = time.monotonic() + timeout
            data = b""
            while not data and not self._serial.in_waiting and time.monotonic() < deadline:
                data = self._serial.read(1)
            waiting = min(self._serial.in_waiting, MOST_PER_READ)
            return data + self._serial.read(waiting) if waiting else data
        except _FAILURES as error:
            raise PortError(f"lost {self._name} ({_cause(error)})") from None

    def _read_ready(self) -> bytes:
        data = b""
        if self._handle is not None:
            with suppress(BlockingIOError):
                data = os.read(self._handle, MOST_PER_READ)
        # pyserial tells a port that has gone from one that has nothing.
        return data or self._serial.read(MOST_PER_READ)

    def write(self, data: bytes) -> None:
        try:
            if self._handle is not None and not self._switches_rts:
                with suppress(BlockingIOError):
                    data = data[os.write(self._handle, data) :]
            if data:
                self._serial.write(data)
        except _FAILURES as error:
            raise PortError(f"lost {self._name} ({_cause(error)})") from None

    def close(self) -> None:
        if sys.platform != "win32" and self._locked:
            with suppress(*_FAILURES):
                fcntl.ioctl(self._serial.fileno(), termios.TIOCNXCL)
        with suppress(*_FAILURES):
            self._serial.close()
        self._claims.close()


def _cause(error: BaseException) -> str:
    """pyserial wraps the system's error in a sentence of its own; the inner one is plainer."""
    inner = error.__context__ or error
    if "returned no data" in str(error):
        return "it was unplugged, or another program reads from it"
    text = getattr(inner, "strerror", None) or (inner.args[-1] if inner.args else "")
    return str(text or type(inner).__name__)


def _cannot_open(name: str, error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        return f"{name} does not exist; is the adapter plugged in?"
    if os.strerror(errno.ENOTTY) in str(error):
        return f"{name} is not a serial port"
    if number in (errno.EBUSY, errno.EAGAIN, errno.EADDRINUSE) or "Access is denied" in str(error):
        return f"{name} {IN_USE}"
    if sys.platform != "win32" and number in (errno.EACCES, errno.EPERM):
        group = "dialout"
        with suppress(OSError, KeyError):
            group = grp.getgrgid(Path(name).stat().st_gid).gr_name
        return (
            f"permission denied for {name}; join the group '{group}' "
            f"(sudo usermod -aG {group} $USER) and log in again"
        )
    return f"cannot open {name} ({_cause(error)})"
