"""Makes the kernel match the configuration and the steering, and takes it all out again."""

import logging
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from flowroute.config.model import Config, Policy
from flowroute.links.discovery import Host, attachment, read_host
from flowroute.links.netlink import Netlink
from flowroute.routing import chains, clashes, rules, sysctl
from flowroute.routing.backend import Backend, FirewallError
from flowroute.routing.conntrack import Sweep
from flowroute.routing.firewall import choose_backend, remove_others
from flowroute.routing.ledger import Ledger, mark_of, table_of
from flowroute.routing.matching import routed_policies
from flowroute.routing.state import Desired, Exit, Steering
from flowroute.routing.upkeep import Account, Firewall
from flowroute.text import printable

log = logging.getLogger(__name__)

_MOST_SWEEPS = 30


class Router:
    """For one thread at a time. Unless `managing`, it only reads. Every call may be repeated."""

    def __init__(self, config: Config, managing: bool) -> None:
        self.managing = managing
        self.exits: tuple[Exit, ...] = ()
        self.warnings: list[str] = []
        self.totals: Counter[Account] = Counter()
        self.firewall: Firewall | None = None
        self.repairs = 0
        self.sweeps_left = 0
        self._ledger = Ledger(config.state)
        self._host = Host({}, ())
        self._desired: Desired | None = None
        self._backend_for: object = ()
        self._wanted: dict[int, list[rules.Rule]] = {}
        self._formerly: Mapping[int, Policy] | None = None
        self._echoes: set[bytes] = set()
        self._repair_logged = float("-inf")
        self.configure(config, Steering())

    def configure(self, config: Config, steering: Steering) -> None:
        """Takes effect at the next `reconcile`."""
        self._config, self._steering = config, steering
        self._ledger.number(
            config.uplinks, (p.name for p in routed_policies(config)), config.kernel
        )

    def reconcile(self) -> None:
        """Reads the kernel afresh, and mends whatever differs."""
        config, ledger, kernel = self._config, self._ledger, self._config.kernel
        before = self.exits
        with Netlink() as netlink:
            self._host = read_host(netlink)
            self.exits = tuple(
                Exit(
                    name,
                    uplink.interface,
                    mark_of(ledger.uplinks[name], kernel),
                    table_of(ledger.uplinks[name], kernel),
                    attachment(uplink, self._host),
                )
                for name, uplink in config.uplinks.items()
            )
            if not self.managing:
                return
            ledger.save()
            warnings = self._set_routing(netlink, unchanged=before == self.exits)
        warnings += sysctl.loosen([exit.interface for exit in self._steered], ledger)
        self.warnings = warnings + clashes.in_routing(kernel) + self._about_forwarding()
        self._set_backend()
        ledger.save()

    def steer(self, steering: Steering) -> None:
        """The choice for new connections changes first; `sweep` then moves the old ones."""
        self._steering = steering
        if self.firewall is None or self._config.routing is None:
            return
        old, new = self._desired, self._describe()
        built, rewritten = chains.build(new), old is None
        try:
            self.firewall.apply(built)
        except FirewallError:
            if rewritten:
                raise
            self.firewall.apply(built)  # our chains may just have been deleted; this writes all
            self._repaired("firewall rules")
            rewritten = True
        self._desired = new
        if old is None or rewritten or list(old.policies.items()) != list(new.policies.items()):
            self._formerly = self._formerly or (old or new).policies
        if old is None or self._formerly or _grounds(old) != _grounds(new):
            self.sweeps_left = _MOST_SWEEPS

    def sweep(self) -> None:
        """To be called again shortly while `sweeps_left`."""
        if self._desired is None:
            self.sweeps_left = 0
            return
        moved = Sweep(self._desired, self._host, self._formerly).run(self._echoes)
        self._formerly = None
        # A packet that was classified just before a change shows only in the second pass, and an
        # echo may take a round trip.
        passes = _MOST_SWEEPS - self.sweeps_left + 1
        again = passes < (4 if self._echoes else 2) or moved & self._echoes
        self.sweeps_left = max(0, self.sweeps_left - 1) if again else 0
        self._echoes = self._echoes | moved if self.sweeps_left else set()

    def mend_firewall(self) -> None:
        if self.firewall and self.firewall.damaged():
            self._desired = None
            self.steer(self._steering)
            self._repaired("firewall rules")

    def remove(self) -> list[str]:
        """Returns what was there."""
        self.firewall = self._desired = None
        try:
            removed = [f"{name} rules" for name in remove_others(None, self._config, self._ledger)]
        finally:
            with Netlink() as netlink:
                present = rules.read_rules(netlink)
                host = read_host(netlink)
                for family, found in present.items():
                    rules.set_rules(netlink, family, [], found)
                rules.set_routes(netlink, [], host)
            loosened = sorted(self._ledger.rp_filter)
            sysctl.loosen([], self._ledger)
        self._ledger.forget()
        if count := sum(rule.ours for found in present.values() for rule in found):
            removed.append(f"{count} routing rules")
        removed += [
            f"routing table {n}" for n in sorted({r.table for r in host.defaults if r.ours})
        ]
        return removed + [f"loose rp_filter on {printable(name)}" for name in loosened]

    @property
    def _steered(self) -> tuple[Exit, ...]:
        return tuple(exit for exit in self.exits if not exit.attachment.loopback)

    def _set_routing(self, netlink: Netlink, unchanged: bool) -> list[str]:
        config, host = self._config, self._host
        changed, refused = rules.set_routes(netlink, self._steered, host)
        damaged = ["routes"] if changed and unchanged else []
        for family, present in rules.read_rules(netlink).items():
            routing = config.routing is not None
            wanted = rules.wanted_rules(
                family, self._steered, config.kernel, routing, host, present
            )
            missing = not set(wanted) <= set(present)
            rules.set_rules(netlink, family, wanted, present)
            if missing and wanted == self._wanted.get(family):
                damaged.append("routing rules")
            self._wanted[family] = wanted
        if damaged:
            self._repaired(" and ".join(dict.fromkeys(damaged)))
        return [f"{name}: {reason}" for name, reason in refused.items()]

    def _set_backend(self) -> None:
        config = self._config
        wish = config.routing and config.routing.backend
        if wish == self._backend_for:
            self.steer(self._steering)
            return
        backend: Backend | None = choose_backend(config, self._ledger) if wish else None
        self.firewall = Firewall(backend, self.totals) if backend else None
        self._desired = None
        self.steer(self._steering)
        remove_others(backend, config, self._ledger)
        self._ledger.backend = backend.name if backend else None
        self._backend_for = wish

    def _describe(self) -> Desired:
        config = self._config
        assert config.routing
        policies = {self._ledger.policies[p.name]: p for p in routed_policies(config)}
        return Desired(config.kernel, self._steered, config.routing.lan, policies, self._steering)

    def _about_forwarding(self) -> list[str]:
        warnings = []
        for name in self._config.routing.lan if self._config.routing else ():
            if name not in self._host.devices:
                warnings.append(f"there is no LAN interface {name}: check [routing] lan")
            elif sysctl.read(f"ipv4/conf/{name}/forwarding") == 0:
                warnings.append(f"nothing is forwarded from {name}: set net.ipv4.ip_forward to 1")
        return warnings

    def _repaired(self, what: str) -> None:
        self.repairs += 1
        now = time.monotonic()
        if now - self._repair_logged > 2:  # one flush may take several passes to mend
            log.warning("restored flowroute's %s, which another program had changed", what)
            self._repair_logged = now


def _grounds(desired: Desired) -> object:
    """All that decides which connections must move."""
    courses = desired.steering.courses
    return desired.exits, {key: replace(course, shares=()) for key, course in courses.items()}
