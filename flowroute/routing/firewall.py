"""Chooses the firewall's back end, and takes our chains out of the others."""

import socket
from pathlib import Path

from flowroute.config.model import Config
from flowroute.errors import ConfigError
from flowroute.links.discovery import FAMILIES
from flowroute.routing import nfnetlink
from flowroute.routing.backend import Backend, find_program, run
from flowroute.routing.iptables import Iptables
from flowroute.routing.ledger import Ledger
from flowroute.routing.nftables import TABLE, Nftables
from flowroute.routing.terms import PREFIX

_IPTABLES_TABLES = ("filter", "nat", "mangle", "raw", "security")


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
