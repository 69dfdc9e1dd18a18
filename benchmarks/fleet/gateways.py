"""Simulated gateways: real TLS connections and real frames, but no spool, journal or selector.

Each keeps the six connections that a gateway with three uplinks has, pings as that would, and dials
again with the same pauses.
"""

import asyncio
import hashlib
import itertools
import math
import os
import random
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from flowroute.sending.path import KEEP_ALIVE, PING_BUSY, PING_IDLE, PING_METERED
from flowroute.wire import frames
from flowroute.wire.digest import Digest, short_mark
from flowroute.wire.session import Session, Side
from flowroute.wire.token import Token

RECORD = 200  # bytes
LOG = b"records.log"

_context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
_context.check_hostname, _context.verify_mode = False, ssl.CERT_NONE


def record(gateway: str, number: int) -> bytes:
    return hashlib.shake_128(f"{gateway}/{number}".encode()).digest(RECORD)


def file_name(number: int) -> bytes:
    return b"%d.rec" % number


def seal(attempt: int, data: bytes) -> frames.Seal:
    digest = Digest()
    digest.update(data)
    return frames.Seal(attempt, len(data), digest.value(), time.time_ns(), True, False)


def whole(attempt: int, order: int, generation: bytes, name: bytes, data: bytes) -> frames.Whole:
    facts = (short_mark(data).value, time.time_ns(), len(data), len(name))
    return frames.Whole(attempt, order, generation, *facts, name + data)


@dataclass
class Tally:
    acknowledged: list[tuple[float, float, str]] = field(default_factory=list)  # due, done, who
    welcomes: list[float] = field(default_factory=list)
    connections: int = 0
    troubles: int = 0


class Line:
    """asyncio's own TLS would cost the simulator more than the receiver spends."""

    def __init__(self, interface: str) -> None:
        self._loop = asyncio.get_running_loop()
        self._socket = socket.socket()
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._session = Session(Side.RECEIVER)
        self._out = b""
        self._readable = asyncio.Event()

    async def dial(self, token: Token, run: bytes, slot: bytes, on_answer: Callable) -> None:
        async with asyncio.timeout(3.5):
            await self._loop.sock_connect(self._socket, (token.host, token.port))
        on_answer()
        self._socket = _context.wrap_socket(self._socket, do_handshake_on_connect=False)
        self._loop.add_reader(self._socket.fileno(), self._readable.set)
        async with asyncio.timeout(6):
            await self._when_readable(self._socket.do_handshake)
        assert hashlib.sha256(self._socket.getpeercert(True)).digest() == token.fingerprint
        self.say(frames.Hello(frames.VERSION, run, token.secret, slot, token.gateway.encode()))
        async with asyncio.timeout(6):
            if not isinstance(await self.hear(), frames.Welcome):
                raise ConnectionRefusedError

    def say(self, *said: frames.Frame) -> None:
        self._out += b"".join(map(frames.encode, said))
        try:
            while self._out:
                self._out = self._out[self._socket.send(self._out) :]
        except OSError:
            pass  # it goes with the next, or `hear` meets the fault

    async def hear(self) -> frames.Frame:
        while (frame := self._session.next()) is None:
            if not (data := await self._when_readable(self._socket.recv, 16384)):
                raise ConnectionResetError
            self._session.feed(data)
        return frame

    def close(self) -> None:
        if isinstance(self._socket, ssl.SSLSocket):
            self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    async def _when_readable(self, function: Callable, *arguments: object):
        while True:
            try:
                return function(*arguments)
            except ssl.SSLWantReadError:
                self._readable.clear()
                await self._readable.wait()


class Gateway:
    """Sends its records as files of their own, or with `log` as lines of one open file."""

    def __init__(self, token: Token, interfaces: list[str], log: bool, tally: Tally) -> None:
        self.name = token.gateway
        self.log = log
        self.written = 0
        self.waiting: dict[int, float] = {}  # when each unacknowledged record was written
        self._token, self._interfaces, self._tally = token, interfaces, tally
        self._run = os.urandom(16)
        self._chance = random.Random(self.name)
        self._attempts = itertools.count(1)
        self._usable: list[Line] = []
        self._sent: dict[int, int] = {}  # the record of each attempt
        self._never_sent = 0
        self._log_attempt, self._log_sent = 0, None

    async def stay_connected(self) -> None:
        async with asyncio.TaskGroup() as group:
            for number, interface in enumerate(self._interfaces):
                answering = asyncio.Event()
                for bulk in (False, True):
                    group.create_task(self._keep_up(number, interface, bulk, answering))

    async def write(self, start: float, seconds: int) -> None:
        """On a fixed schedule, so that a delay in sending counts against the receiver."""
        start += self._chance.random()
        for second in range(seconds):
            await asyncio.sleep(start + second - time.monotonic())
            self.waiting[self.written] = start + second
            self.written += 1
            self._send(self.written - 1)

    async def _keep_up(self, uplink: int, interface: str, bulk: bool, answering) -> None:
        slot, failures = b"%7d%d" % (uplink + 1, bulk), 0
        while True:
            line = Line(interface)
            try:
                await line.dial(self._token, self._run, slot, answering.set)
                failures = 0
                await self._carry(line, uplink, bulk)
            except OSError:
                failures += 1
            finally:
                line.close()
            if failures and bulk:
                await asyncio.sleep(min(5.0, 0.1 * 2 ** min(failures, 6)))
                await answering.wait()
            elif failures:
                answering.clear()
                longest = 3.0 if self.waiting else PING_METERED if uplink else 2 * PING_IDLE
                pause = min(longest, 0.25 * 2 ** min(failures, 12))
                await asyncio.sleep(pause * self._chance.uniform(0.4, 1.0))

    async def _carry(self, line: Line, uplink: int, bulk: bool) -> None:
        self._tally.welcomes.append(time.monotonic())
        self._tally.connections += 1
        pinging = asyncio.create_task(self._ping(line, uplink, bulk))
        if not bulk:
            self._usable.append(line)
            if len(self._usable) == 1:
                self._resume()
        try:
            while True:
                self._heed(await line.hear())
        except OSError:
            return
        finally:
            pinging.cancel()
            self._tally.connections -= 1
            if not bulk:
                carried = self._usable[0] is line
                self._usable.remove(line)
                if carried and self._usable:
                    self._resume()

    async def _ping(self, line: Line, uplink: int, bulk: bool) -> None:
        """All uplinks but the first are metered."""
        share = self._chance.random()
        while True:
            every = KEEP_ALIVE if bulk else PING_METERED if uplink else PING_IDLE
            if self.written and self._usable[:1] == [line]:
                every = PING_BUSY
            await asyncio.sleep(every * share)
            line.say(frames.Ping(0))
            share = 1

    def _generation(self, number: int) -> bytes:
        return hashlib.sha256(self._run + b"%d" % number).digest()[:16]

    def _resume(self) -> None:
        self._sent.clear()
        self._log_attempt, self._log_sent = 0, None
        for number in self.waiting:
            self._send(number)

    def _send(self, number: int) -> None:
        if not self._usable:
            return
        line, data = self._usable[0], record(self.name, number)
        if not self.log:
            self._sent[attempt := next(self._attempts)] = number
            generation, name = self._generation(number), file_name(number)
            if number >= self._never_sent:
                self._never_sent = number + 1
                line.say(whole(attempt, number, generation, name, data))
            else:
                again = frames.Open(attempt, number, generation, frames.NO_BASE, False, True, name)
                line.say(again, frames.Data(attempt, 0, data), seal(attempt, data))
        elif not self._log_attempt:
            attempt = self._log_attempt = next(self._attempts)
            line.say(frames.Open(attempt, 0, self._generation(0), frames.NO_BASE, True, False, LOG))
        elif self._log_sent is not None and self._log_sent <= number:
            line.say(frames.Data(self._log_attempt, number * RECORD, data))

    def _heed(self, frame: frames.Frame) -> None:
        if isinstance(frame, frames.Trouble):
            self._tally.troubles += 1
            self._resume()
        elif isinstance(frame, frames.Have) and frame.attempt == self._log_attempt:
            self._log_sent = frame.length // RECORD
            self._acknowledge(frame.durable // RECORD)
            for number in self.waiting:
                self._send(number)
        elif isinstance(frame, frames.Durable) and self.log:
            self._acknowledge(frame.length // RECORD)
        elif isinstance(frame, frames.Durable) and frame.done:
            number = self._sent.pop(frame.attempt, math.inf)
            self._acknowledge(number + 1, number)

    def _acknowledge(self, below: float, least: float = 0) -> None:
        for number in [number for number in self.waiting if least <= number < below]:
            self._tally.acknowledged.append((self.waiting.pop(number), time.monotonic(), self.name))
