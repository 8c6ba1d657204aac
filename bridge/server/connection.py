"""One master's TCP connection: its requests answered in order, within bounded buffers."""

import asyncio
import logging
import socket
import struct
from collections import deque
from contextlib import suppress
from time import monotonic
from typing import Any, cast

from bridge.devices.changes import Master
from bridge.lines.port import keep_alive
from bridge.lines.wire import PIECE_TIME
from bridge.server.dispatch import MAX_READ, Dispatcher
from bridge.server.framing import Framing, Mbap, NotModbusError, Request

# Reading stops while this many bytes of requests wait, and answering while this many of replies do.
MAX_UNREAD = 4096
MAX_UNSENT = 16384
# What the system may hold for a connection, and so hand over at once.
SOCKET_BUFFER = 16384
# Requests answered in a row, before other masters have their turn.
BATCH = 64

_READ, _REPLY = struct.Struct(">HIHHH"), struct.Struct(">HIHB")
_unpack_read, _pack_reply = _READ.unpack, _REPLY.pack


class Pool:
    """Connections up to a limit. Beyond it, the one that has been idle longest makes room."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.connections: set[Connection] = set()

    def add(self, connection: "Connection") -> "Connection | None":
        idlest = None
        if len(self.connections) >= self.limit:
            idlest = min(self.connections, key=lambda each: each.active_at)
            self.connections.remove(idlest)
            idlest.abort()
        self.connections.add(connection)
        return idlest


class Connection(asyncio.Protocol):
    def __init__(self, dispatcher: Dispatcher, pool: Pool, framing: Framing) -> None:
        self.master = Master("", is_connected=False)
        self.active_at = monotonic()
        self._dispatcher, self._runtime, self._pool = dispatcher, dispatcher.runtime, pool
        self._framing = framing
        # Bytes not yet looked at, each with the time since when they may have waited.
        self._unread: deque[tuple[bytes, float]] = deque()
        self._unread_size = 0
        self._asked_at = 0.0
        self._not_reading_since: float | None = None
        self._is_reading = self._is_writable = True
        self._is_waiting = False
        # Nothing is under way, so a request that comes whole may be answered at once.
        self._is_idle = False
        self._pause: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._send = self._transport.write
        peer = transport.get_extra_info("peername")
        master = self._dispatcher.access.admit(peer[0]) if peer else None
        if not master:
            self.abort()
            return
        self.master = master
        self._transport.set_write_buffer_limits(MAX_UNSENT)
        with suppress(OSError):
            handle: Any = transport.get_extra_info("socket")
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BUFFER)
            keep_alive(handle)
        self._begin()

    def _begin(self) -> None:
        if idlest := self._pool.add(self):
            self._warn(
                f"{self._pool.limit} masters are connected ('server.max_connections'); "
                f"closed the longest idle, {idlest.master.address}, for {self.master.address}"
            )

    def abort(self) -> None:
        self.master.is_connected = False
        self._transport.abort()

    def close(self) -> None:
        self.master.is_connected = False
        self._transport.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self.master.is_connected = False
        self._pool.connections.discard(self)
        if self._pause:
            self._pause.cancel()

    def eof_received(self) -> bool:
        """The master may still be reading: reads are answered, and writes not begun are dropped."""
        self.master.is_connected = False
        self._work()
        return True

    def pause_writing(self) -> None:
        self._is_writable = self._is_idle = False

    def resume_writing(self) -> None:
        self._is_writable = True
        asyncio.get_running_loop().call_soon(self._work)

    def data_received(self, data: bytes) -> None:
        now = self.active_at = monotonic()
        # The fast path, written out because each call here costs a master's every read.
        if self._is_idle and len(data) == 12 and now < self._runtime.fresh_until:
            transaction, length, key, start, count = _unpack_read(data)
            table = self._dispatcher.register_tables.get(key)
            if (
                table
                and length == 6
                and 0 < count <= MAX_READ
                and (words := table.read(start, count))
            ):
                self._send(_pack_reply(transaction, 2 * count + 3, key, 2 * count) + words)
                return
        self._is_idle = False
        self._unread.append((data, self._not_reading_since or now))
        self._unread_size += len(data)
        self._not_reading_since = None
        self._work()

    def _work(self) -> None:
        if self._transport.is_closing():
            return
        replies: list[bytes] = []
        try:
            is_done = self._answer_into(replies)
        except NotModbusError as error:
            self._warn(f"closed the connection of {self.master.address}: {error}")
            self.master.is_connected, is_done = False, True
        if replies:
            self._send(b"".join(replies))
        if is_done and not self.master.is_connected:
            self._transport.close()
        elif not self._transport.is_closing():
            self._await_more(is_done)

    def _answer_into(self, replies: list[bytes]) -> bool:
        """True if no request is left."""
        while self._is_writable and not self._is_waiting:
            if len(replies) == BATCH:
                self._is_waiting = True
                asyncio.get_running_loop().call_soon(self._go_on)
            elif request := self._framing.take():
                self._answer(request, replies)
            elif self._unread:
                data, self._asked_at = self._unread.popleft()
                self._unread_size -= len(data)
                self._framing.add(data)
            else:
                return True
        return False

    def _answer(self, request: Request, replies: list[bytes]) -> None:
        if pdu := self._dispatcher.answer_at_once(request):
            replies.append(self._framing.frame(request, pdu))
            return

        def reply(task: asyncio.Task[bytes]) -> None:
            if not task.cancelled() and not self._transport.is_closing():
                self._send(self._framing.frame(request, task.result()))
            self._go_on()

        self._is_waiting = True
        self._dispatcher.start(self.master, request, self._asked_at).add_done_callback(reply)

    def _go_on(self) -> None:
        self._is_waiting = False
        self._work()

    def _await_more(self, is_done: bool) -> None:
        is_full = self._unread_size + len(self._framing.buffer) > MAX_UNREAD
        if is_full and self._is_reading:
            self._transport.pause_reading()
            self._not_reading_since = monotonic()
        elif not is_full and not self._is_reading:
            self._transport.resume_reading()
        self._is_reading = not is_full
        if self._pause:
            self._pause.cancel()
        if isinstance(self._framing, Mbap):
            self._is_idle = is_done and self._is_writable and not self._framing.buffer
        elif is_done and self._framing.buffer:
            self._pause = asyncio.get_running_loop().call_later(PIECE_TIME, self._after_pause)

    def _after_pause(self) -> None:
        replies: list[bytes] = []
        if not self._transport.is_closing() and (request := self._framing.take_after_pause()):
            self._answer(request, replies)
        if replies:
            self._send(replies[0])

    def _warn(self, message: str) -> None:
        self._dispatcher.log.log(logging.WARNING, message)
