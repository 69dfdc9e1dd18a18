"""The thread that probes every uplink at once and watches its counters."""

import math
import os
import selectors
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from flowroute.config.model import ProbeConfig
from flowroute.links.counters import Counters, read_counters
from flowroute.links.egress import Egress
from flowroute.links.portal import find_portal
from flowroute.links.probes import Probe, prepare
from flowroute.links.table import LinkTable
from flowroute.links.watch import NEVER, Orders, Sent, Watch

_BUSY_POLL, _IDLE_POLL = 0.1, 0.5
_WORTH_TELLING = 20_000  # bit/s
# Seconds between HTTP probes: of a free link, and of a captive one. The second pair is for metered.
_HTTP_INTERVALS = {False: (15.0, 3.0), True: (3600.0, 120.0)}


@dataclass(frozen=True, slots=True)
class Assignment:
    egress: Egress
    orders: Orders | None  # None: there is nobody to probe
    http: ProbeConfig | None = None
    metered: bool = False


@dataclass(slots=True)
class _Link:
    name: str
    assignment: Assignment
    watch: Watch | None
    probes: dict[Sent, Probe] = field(default_factory=dict)
    counters: Counters | None = None
    told: tuple[float, Counters] | None = None
    alarmed: bool = False
    fetching: bool = False
    fetched: float = NEVER
    fetch_failures: int = 0
    captive: bool = False


class Prober:
    """Any thread may call it. It reaches the table only through `post`."""

    def __init__(self, table: LinkTable, post: Callable[..., object]) -> None:
        self.refused: frozenset[str] = frozenset()  # targets that we lack the right to probe
        self._table, self._post = table, post
        self._links: dict[str, _Link] = {}
        self._inbox: deque[Callable[[], object]] = deque()
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._bell, selectors.EVENT_READ)
        self._counted = NEVER
        self._running = True
        self._closing = threading.Lock()

    def assign(self, assignments: Mapping[str, Assignment]) -> None:
        self._ask(self._assign, assignments)

    def doubt(self, name: str) -> None:
        self._ask(self._doubt, name)

    def stop(self) -> None:
        self._ask(setattr, self, "_running", False)

    def run(self) -> None:
        try:
            while self._running:
                for key, _ in self._selector.select(self._step()):
                    if key.data:
                        self._read(*key.data)
                    else:
                        os.eventfd_read(self._bell)
                while self._inbox:
                    self._inbox.popleft()()
        finally:
            self._assign({})
            with self._closing:
                self._running = False
                self._selector.close()
                os.close(self._bell)

    def _ask(self, action: Callable[..., object], *arguments: object) -> None:
        with self._closing:
            if self._running:
                self._inbox.append(partial(action, *arguments))
                os.eventfd_write(self._bell, 1)

    def _tell(self, name: str, method: Callable[..., object], *arguments: object) -> None:
        self._post(method, self._table, name, *arguments)

    def _assign(self, assignments: Mapping[str, Assignment]) -> None:
        for name, link in list(self._links.items()):
            if name not in assignments or _essence(assignments[name]) != _essence(link.assignment):
                for sent in list(link.probes):
                    self._close(link, sent)
                del self._links[name]
                self._tell(name, LinkTable.targets_failing, ())
                self._tell(name, LinkTable.captive, None)
        for name, assignment in assignments.items():
            orders = assignment.orders
            if name not in self._links:
                tell = partial(self._tell, name)
                watch = Watch(orders, tell, time.monotonic()) if orders else None
                self._links[name] = _Link(name, assignment, watch)
            link = self._links[name]
            link.assignment = assignment
            if link.watch and orders:
                link.watch.orders = orders
        asked = (each.orders.targets for each in assignments.values() if each.orders)
        self.refused &= {target.written for targets in asked for target in targets}

    def _doubt(self, name: str) -> None:
        if (link := self._links.get(name)) and link.watch:
            link.watch.doubt(time.monotonic())

    def _step(self) -> float:
        """Returns the time until the next step."""
        now = time.monotonic()
        watches = {name: link.watch for name, link in self._links.items() if link.watch}
        poll = _BUSY_POLL if any(watch.busy for watch in watches.values()) else _IDLE_POLL
        if now - self._counted >= poll - 0.01:
            self._count(now)
        alone = all(watch.down for watch in watches.values())
        for link in self._links.values():
            if watch := link.watch:
                watch.receiver_heard(self._table.receiver_heard.get(link.name, NEVER))
                failing = watch.failing
                for sent in watch.due(now, alone):
                    self._send(link, sent)
                for other in watches.values() if failing != watch.failing else ():
                    changed = set(failing) ^ set(watch.failing)
                    if news := changed & (set(other.failing) ^ set(watch.failing)):
                        other.hearsay(news, now)
                for sent in link.probes.keys() - set(watch.pending):
                    self._close(link, sent)
            self._fetch_if_due(link, now)
        self._judge(watches, now)
        waits = [watch.wait(now) for watch in watches.values()]
        return max(0.0, min([self._counted + poll - now, *waits]))

    def _judge(self, watches: Mapping[str, Watch], now: float) -> None:
        """A silence on all links may be the targets'. It must not chase traffic round the links."""
        for name, watch in watches.items():
            link = self._links[name]
            if watch.suspect(now) and not link.alarmed:
                for other in watches.values():
                    other.doubt(now)
            link.alarmed = watch.down or watch.suspect(now)
        standing = [watch for watch in watches.values() if not watch.down]
        condemned = [watch for watch in standing if watch.condemned(now)]
        if condemned and (condemned == standing or any(w.check is None for w in standing)):
            wavering = [name for name, w in watches.items() if w.check and not w.down]
            reasons = {name: w.condemn() for name, w in watches.items() if w in condemned}
            self._post(self._table.silent, reasons, wavering, now)

    def _count(self, now: float) -> None:
        seconds, self._counted = now - self._counted, now
        interfaces = {link.assignment.egress.interface for link in self._links.values()}
        try:
            readings = read_counters(interfaces)
        except OSError:  # out of descriptors, say
            readings = {}
        for link in self._links.values():
            if (reading := readings.get(link.assignment.egress.interface)) is None:
                link.counters = None  # or the next reading would look like a burst
                continue
            if link.watch and link.counters and math.isfinite(seconds):
                link.watch.traffic(reading.since(link.counters), seconds)
            link.counters = reading
            then, earlier = link.told = link.told or (now, reading)
            if now - then >= 0.45:
                moved, link.told = reading.since(earlier), (now, reading)
                rates = [8 * n / (now - then) for n in (moved.sent_bytes, moved.received_bytes)]
                if max(rates) >= _WORTH_TELLING:
                    self._tell(link.name, LinkTable.traffic, *rates, now)

    def _send(self, link: _Link, sent: Sent) -> None:
        """A probe that cannot be sent is one that is not answered."""
        try:
            probe = prepare(sent.target, link.assignment.egress)
        except PermissionError:
            if link.watch and sent.target in link.watch.orders.targets:
                self.refused |= {sent.target.written}
            return
        except OSError:
            return
        try:
            sent.at = time.monotonic()
            probe.send()
        except OSError:
            probe.close()
            return
        link.probes[sent] = probe
        self._selector.register(probe.socket, probe.events, (link, sent))

    def _read(self, link: _Link, sent: Sent) -> None:
        now, probe = time.monotonic(), link.probes[sent]
        try:
            if not probe.read():
                return
            assert link.watch
            was_down = link.watch.down
            link.watch.answered(sent, now, probe.resent)
            if was_down and not link.watch.down:
                link.fetched = NEVER  # it may have come back captive
        except BlockingIOError:
            return
        except OSError:
            pass
        self._close(link, sent)

    def _close(self, link: _Link, sent: Sent) -> None:
        probe = link.probes.pop(sent)
        self._selector.unregister(probe.socket)
        probe.close()

    def _fetch_if_due(self, link: _Link, now: float) -> None:
        assignment = link.assignment
        thrifty = assignment.metered and not (link.watch and link.watch.busy)
        interval = _HTTP_INTERVALS[thrifty][link.captive or link.fetch_failures == 1]
        if assignment.http and not link.fetching and now - link.fetched >= interval:
            link.fetching, link.fetched = True, now
            arguments = (link, assignment.http, assignment.egress)
            threading.Thread(target=self._fetch, args=arguments, name="http", daemon=True).start()

    def _fetch(self, link: _Link, probe: ProbeConfig, egress: Egress) -> None:
        try:
            self._ask(self._fetched, link, find_portal(probe, egress), True)
        except OSError:
            self._ask(self._fetched, link, None, False)

    def _fetched(self, link: _Link, portal: str | None, answered: bool) -> None:
        link.fetching = False
        link.fetch_failures = 0 if answered else link.fetch_failures + 1
        if self._links.get(link.name) is link and link.fetch_failures != 1:
            link.captive = portal is not None
            self._tell(link.name, LinkTable.captive, portal, not answered)


def _essence(assignment: Assignment) -> object:
    """What a link's past probes depend on."""
    orders = assignment.orders
    return replace(assignment, orders=None, metered=False), orders and orders.targets
