"""One end of a connection: flow control in both directions, and time limits that cost nothing until they pass."""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import cast

from monitor.wire.buffers import SMALL_READ, BufferBudget
from monitor.wire.messages import Closed, Field, Incoming, Timeout, WireError
from monitor.wire.sockets import reset_on_close

_HIGH_WATER = 128 * 1024


@dataclass(frozen=True, slots=True)
class TimeLimit:
    """A time limit, and the error that passing it gives."""

    seconds: float
    status: int
    detail: str

    @classmethod
    def of(cls, flag: str, seconds: float, status: int, what: str) -> "TimeLimit":
        return cls(seconds, status, f"{what} within {flag} ({seconds:g}s)")

    def error(self) -> Timeout:
        return Timeout(self.status, self.detail)


class Peer(asyncio.BufferedProtocol):
    """One task may read from it while another writes to it."""

    # Python finds an attribute quickly only while its object's dictionary is small.
    __slots__ = (
        *("_bytes_read", "_bytes_unsent", "_deadline", "_fields", "_max_head", "_paused", "_reader", "_time_limit"),
        *("_timer", "_timer_at", "_tunneling", "_unexplained", "_waiting", "_writer", "budget", "closed"),
        *("congested", "incoming", "loop", "transport"),
    )

    transport: asyncio.Transport
    incoming: Incoming

    def __init__(self, max_head: int, budget: BufferBudget) -> None:
        self.budget = budget
        self._bytes_read = self._bytes_unsent = 0
        """This connection's share of the budget."""
        self.loop = asyncio.get_running_loop()
        self.closed = False
        self.congested = False
        self._max_head = max_head
        self._unexplained = 0
        """Bytes since the parser last produced anything, which it may be hoarding."""
        self._fields: list[Field] = []
        """Where headers go: to the head of the message being parsed, and later to its trailers."""
        self._waiting = b""
        """To be written in the next turn of the loop, or before anything else is."""
        self._tunneling = False
        self._paused = False
        self._reader: asyncio.Future[None] | None = None
        self._writer: asyncio.Future[None] | None = None
        self._time_limit: TimeLimit | None = None
        self._deadline = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = float("inf")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(high=SMALL_READ, low=0)  # the kernel's buffer is slack enough

    @property
    def awaits_reply(self) -> bool:
        return False

    def get_buffer(self, sizehint: int) -> memoryview:
        budget = self.budget
        return budget.full_buffer if budget.used <= budget.limit else budget.small_buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(self.budget.full_buffer[:nbytes].tobytes())

    def data_received(self, data: bytes) -> None:
        raise NotImplementedError

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self.budget.used -= self._bytes_read  # whatever has not been taken soon will be, or never
        self._bytes_read = 0
        if self._timer:
            self._timer.cancel()
        self.resume_writing()
        self.wake()

    # llhttp's callbacks

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value))

    def on_body(self, data: bytes) -> None:
        message = self.incoming
        if message.complete:
            raise Closed(502, "a body came with a message that has none")
        message.pieces.append(data)
        size, budget = len(data), self.budget
        message.buffered += size
        self._bytes_read += size
        budget.used += size
        self._unexplained = 0
        if message.buffered > (_HIGH_WATER if budget.used <= budget.limit else SMALL_READ):
            self.pause()

    # Reading

    def pause(self) -> None:
        if not self._paused and not self.closed and not self.transport.is_closing():
            self._paused = True
            self.transport.pause_reading()

    def resume(self) -> None:
        if self._paused and not self.closed and not self.transport.is_closing():
            self._paused = False
            self.transport.resume_reading()

    def take(self, message: Incoming) -> bytes:
        """The body bytes that have arrived since the last call."""
        if not message.pieces:
            return b""
        data = b"".join(message.pieces)
        message.pieces.clear()
        message.buffered = 0
        if not self.closed:
            self._bytes_read -= len(data)
            self.budget.used -= len(data)
        return data

    def more(self, limit: TimeLimit | None) -> "asyncio.Future[None]":
        """Done when something has arrived or the connection has ended. Raises Timeout."""
        self._reader = waiter = self.loop.create_future()
        if self._paused:
            self.resume()
        self.expect_within(limit)
        return waiter

    def expect_within(self, limit: TimeLimit | None) -> None:
        self._time_limit = limit
        if limit is not None:
            self._deadline = deadline = self.loop.time() + limit.seconds
            # A timer that rings too early just sets itself again, so a busy connection hardly ever touches it.
            if deadline < self._timer_at:
                self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_at = self._deadline
        self._timer = self.loop.call_at(self._deadline, self._ring)

    def _ring(self) -> None:
        self._timer, self._timer_at = None, float("inf")
        if self._time_limit is not None:
            if self.loop.time() + 0.002 < self._deadline:
                self._set_timer()
            elif self._reader and not self._reader.done():
                self._reader.set_exception(self._time_limit.error())

    def wake(self) -> None:
        reader = self._reader
        if reader is not None and not reader.done():
            reader.set_result(None)

    def start_tunnel(self, already_read: bytes) -> Incoming:
        """From here on every byte is body, until the connection ends."""
        self._tunneling = True
        self.incoming = Incoming()
        if self.closed:
            self.incoming.pieces.append(already_read)
        else:
            self.on_body(already_read)
        self.incoming.complete = self.closed
        return self.incoming

    # Writing

    def write_soon(self, data: bytes) -> None:
        """For a short message, which goes out back to back with the others of this turn of the loop.

        Waking the process at the other end costs more than the rest of a write, and a batch wakes it once.
        """
        if self._waiting or len(data) > SMALL_READ:
            self.write(data)
        else:
            self._waiting = data
            self.loop.call_soon(self.flush)

    def flush(self) -> None:
        if self._waiting:
            self.write(b"")

    def write(self, data: bytes) -> None:
        if self._waiting:
            data, self._waiting = self._waiting + data, b""
        if not self.closed and not self.transport.is_closing():
            self.transport.write(data)
            if self.congested:
                self._count_unsent(self.transport.get_write_buffer_size())

    def _count_unsent(self, size: int) -> None:
        self.budget.used += size - self._bytes_unsent
        self._bytes_unsent = size

    def pause_writing(self) -> None:
        self.congested = True
        if not self.closed and hasattr(self, "transport"):  # a TLS handshake writes before there is one
            self._count_unsent(self.transport.get_write_buffer_size())

    def resume_writing(self) -> None:
        self.congested = False
        self._count_unsent(0)
        if self._writer and not self._writer.done():
            self._writer.set_result(None)

    async def drain(self, limit: TimeLimit) -> None:
        """Wait until the peer can take more. A slow peer has all the time it needs, as long as it makes progress."""
        while self.congested:
            unsent = self.transport.get_write_buffer_size()
            self._writer = self.loop.create_future()
            await asyncio.wait([self._writer], timeout=limit.seconds)
            if self.congested and self.transport.get_write_buffer_size() >= unsent:
                raise limit.error()
        if self.closed:
            raise Closed(502, "the connection was closed")

    def end_output(self) -> bool:
        """Half-close, where the transport can."""
        self.flush()
        if self.closed or self.transport.is_closing() or not self.transport.can_write_eof():
            return False
        with contextlib.suppress(OSError):
            self.transport.write_eof()
        return True

    def close(self, limit: TimeLimit) -> None:
        """Close once everything is sent, but do not wait for ever on a peer that stopped reading."""
        self.flush()
        unsent = 0 if self.closed else self.transport.get_write_buffer_size()
        self.transport.close()
        if unsent:
            self.loop.call_later(limit.seconds, self._abort_if_stuck, unsent, limit)

    def _abort_if_stuck(self, unsent: int, limit: TimeLimit) -> None:
        if not self.closed and self.transport.get_write_buffer_size() >= unsent:
            self.abort()
        elif not self.closed:
            self.close(limit)

    def abort(self) -> None:
        self.flush()
        self.transport.abort()

    def reset(self) -> None:
        """End with a TCP reset, which is the only way to say that a body without framing is not whole."""
        reset_on_close(self.transport)
        self.abort()


async def relay(one: Peer, ones: Incoming, other: Peer, others: Incoming, idle: TimeLimit) -> None:
    """Carry bytes both ways, after a protocol upgrade, until both ends are done or neither has spoken for too long."""
    last_heard = one.loop.time()

    async def carry(source: Peer, stream: Incoming, sink: Peer) -> None:
        nonlocal last_heard
        while True:
            if data := source.take(stream):
                last_heard = source.loop.time()
                sink.write(data)
                await sink.drain(idle)
            elif stream.complete or source.closed:
                if source.closed or not sink.end_output():
                    sink.close(idle)
                return
            else:
                try:
                    await source.more(idle)
                except Timeout:
                    if source.loop.time() - last_heard >= idle.seconds - 0.01:
                        raise

    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(carry(one, ones, other))
            group.create_task(carry(other, others, one))
    except* WireError:
        pass
    finally:
        one.close(idle)
        other.close(idle)
