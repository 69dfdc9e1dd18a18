"""The iptables back end, legacy or nft. All steering is in `mangle`, and changes at once."""

import ctypes
import os
import re
import socket
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

from flowroute.routing import nfnetlink
from flowroute.routing.backend import Listed, Listing, Place, run
from flowroute.routing.ledger import Ledger
from flowroute.routing.terms import PREFIX, Chains, Rule, family_of_rule

_NAT = "translate"
_HOOKS = {
    "nat": {"POSTROUTING": _NAT},  # first, so that nothing is steered before it can be translated
    "mangle": {hook.upper(): hook for hook in ("prerouting", "output", "forward", "postrouting")},
}
_LOCK = Path("/run/xtables.lock")
_GET_INFO = 64  # IPT_SO_GET_INFO, and IP6T_SO_GET_INFO
_LISTED = re.compile(r"^\[\d+:(\d+)\] -A (\S+)(.*)$", re.MULTILINE)


class Iptables:
    def __init__(self, program: str, legacy: bool, families: Sequence[int], ledger: Ledger) -> None:
        self.name = "iptables-legacy" if legacy else "iptables-nft"
        self._program, self._legacy = Path(program), legacy
        self._families = families
        self._ledger = ledger
        self._environment = {}
        if legacy and not os.access(_LOCK if _LOCK.exists() else _LOCK.parent, os.W_OK):
            # The shared lock is root's. Without it the kernel still refuses a change that raced.
            self._environment["XTABLES_LOCKFILE"] = str(ledger.folder / "xtables.lock")

    def layout(self, chains: Chains) -> dict[Place, list[Rule]]:
        places: dict[Place, list[Rule]] = {}
        for family in self._families:
            for name, rules in chains.items():
                if forms := [rule for rule in rules for _ in _forms(rule, family)]:
                    places[family, name] = forms
            for table, hooks in _HOOKS.items():
                places.update({(family, f"{table} {hook}"): [()] for hook in hooks})
        return places

    def write(self, chains: Chains, previous: Chains | None) -> None:
        if previous is None and not self._legacy:
            self._note_what_is_missing()
        for family in self._families:
            script = ""
            for table in _HOOKS:
                own = {n: rules for n, rules in chains.items() if (n == _NAT) == (table == "nat")}
                if previous is None:
                    script += self._replacement(family, table, own)
                    continue
                changed = {n: rules for n, rules in own.items() if previous.get(n) != rules}
                gone = [n for n in previous if n not in chains and table == "mangle"]
                script += _script(family, table, changed, gone)
            self._restore(family, script)

    def read(self, counters_only: bool = False) -> Listing:
        listing: Listing = {}
        for family, table in product(self._families, ["mangle"] if counters_only else _HOOKS):
            for counted, chain, rest in _LISTED.findall(self._save(family, table)):
                if chain.startswith(PREFIX):
                    name = chain.removeprefix(PREFIX)
                elif chain in _HOOKS[table] and rest == f" -j {PREFIX}{_HOOKS[table][chain]}":
                    name = f"{table} {chain}"
                else:
                    continue
                listing.setdefault((family, name), []).append(Listed(rest, int(counted)))
        return listing

    def remove(self) -> bool:
        found = False
        for family in self._families:
            script = "".join(self._replacement(family, table, {}) for table in reversed(_HOOKS))
            self._restore(family, script)
            found |= bool(script)
        if not self._legacy:
            for made in sorted(self._ledger.made, reverse=True):  # chains before their table
                if place := re.fullmatch(r"(2|10) (nat|mangle)(?: (\w+))?", made):
                    nfnetlink.delete(int(place[1]), place[2], place[3], only_if_empty=True)
            self._ledger.made = []
        return found

    def stamp(self) -> object:
        if not self._legacy:
            return nfnetlink.generation()
        return [_legacy_shape(family, table) for family, table in product(self._families, _HOOKS)]

    def _replacement(self, family: int, table: str, chains: Chains) -> str:
        """Puts `chains` in place of all that is ours in the table."""
        saved = self._save(family, table)
        present = re.findall(rf"^:{PREFIX}(\S+)", saved, re.MULTILINE)
        jumps = [
            f"-D {chain}{rest}"
            for _, chain, rest in _LISTED.findall(saved)
            if not chain.startswith(PREFIX) and re.search(rf" -[jg] {PREFIX}\w+$", rest)
        ]
        if chains:
            jumps += [f"-A {hook} -j {PREFIX}{name}" for hook, name in _HOOKS[table].items()]
        return _script(family, table, chains, [n for n in present if n not in chains], jumps)

    def _note_what_is_missing(self) -> None:
        """iptables-nft makes tables and built-in chains on demand, and never deletes them."""
        tables, chains = nfnetlink.tables(), nfnetlink.chains()
        made = set(self._ledger.made)
        for family, table in product(map(int, self._families), _HOOKS):
            if (family, table) not in tables:
                made.add(f"{family} {table}")
            for hook in ("PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"):
                if (family, table, hook) not in chains:
                    made.add(f"{family} {table} {hook}")
        self._ledger.made = sorted(made)
        self._ledger.save()

    def _tool(self, family: int, job: str) -> str:
        name = self._program.name
        if family == socket.AF_INET6:
            name = name.replace("iptables", "ip6tables")
        return str(self._program.with_name(f"{name}-{job}"))

    def _save(self, family: int, table: str) -> str:
        return run(self._tool(family, "save"), "-c", "-t", table)

    def _restore(self, family: int, script: str) -> None:
        if script:
            tool = self._tool(family, "restore")
            run(tool, "--noflush", "--wait", "5", script=script, **self._environment)


def _script(
    family: int, table: str, chains: Chains, gone: Sequence[str], jumps: Sequence[str] = ()
) -> str:
    lines = [f":{PREFIX}{name} - [0:0]" for name in (*chains, *gone)]  # makes it, or empties it
    for name, rules in chains.items():
        lines += [f"-A {PREFIX}{name} {form}" for rule in rules for form in _forms(rule, family)]
    lines += [*jumps, *(f"-X {PREFIX}{name}" for name in gone)]
    return "\n".join([f"*{table}", *lines, "COMMIT\n"]) if lines else ""


def _forms(rule: Rule, family: int) -> Iterator[str]:
    if family_of_rule(rule) in (None, family):
        for words in product(*(term.iptables for term in rule)):
            yield " ".join(filter(None, words))


def _legacy_shape(family: int, table: str) -> bytes:
    """The table's size and its hooks' offsets. The legacy tables send no events."""
    info = ctypes.create_string_buffer(table.encode(), 84)
    size = ctypes.c_uint(len(info))
    level = socket.IPPROTO_IP if family == socket.AF_INET else socket.IPPROTO_IPV6
    with socket.socket(family, socket.SOCK_DGRAM) as asking:
        # The name goes in through the buffer, which Python's getsockopt cannot fill.
        _LIBC.getsockopt(asking.fileno(), level, _GET_INFO, info, ctypes.byref(size))
    return info.raw


_LIBC = ctypes.CDLL(None)
