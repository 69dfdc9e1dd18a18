"""Accepts gateways, and keeps strangers cheap."""

import asyncio
import hashlib
import itertools
import logging
import math
import os
import resource
import socket
import sqlite3
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from flowroute.errors import FlowrouteError
from flowroute.receiver import catalog, identity, layout
from flowroute.receiver.channel import BATCH, Channel
from flowroute.receiver.onward.courier import Courier
from flowroute.receiver.onward.recall import Recalls
from flowroute.receiver.onward.settings import Onward
from flowroute.receiver.peer import Peer, Services
from flowroute.receiver.room import Room
from flowroute.receiver.store import Store
from flowroute.text import printable
from flowroute.wire import frames
from flowroute.wire.frames import ProtocolError, Reason
from flowroute.wire.session import Session, Side, VersionError
from flowroute.wire.token import join_address

log = logging.getLogger(__name__)

ACCEPT_AT_ONCE = 8  # in one turn of the loop, which is long when the receiver is busy


@dataclass(frozen=True, slots=True)
class Limits:
    gateway_bytes: int = 10**13
    connections: int = 16384
    gateway_connections: int = 256
    strangers: int = 1024  # connections that have not yet shown a token
    handshake: float = 15.0
    silence: float = 900.0


class _RefusedError(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(eq=False, slots=True)
class _Visit:
    address: str
    task: "asyncio.Task[None]" = field(init=False)
    heard: float = field(default_factory=time.monotonic)
    secret_sha256: str = ""
    run: bytes = b""
    dismissal: _RefusedError | None = None

    def dismiss(self, reason: Reason, message: str) -> None:
        if self.dismissal is None:
            self.dismissal = _RefusedError(reason, message)
            self.task.cancel()


def listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(
            address, family=family, backlog=4096, dualstack_ipv6=address[0] == "::"
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise FlowrouteError(
            f"cannot listen on {join_address(host, port)}: {cause}. Give --listen a free port and "
            "an address of this machine, or 0.0.0.0 for all of them."
        ) from None


class Server:
    def __init__(self, root: Path, listener: socket.socket, limits: Limits, onward: Onward) -> None:
        self._private = root / layout.PRIVATE
        self._context = identity.server_context(self._private)
        self._listener = listener
        self._limits = limits
        try:
            store = Store(root, onward.orders)
        except sqlite3.Error as error:
            raise self._damaged(error) from None
        room = Room(root, limits.gateway_bytes)
        self.courier = Courier(store, onward)
        recalls = Recalls(store, room, self.courier) if onward.destination else None
        self.services = Services(store, room, recalls)
        self.gateways: dict[str, dict[bytes, _Visit]] = {}
        self.refusals: Counter[Reason] = Counter()
        self._strangers: dict[_Visit, None] = {}
        self._visits: set[_Visit] = set()
        self._last_complaint: dict[Reason, float] = {}
        self._stopping = asyncio.Event()
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self._most_visits = min(limits.connections, most - 64)  # the store needs a few too

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        store = self.services.store
        chores = (self._accept(), self._patrol(), store.commit_forever(), self._stopping.wait())
        tasks = [asyncio.create_task(chore) for chore in (*chores, *self.courier.chores())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        except sqlite3.Error as error:
            raise self._damaged(error) from None
        finally:
            tasks += [visit.task for visit in self._visits]
            tasks += self.services.recalls.tasks if self.services.recalls else ()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            with suppress(sqlite3.Error):
                await store.commit()
            store.close()

    def _damaged(self, error: sqlite3.Error) -> FlowrouteError:
        catalog.suspect(self._private)
        return FlowrouteError(
            f"the store's catalog is damaged ({error}). Start the receiver again to rebuild it."
        )

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        self._listener.setblocking(False)
        for count in itertools.count():
            try:
                raw, (address, *_) = await loop.sock_accept(self._listener)
            except OSError as error:
                self._complain("a connection", Reason.LIMIT, str(error.strerror))
                await asyncio.sleep(0.1)
                continue
            visit = _Visit(address.removeprefix("::ffff:"))
            crowded = len(self._visits) >= self._most_visits
            if self._strangers and (crowded or len(self._strangers) >= self._limits.strangers):
                # The oldest goes, so idle sockets cannot keep a real gateway out.
                oldest = next(iter(self._strangers))
                del self._strangers[oldest]
                oldest.dismiss(Reason.LIMIT, "too many connections have shown no token")
            self._strangers[visit] = None
            self._visits.add(visit)
            visit.task = asyncio.create_task(self._visit(visit, raw))
            if count % ACCEPT_AT_ONCE == 0:
                await asyncio.sleep(0)

    async def _visit(self, visit: _Visit, raw: socket.socket) -> None:
        channel = None
        secure = False
        try:
            channel = Channel(raw, self._context)
            session = Session(Side.GATEWAY)
            try:
                await channel.handshake()
                secure = True
                while (hello := session.next()) is None:
                    if not (data := await channel.receive(1)):
                        return
                    session.feed(*data)
                assert isinstance(hello, frames.Hello)
                await self._serve(visit, channel, session, hello)
                return
            except asyncio.CancelledError:
                if visit.dismissal is None:
                    raise
                visit.task.uncancel()
                refusal = visit.dismissal
            except ProtocolError as error:
                reason = Reason.VERSION if isinstance(error, VersionError) else Reason.PROTOCOL
                refusal = _RefusedError(reason, str(error))
            except _RefusedError as error:
                refusal = error
            visit.dismissal = refusal
            # After a gateway's restart nobody is there to be replaced; one that is will say so.
            if refusal.reason not in (Reason.STALE, Reason.REPLACED):
                self._complain(visit.address, refusal.reason, str(refusal))
            if secure:
                channel.send(frames.encode(frames.Refusal(refusal.reason, str(refusal).encode())))
                await channel.linger(0.5)
        except OSError as error:
            log.debug("connection from %s ended: %s", visit.address, error)
        except sqlite3.Error as error:
            catalog.suspect(self._private)
            self._complain(visit.address, Reason.DISK, f"the catalog cannot be read: {error}")
        finally:
            self._strangers.pop(visit, None)
            self._visits.discard(visit)
            (channel or raw).close()

    async def _serve(
        self, visit: _Visit, channel: Channel, session: Session, hello: frames.Hello
    ) -> None:
        name = hello.gateway.decode("ascii", "replace")
        visit.secret_sha256 = hashlib.sha256(hello.secret).hexdigest()
        if objection := identity.objection(self._private, name, visit.secret_sha256):
            raise _RefusedError(*objection)
        store = self.services.store
        welcome = frames.encode(frames.Welcome(frames.VERSION, store.catalog_id, store.serial))
        if hello.slot == frames.CHECK_SLOT:
            channel.send(welcome)
            await channel.linger(2.0)
            return
        self._admit(visit, name, hello)
        peer = Peer(self.services, channel, hello)
        try:
            channel.send(welcome)
            while True:
                await peer.handle(session)
                # What has been read is in our memory until the gateway's turn comes.
                contended = store.shares.contended(hello.gateway)
                most = BATCH // 8 if contended else max(BATCH, session.missing)
                if not (data := await channel.receive(most)):
                    return
                visit.heard = time.monotonic()
                session.feed(*data)
                del data
        finally:
            store.leave(peer)
            slots = self.gateways.get(name, {})
            if slots.get(hello.slot) is visit:
                del slots[hello.slot]
                if not slots:
                    del self.gateways[name]
                    store.saw(name, visit.address, time.monotonic() - visit.heard)
                    log.info("gateway %s has left", name)

    def _admit(self, visit: _Visit, name: str, hello: frames.Hello) -> None:
        slots = self.gateways.get(name, {})
        if not slots:
            log.info("gateway %s connected from %s", name, visit.address)
            self.services.store.saw(name, visit.address, 0.0)
        for slot, other in list(slots.items()):
            if other.run != hello.run:
                message = "another gateway has connected with this token; invite each one by itself"
                slots.pop(slot).dismiss(Reason.REPLACED, message)
            elif slot == hello.slot:
                slots.pop(slot).dismiss(Reason.STALE, "a newer connection has replaced this one")
        if len(slots) >= self._limits.gateway_connections:
            raise _RefusedError(Reason.LIMIT, f"a gateway may have {len(slots)} connections")
        if len(self._visits) - len(self._strangers) >= self._most_visits:
            raise _RefusedError(Reason.LIMIT, f"the receiver has {self._most_visits} connections")
        self._strangers.pop(visit, None)
        visit.run = hello.run
        slots[hello.slot] = visit
        self.gateways[name] = slots

    async def _patrol(self) -> None:
        """Enforces the time limits, and notices `revoke` and `invite`."""
        invitations = self._private / "gateways"
        stamps = [0, 0]
        noted = time.monotonic()
        while True:
            await asyncio.sleep(0.25)
            now = time.monotonic()
            for visit in self._strangers:
                if now - visit.heard < self._limits.handshake:
                    break
                visit.dismiss(Reason.LIMIT, f"no token within {self._limits.handshake:g} s")
            with suppress(OSError):
                # Checked twice, since a second change may share the first one's time stamp.
                stamps.append(invitations.stat().st_mtime_ns)
                if stamps.pop(0) != stamps[-1]:
                    self._check_tokens()
            if now - noted > min(30.0, self._limits.silence):
                noted = now
                self._note_who_is_here(now)

    def _check_tokens(self) -> None:
        for name, slots in self.gateways.items():
            secrets = {visit.secret_sha256 for visit in slots.values()}
            objections = {each: identity.objection(self._private, name, each) for each in secrets}
            for visit in slots.values():
                if objection := objections[visit.secret_sha256]:
                    visit.dismiss(*objection)

    def _note_who_is_here(self, now: float) -> None:
        for name, slots in self.gateways.items():
            latest = max(slots.values(), key=lambda visit: visit.heard)
            self.services.store.saw(name, latest.address, now - latest.heard)
            for visit in slots.values():
                if now - visit.heard > self._limits.silence:
                    visit.dismiss(Reason.STALE, "the connection has been silent for too long")

    def _complain(self, who: str, reason: Reason, message: str) -> None:
        """One line a minute for each kind, since anyone on the internet can cause these."""
        self.refusals[reason] += 1
        if time.monotonic() - self._last_complaint.get(reason, -math.inf) > 60:
            self._last_complaint[reason] = time.monotonic()
            log.warning("refused %s: %s", who, printable(message))
