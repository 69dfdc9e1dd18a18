"""A TLS connection on the event loop.

asyncio's own TLS transport allocates 256 KiB for each connection before its handshake, which a
receiver with thousands of connections, or with strangers at the door, cannot afford.
"""

import asyncio
import socket
import ssl
from contextlib import suppress

_RECORD = 16384
BATCH = 256 << 10
_BACKLOG = 256 << 10  # replies that a peer may leave unread before we stop reading it


class Channel:
    def __init__(self, raw: socket.socket, context: ssl.SSLContext) -> None:
        raw.setblocking(False)
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = context.wrap_socket(raw, server_side=True, do_handshake_on_connect=False)
        self._fd = self._socket.fileno()
        self._loop = asyncio.get_running_loop()
        self._out = bytearray()
        self._retry = 0  # OpenSSL wants a write that would block repeated with the same length
        self._flushing = False
        self._drained: asyncio.Event | None = None
        self._closed = False
        # The loop goes on watching between reads, as each change costs a system call.
        self._watched = self._writing = self._echo = False
        self._reader: asyncio.Future[None] | None = None
        self._dry = False  # the last read found nothing more

    async def handshake(self) -> None:
        while True:
            try:
                return self._socket.do_handshake()
            except ssl.SSLWantReadError:
                await self._readable()
            except ssl.SSLWantWriteError:
                await asyncio.sleep(0.05)

    async def receive(self, most: int = BATCH) -> list[bytes]:
        """Empty at the end of the stream. Other connections get a turn before each batch."""
        if len(self._out) > _BACKLOG:
            self._drained = asyncio.Event()
            await self._drained.wait()
        await (self._readable() if self._dry else asyncio.sleep(0))
        self._dry = False
        parts: list[bytes] = []
        size, read = 0, self._socket.read
        while size < most:
            try:
                part = read(_RECORD)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                if parts:
                    self._dry = True
                    break
                await self._readable()
                continue
            if not part:
                break
            parts.append(part)
            size += len(part)
        return parts

    def send(self, data: bytes) -> None:
        """What is sent in one turn of the loop leaves in one packet."""
        self._out += data
        if not self._flushing:
            self._flushing = True
            self._loop.call_soon(self._flush)

    async def linger(self, seconds: float) -> None:
        """Closing with unread input sends a reset, which could overtake our last words."""
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(seconds):
                while await self.receive():
                    pass

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.remove_writer(self._fd)
            self._loop.remove_reader(self._fd)
            self._socket.close()

    def _flush(self) -> None:
        if self._closed:
            return
        try:
            while self._out:
                self._retry = self._retry or min(len(self._out), _RECORD)
                del self._out[: self._socket.send(self._out[: self._retry])]
                self._retry = 0
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            self._writing = True
            self._loop.add_writer(self._fd, self._flush)
            return
        except OSError:
            self._out.clear()  # the reading side will meet the same fault
        if self._writing:
            self._loop.remove_writer(self._fd)
        self._flushing = self._writing = False
        if self._drained is not None:
            self._drained.set()

    async def _readable(self) -> None:
        self._reader = self._loop.create_future()
        if not self._watched:
            self._watched = True
            self._loop.add_reader(self._fd, self._on_readable)
        try:
            await self._reader
        finally:
            self._reader = None

    def _on_readable(self) -> None:
        if self._echo:
            self._echo = False
        elif self._reader is None:
            self._watched = False
            self._loop.remove_reader(self._fd)
        elif not self._reader.done():
            self._reader.set_result(None)
            self._echo = True  # the loop polls once more before the reader has had its turn
