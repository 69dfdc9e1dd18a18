"""The thread that follows the kernel's events and keeps our part of it as it should be."""

import math
import os
import select
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from pyroute2.netlink import rtnl

from flowroute.config.model import Config
from flowroute.errors import FlowrouteError
from flowroute.links.counters import Counters, read_counters
from flowroute.links.netlink import HEADER, Netlink
from flowroute.routing.router import Router
from flowroute.routing.state import Exit, Steering
from flowroute.routing.upkeep import Account

_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV6_ROUTE
    | rtnl.RTMGRP_IPV4_RULE
    | rtnl.RTMGRP_IPV6_RULE
)
_SETTLE = 0.03  # events come in bursts
_READ_AGAIN = 30.0  # IPv4 routes can vanish, and sysctls change, without an event
_LOOK = 0.5
_RETRY = 1.0
_SWEEP_AGAIN = 0.15
_QUIET_BYTES = 1500  # probes alone stay under this
_COUNT_ANYWAY = 15.0


@dataclass(frozen=True, slots=True)
class Report:
    config: Config
    exits: tuple[Exit, ...] = ()
    backend: str | None = None
    warnings: tuple[str, ...] = ()
    repairs: int = 0


@dataclass(frozen=True, slots=True)
class Tally:
    at: float = 0.0
    routed: Mapping[Account, int] = field(default_factory=dict)  # bytes since the start
    sent: Mapping[str, int] = field(default_factory=dict)  # by uplink, whoever sent them


class Keeper:
    """`order` and `stop` are for other threads. The callbacks run on this one."""

    def __init__(
        self,
        router: Router,
        config: Config,
        on_report: Callable[[Report], object],
        on_tally: Callable[[Tally], object],
    ) -> None:
        self._orders = self._applied_config, self._applied_steering = config, Steering()
        self._running = True
        self._router = router
        self._on_report, self._on_tally = on_report, on_tally
        self._events = Netlink(groups=_GROUPS)  # before the first reading, so that none is missed
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._due = dict.fromkeys(("reconcile", "sweep", "look", "count"), math.inf)
        self._rested = 0.0
        self._failure: str | None = None
        self._told: Report | None = None
        self._devices: dict[str, Counters] = {}
        self._quiet = False
        self._counted_at = 0.0

    def first_report(self) -> Report:
        self._router.reconcile()
        now = time.monotonic()
        self._due.update(reconcile=now + _READ_AGAIN, look=now, count=now)
        self._told = self._report()
        return self._told

    def order(self, config: Config, steering: Steering) -> None:
        self._orders = config, steering
        os.eventfd_write(self._bell, 1)

    def stop(self) -> None:
        self._running = False
        os.eventfd_write(self._bell, 1)

    def close(self) -> None:
        self._events.close()
        os.close(self._bell)

    def run(self) -> None:
        poller = select.poll()
        poller.register(self._bell, select.POLLIN)
        poller.register(self._events, select.POLLIN)
        while self._running:
            wait = max(0.0, min(self._due.values()) - time.monotonic())
            for ready, _ in poller.poll(math.ceil(wait * 1000)):
                if ready == self._bell:
                    os.eventfd_read(self._bell)
                else:
                    self._note_events()
            try:
                self._step()
            except (OSError, FlowrouteError) as error:
                self._failure = f"cannot change the kernel's routing, and keeps trying: {error}"
                self._due = dict.fromkeys(self._due, time.monotonic() + _RETRY)
            report = self._report()
            if not self._told or report.config is not self._told.config or report != self._told:
                self._told = report
                self._on_report(report)

    def _note_events(self) -> None:
        events = self._events.events()
        now = time.monotonic()
        for event in [b""] if events is None else events:
            kind = HEADER.unpack_from(event)[1] if event else None
            if kind not in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE) or event[HEADER.size + 1] == 0:
                self._by("reconcile", max(now + _SETTLE, self._rested))
            if kind in (rtnl.RTM_DELROUTE, rtnl.RTM_DELRULE, rtnl.RTM_DELLINK):
                self._by("sweep", now + 2)  # what went that way may now need translating

    def _by(self, job: str, moment: float) -> None:
        self._due[job] = min(self._due[job], moment)

    def _take(self, job: str, following: float) -> bool:
        now = time.monotonic()
        if now < self._due[job]:
            return False
        self._due[job] = now + following
        return True

    def _step(self) -> None:
        router, began = self._router, time.monotonic()
        config, steering = self._orders
        if config is not self._applied_config:
            self._applied_config, self._applied_steering = config, steering
            router.configure(config, steering)
            self._due["reconcile"] = began
        elif steering is not self._applied_steering:
            self._applied_steering = steering
            router.steer(steering)
            if router.sweeps_left:
                self._due["sweep"] = began
        if self._take("reconcile", _READ_AGAIN):
            router.reconcile()
            router.mend_firewall()
            self._failure = None
            # However fast events come, reading the kernel takes a small part of the time.
            self._rested = time.monotonic() + min(0.5, 5 * (time.monotonic() - began))
            if router.sweeps_left:
                self._due["sweep"] = began
        if self._take("sweep", math.inf):
            router.sweep()
        if self._take("look", _LOOK if router.firewall else _READ_AGAIN):
            router.mend_firewall()
        if router.sweeps_left:
            self._by("sweep", time.monotonic() + _SWEEP_AGAIN)
        if router.firewall:
            self._by("look", began + _LOOK)
            self._by("count", began + 5)
        if self._take("count", 1 if router.firewall else math.inf) and router.firewall:
            self._count()

    def _count(self) -> None:
        """The firewall's counters are dear to read, so the devices' say when it is worth it."""
        router, began = self._router, time.monotonic()
        assert router.firewall
        devices = read_counters({exit.interface for exit in router.exits})
        moved = [new.since(self._devices.get(name, Counters())) for name, new in devices.items()]
        quiet = all(each.sent_bytes + each.received_bytes < _QUIET_BYTES for each in moved)
        self._devices, was_quiet, self._quiet = devices, self._quiet, quiet
        if quiet and was_quiet and began - self._counted_at < _COUNT_ANYWAY:
            return
        self._counted_at = began
        router.firewall.count()
        sent = {
            e.name: devices[e.interface].sent_bytes for e in router.exits if e.interface in devices
        }
        self._on_tally(Tally(began, dict(router.totals), sent))
        self._due["count"] = began + min(5.0, max(1.0, 40 * (time.monotonic() - began)))

    def _report(self) -> Report:
        router, config = self._router, self._applied_config
        # If the kernel could not be read since a reload, the router's exits are those of before.
        configured = {(name, uplink.interface) for name, uplink in config.uplinks.items()}
        return Report(
            config,
            tuple(exit for exit in router.exits if (exit.name, exit.interface) in configured),
            router.firewall.backend.name if router.firewall else None,
            (*router.warnings, *filter(None, [self._failure])),
            router.repairs,
        )
