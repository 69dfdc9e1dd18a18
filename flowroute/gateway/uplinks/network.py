"""The gateway's side of the network: the interface table, its probes, and routed traffic."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from ipaddress import ip_address
from socket import socket
from typing import Any

from flowroute.config.model import Config, Target
from flowroute.errors import ConfigError, FlowrouteError
from flowroute.gateway.loop import Loop, Timer
from flowroute.gateway.uplinks import witnesses
from flowroute.gateway.uplinks.demand import Demand
from flowroute.gateway.uplinks.helm import Helm, View, flow_key
from flowroute.gateway.uplinks.hooks import Hooks
from flowroute.gateway.uplinks.keeper import Keeper, Report, Tally
from flowroute.links.discovery import FAMILIES, family_of
from flowroute.links.netlink import may_administer
from flowroute.links.portal import endpoint
from flowroute.links.prober import Assignment, Prober
from flowroute.links.table import Link, LinkTable, State
from flowroute.planning.model import Flow, Plan
from flowroute.routing.claim import claim
from flowroute.routing.firewall import require_program
from flowroute.routing.ledger import MOST_POLICIES, most_uplinks
from flowroute.routing.matching import routed_policies
from flowroute.routing.router import Router
from flowroute.routing.rules import require_kernel
from flowroute.routing.state import Portal, Steering

log = logging.getLogger(__name__)

_TICK = 0.5
_UNPRIVILEGED = (
    "without CAP_NET_ADMIN, sockets are bound to their devices (SO_BINDTODEVICE) and get no "
    "tables: each uplink needs a default route in the main table, and rp_filter must not be 1"
)


class Network:
    """For the loop's thread. The kernel, the probes and the hooks have threads of their own."""

    def __init__(self, config: Config, loop: Loop, on_change: Callable[[], object]) -> None:
        self.table = LinkTable(config.uplinks, self._table_changed, self._doubt)
        self._config, self._loop, self._on_change = config, loop, on_change
        self._policies = routed_policies(config)
        self._report = Report(config)
        self._demand = Demand()
        self._helm = Helm(self._demand)
        self._hooks = Hooks()
        self._plan, self._spared, self._steering = Plan(), frozenset[str](), Steering()
        self._privileged = self._running = self._change_posted = False
        self._claim: socket | None = None
        self._router: Router | None = None
        self._keeper: Keeper | None = None
        self._prober: Prober | None = None
        self._threads: list[threading.Thread] = []
        self._timer: Timer | None = None
        self._receivers: dict[int, Target] = {}  # by IP version
        self._assigned: Mapping[str, Assignment] = {}
        self._states: dict[str, State] = {}
        self._warned: set[str] = set()
        self._planned_for: dict[object, float] = {}

    def start(self) -> None:
        config = self._config
        self._privileged = may_administer()
        self._check(config)
        self._router = Router(config, managing=False)
        self._manage(config)
        post = self._loop.post
        self._keeper = Keeper(
            self._router,
            config,
            lambda report: post(self._reported, report),
            lambda tally: post(self._tallied, tally),
        )
        try:
            report = self._keeper.first_report()
        except OSError as error:
            raise FlowrouteError(
                f"the kernel refuses flowroute's routing ({error.strerror}): it must be built with "
                "policy routing (CONFIG_IP_MULTIPLE_TABLES)"
            ) from None
        self._prober = Prober(self.table, post)
        self._running = True
        self._reported(report)
        self._spawn("kernel", self._keeper.run)
        self._spawn("probes", self._prober.run)
        self._tick()

    def stop(self) -> None:
        """Undoes every change to the kernel, however far `start` came."""
        self._running = False
        if self._timer:
            self._timer.cancel()
        self._hooks.stop()
        if self._prober:
            self._prober.stop()
        if keeper := self._keeper:
            keeper.stop()
        while self._threads:
            self._threads.pop().join()
        if keeper:
            keeper.close()
        self._keeper = self._prober = None
        if self._claim and self._router:
            with self._claim:
                self._claim = None
                self._router.remove()

    def reconfigure(self, config: Config) -> None:
        """Raises before it changes anything."""
        self._check(config)
        self._manage(config)
        self._config, self._policies = config, routed_policies(config)
        self.table.configure(config.uplinks)
        if config.receiver is None:
            self._receivers = {}
        self._steer(config)
        self._table_changed()

    def receiver_at(self, address: str, port: int) -> None:
        """Where the receiver was last reached, which makes it a witness for routed traffic."""
        peer = ip_address(address.partition("%")[0])
        self._receivers[family_of(peer)] = Target("the receiver", "tcp", peer, port)
        self._assign()

    def routed_flows(self) -> list[Flow]:
        return self._helm.flows(self._policies, {u.name: u for u in self.table.uplinks()})

    def apply(self, plan: Plan, spared: frozenset[str]) -> None:
        self._plan, self._spared, before = plan, spared, self._spared
        if spared != before:
            self._assign()
        self._steer()

    def warnings(self) -> list[str]:
        config = self._config
        warnings = list(self._report.warnings)
        if not self._privileged and _needs_tables(config):
            warnings.append(_UNPRIVILEGED)
        warnings += witnesses.warnings(config, self._report.exits, self.table.snapshot())
        warnings += [
            f"{target} cannot be probed without CAP_NET_RAW: grant it, or use a tcp:// target"
            for target in sorted(self._prober.refused if self._prober else ())
        ]
        return warnings

    def status(self) -> dict[str, Any]:
        if self._config.routing is None:
            return {}
        policies: dict[str, dict[str, Any]] = {}
        for policy in self._policies:
            courses = [self._steering.courses.get((policy.name, f)) for f in FAMILIES]
            four, six = (_shares(course.shares if course else ()) for course in courses)
            policies[policy.name] = {
                "flow": flow_key(policy.name),
                "uplinks": four or six,
                "uplinks_ipv6": six,
                "demand_bps": round(self._demand.rates.get(policy.name, 0.0)),
                "bytes": {},
                "sent_bytes": {},
            }
        for (name, uplink, sent), total in self._demand.tally.routed.items():
            if entry := policies.get(name):
                entry["bytes"][uplink] = entry["bytes"].get(uplink, 0) + total
                if sent:
                    entry["sent_bytes"][uplink] = total
        report = self._report
        return {"backend": report.backend, "repairs": report.repairs, "policies": policies}

    def _check(self, config: Config) -> None:
        for what, count, most in (
            ("uplinks", len(config.uplinks), most_uplinks(config.kernel)),
            ("policies for connections", len(routed_policies(config)) - 1, MOST_POLICIES - 1),
        ):
            if count > most:
                raise ConfigError(f"there are {count} {what}, and room for {most}: remove some")
        if config.routing and not self._privileged:
            raise ConfigError("[routing] needs CAP_NET_ADMIN: run as the service does, or as root")
        if config.routing:
            require_program(config.routing.backend)

    def _manage(self, config: Config) -> None:
        if self._router and self._privileged and _needs_tables(config) and self._claim is None:
            require_kernel()
            self._claim = claim()
            self._router.managing = True

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:  # better restarted than running blind
                self._loop.post(_reraise, error)

        self._threads.append(threading.Thread(target=run, name=name, daemon=True))
        self._threads[-1].start()

    def _reported(self, report: Report) -> None:
        if not self._running or report.config is not self._config:
            return  # another is on its way
        self._report = report
        now = time.monotonic()
        before = self.table.snapshot()
        faults = {e.name: e.attachment.fault for e in report.exits if e.attachment.fault}
        for name, fault in faults.items():
            self.table.detached(name, fault, now)
        self._assign(attach=True)
        lost = any(before[name].egress for name in faults)
        for name, link in self.table.snapshot().items():
            if lost or link.state is State.PROBING:  # an idle link may have died unnoticed
                self._doubt(name)
        self._table_changed()

    def _assign(self, attach: bool = False) -> None:
        if self._prober is None or self._report.config is not self._config:
            return
        assignments, left_alone = {}, self._left_alone()
        for exit in self._report.exits:
            if egress := witnesses.egress_of(exit, self._claim is not None):
                capacity = self.table.capacity(exit.name)
                job = witnesses.assignment(self._config, exit, egress, self._receivers, capacity)
                if exit.name not in left_alone:
                    assignments[exit.name] = job
                if attach or assignments.get(exit.name) != self._assigned.get(exit.name):
                    witnesses.attach(self.table, self._config, exit, job)
        if assignments != self._assigned:
            self._assigned = assignments
            self._prober.assign(assignments)

    def _left_alone(self) -> frozenset[str]:
        """The links that must carry nothing, not even a probe."""
        links = self.table.snapshot().values()
        return self._spared | {link.name for link in links if link.state is State.ASLEEP}

    def _doubt(self, name: str) -> None:
        if self._prober:
            self._prober.doubt(name)

    def _table_changed(self) -> None:
        if not self._change_posted:
            self._change_posted = True
            self._loop.post(self._announce)

    def _announce(self) -> None:
        self._change_posted = False
        if not self._running:
            return
        self._assign()
        self._steer()
        links = self.table.snapshot()
        for name, link in links.items():
            previous = self._states.get(name, State.PROBING)
            if link.state is not previous:
                _log_state(link)
                self._hooks.fire(self._config.hooks, link, previous.value)
        self._states = {name: link.state for name, link in links.items()}
        warnings = self.warnings()
        for warning in warnings:
            if warning not in self._warned:
                log.warning("%s", warning)
        self._warned = set(warnings)
        self._on_change()

    def _tallied(self, tally: Tally) -> None:
        self._demand.update(tally)
        if self._running and not self._replan_if_drifted() and self._demand.rates:
            self._steer()

    def _tick(self) -> None:
        now = time.monotonic()
        self._timer = self._loop.later(_TICK, self._tick)
        self.table.age(now)
        if not self._replan_if_drifted() and now >= (self._helm.wake_at or now + 1):
            barred = [flow.barred for flow in self.routed_flows()]
            self._steer()
            if barred != [flow.barred for flow in self.routed_flows()]:
                self._on_change()

    def _replan_if_drifted(self) -> bool:
        """An idle gateway plans only when something has moved by a tenth or more."""
        figures: dict[object, float] = dict(self._demand.rates.items())
        links = self.table.snapshot()
        for link in self.table.uplinks():
            figures[link.name, "bandwidth"] = link.bandwidth
            figures[link.name, "rtt"] = link.rtt + 0.02
            figures[link.name, "jitter"] = link.jitter + 0.02
            figures[link.name, "loss"] = link.loss + 0.001
            figures[link.name, "settled"] = links[link.name].settled
        old = self._planned_for
        if figures.keys() == old.keys() and all(
            abs(new - old[key]) <= 0.1 * old[key] for key, new in figures.items()
        ):
            return False
        self._planned_for = figures
        self._assign()
        if self._policies:
            self._steer()
            self._on_change()
        return True

    def _steer(self, config: Config | None = None) -> None:
        if (keeper := self._keeper) is None:
            return
        steering = Steering()
        if self._policies:
            view = self._view()
            courses = self._helm.courses(self._policies, view, self._plan, time.monotonic())
            steering = Steering(courses, self._portals(view))
        if config or steering != self._steering:
            self._steering = steering
            keeper.order(self._config, steering)

    def _view(self) -> View:
        config, links = self._config, self.table.snapshot()
        exits = [exit for exit in self._report.exits if exit.name in links]
        routes = {
            family: frozenset(
                e.name for e in exits for r in e.attachment.routes if r.family == family
            )
            for family in FAMILIES
        }
        faults = {name: witnesses.broken_families(config, link) for name, link in links.items()}
        return View(
            dict(sorted(links.items(), key=lambda item: config.uplinks[item[0]].cost_per_gb)),
            {link.name: link for link in self.table.uplinks() if link.name not in self._spared},
            {int(family): names for family, names in routes.items()},
            {family: frozenset(n for n in links if family in faults[n]) for family in FAMILIES},
            self._left_alone(),
        )

    def _portals(self, view: View) -> tuple[Portal, ...]:
        probed = endpoint(self._config.probe.http or "")
        return tuple(
            Portal(name, *page)
            for name, link in view.links.items()
            if link.portal and name not in view.spared
            if (page := endpoint(link.portal)) and page != probed
        )


def cleanup(config: Config) -> list[str]:
    """Removes what a killed gateway left in the kernel, and says what that was."""
    if not _needs_tables(config):
        return []
    if not may_administer():
        raise FlowrouteError("removing routing and firewall rules needs CAP_NET_ADMIN: run as root")
    with claim():
        return Router(config, managing=True).remove()


def _needs_tables(config: Config) -> bool:
    return config.routing is not None or any(u.interface != "lo" for u in config.uplinks.values())


def _shares(weights: tuple[tuple[str, int], ...]) -> dict[str, float]:
    return {name: weight / sum(each for _, each in weights) for name, weight in weights}


def _log_state(link: Link) -> None:
    level = logging.WARNING if link.state in (State.DOWN, State.CAPTIVE) else logging.INFO
    log.log(level, "%s is %s%s", link.name, link.state, f": {link.reason}" if link.reason else "")


def _reraise(error: Exception) -> None:
    raise error
