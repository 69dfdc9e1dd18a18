"""Keeps the firewall equal to the desired chains, and adds up their counters."""

import socket
from collections import Counter
from collections.abc import Mapping, Sized
from pathlib import Path

from flowroute.config.model import Config
from flowroute.errors import ConfigError
from flowroute.links.discovery import FAMILIES
from flowroute.routing import nfnetlink
from flowroute.routing.backend import Backend, Listing, Place, find_program, run
from flowroute.routing.iptables import Iptables
from flowroute.routing.ledger import Ledger
from flowroute.routing.nftables import TABLE, Nftables
from flowroute.routing.terms import PREFIX, Chains, Rule

Account = tuple[str, str, bool]  # policy, uplink, and whether we sent it

_IPTABLES_TABLES = ("filter", "nat", "mangle", "raw", "security")


class Firewall:
    def __init__(self, backend: Backend, totals: Counter[Account]) -> None:
        self.backend = backend
        self._totals = totals
        self._chains: Chains | None = None
        self._layout: Mapping[Place, list[Rule]] = {}
        self._counted: dict[Place, list[int]] = {}
        self._wording: dict[Place, list[str | bytes]] = {}  # as first read after it was written
        self._stamp: object = None

    def apply(self, chains: Chains) -> None:
        previous = self._chains
        if chains == previous:
            return
        changed = {name for name in chains if not previous or previous.get(name) != chains[name]}
        if previous and any(name.startswith("count_") for name in changed):
            self.count()
        self._chains = None  # unknown, should the write fail
        self.backend.write(chains, previous)
        self._chains, self._layout = chains, self.backend.layout(chains)
        self._counted = {at: old for at, old in self._counted.items() if at[1] not in changed}
        kept = chains.keys() - changed
        self._wording = {at: old for at, old in self._wording.items() if at[1] in kept}
        self._stamp = None

    def damaged(self) -> bool:
        """If so, the next `apply` writes everything anew."""
        stamp = self.backend.stamp()
        if self._chains is None or stamp == self._stamp:
            return False
        listing = self.backend.read()
        self._stamp = stamp
        self._add(listing)
        if _sizes(listing) != _sizes(self._layout) or self._reworded(listing):
            self._chains = None
        return self._chains is None

    def count(self) -> None:
        listing = self.backend.read(counters_only=True)
        self._add(listing)
        if self._reworded(listing):
            self._stamp = None  # the legacy tables' stamp shows only a change of size

    def _reworded(self, listing: Listing) -> bool:
        """Someone who restores a saved firewall brings back our chains as they were then."""
        now = {place: [rule.wording for rule in rules] for place, rules in listing.items()}
        self._wording = now | self._wording
        return any(self._wording[place] != wording for place, wording in now.items())

    def _add(self, listing: Listing) -> None:
        for place, listed in listing.items():
            rules, figures = self._layout.get(place, ()), [rule.counted for rule in listed]
            if place[1].startswith("count_") and len(figures) == len(rules):
                before = self._counted.get(place) or [0] * len(figures)
                for rule, old, new in zip(rules, before, figures, strict=False):
                    if new != old and (account := rule[-1].account):
                        self._totals[account] += new - old if new > old else new
                self._counted[place] = figures


def _sizes(places: Mapping[Place, Sized]) -> dict[Place, int]:
    return {place: len(rules) for place, rules in places.items()}


def choose_backend(config: Config, ledger: Ledger) -> Backend:
    """Changes nothing. A ConfigError if the program is missing."""
    assert config.routing
    wanted = config.routing.backend
    if ledger.backend and wanted in ("auto", ledger.backend.partition("-")[0]):
        names = [ledger.backend, wanted]  # a killed gateway's chains are there
    elif wanted == "auto":
        names = [_host_uses(), "nftables", "iptables"]
    elif wanted == "iptables" and _legacy_has_rules():
        names = ["iptables-legacy", wanted]
    else:
        names = [wanted]
    for name in names:
        if backend := _open(name, config, ledger):
            return backend
    raise _missing(wanted)


def require_program(wanted: str) -> None:
    programs = {"auto": ["nft", "iptables"], "nftables": ["nft"]}.get(wanted, [wanted])
    if not any(map(find_program, programs)):
        raise _missing(wanted)


def _missing(wanted: str) -> ConfigError:
    package = "iptables" if wanted.startswith("iptables") else "nftables"
    return ConfigError(f'[routing] backend "{wanted}" finds no program to use: install {package}')


def _open(name: str, config: Config, ledger: Ledger) -> Backend | None:
    if name in ("nftables", "auto") and (nft := find_program("nft")):
        return Nftables(nft, config.kernel.hook_priority)
    if name in ("iptables", "auto", "iptables-nft", "iptables-legacy"):
        own_name = find_program(name) if "-" in name else None
        if program := own_name or find_program("iptables"):
            backend = Iptables(program, _is_legacy(program), _families(), ledger)
            return backend if "-" not in name or backend.name == name else None
    return None


def _is_legacy(program: str) -> bool:
    return "nf_tables" not in run(program, "--version")


def _families() -> list[int]:
    return list(FAMILIES) if Path("/proc/thread-self/net/if_inet6").exists() else [socket.AF_INET]


def _host_uses() -> str:
    if _legacy_has_rules():
        return "iptables-legacy"
    try:
        tables = nfnetlink.tables()
    except PermissionError:
        tables = set()
    if any(family == nfnetlink.INET or name not in _IPTABLES_TABLES for family, name in tables):
        return "nftables"
    if tables:
        return "iptables-nft"
    program = find_program("iptables")
    return "iptables-legacy" if program and _is_legacy(program) else "nftables"


def _legacy_rules() -> str:
    """Only root can list the legacy tables without bringing them into being."""
    try:
        loaded = Path("/proc/thread-self/net/ip_tables_names").read_text()
    except OSError:
        return ""
    program = find_program("iptables-legacy-save")
    return run(program) if loaded and program else ""


def _legacy_has_rules() -> bool:
    return "\n-A " in _legacy_rules()


def remove_others(keep: Backend | None, config: Config, ledger: Ledger) -> list[str]:
    """Takes our chains out of every back end but one. Returns the names of those that had any."""
    holders = []
    if (nfnetlink.INET, TABLE) in nfnetlink.tables():
        holders.append("nftables")
    if ledger.made or any(chain.startswith(PREFIX) for *_, chain in nfnetlink.chains()):
        holders.append("iptables-nft")
    if ledger.backend == "iptables-legacy" or f"\n:{PREFIX}" in _legacy_rules():
        holders.append("iptables-legacy")
    removed = []
    for name in holders:
        if keep is None or keep.name != name:
            backend = Nftables("nft", 0) if name == "nftables" else _open(name, config, ledger)
            if backend and backend.remove():
                removed.append(name)
    return removed
