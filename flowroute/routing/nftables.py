"""The nftables back end: one table for both IP versions, changed in one transaction."""

import socket

from flowroute.routing import nfnetlink
from flowroute.routing.backend import Listed, Listing, Place, run
from flowroute.routing.terms import Chains, Rule, family_of_rule

TABLE = "flowroute"
# After the usual source NAT, so that an operator's own rules come first.
_NAT_PRIORITY = 101


class Nftables:
    name = "nftables"

    def __init__(self, program: str, priority: int) -> None:
        self._program = program
        self._hooks = {
            "prerouting": f"type filter hook prerouting priority {priority}",
            "output": f"type route hook output priority {priority}",  # routes again after a mark
            "forward": f"type filter hook forward priority {priority}",
            "postrouting": f"type filter hook postrouting priority {priority}",
            "translate": f"type nat hook postrouting priority {_NAT_PRIORITY}",
        }

    def layout(self, chains: Chains) -> dict[Place, list[Rule]]:
        return {(0, name): list(rules) for name, rules in chains.items() if rules}

    def write(self, chains: Chains, previous: Chains | None) -> None:
        table = f"inet {TABLE}"
        lines = []
        if previous is None:
            previous = {}
            if nfnetlink.dormant(nfnetlink.INET, TABLE):  # waking it must be a step of its own
                self.remove()
            lines = [f"add table {table}", f"delete table {table}", f"add table {table}"]
        changed = [name for name, rules in chains.items() if previous.get(name) != rules]
        gone = [name for name in previous if name not in chains]
        for name in changed:
            if name not in previous:
                hook = f" {{ {self._hooks[name]}; }}" if name in self._hooks else ""
                lines.append(f"add chain {table} {name}{hook}")
        lines += [f"flush chain {table} {name}" for name in changed + gone if name in previous]
        for name in changed:
            lines += [f"add rule {table} {name} {_text(rule)}" for rule in chains[name]]
        lines += [f"delete chain {table} {name}" for name in gone]
        run(self._program, "-f", "-", script="\n".join(lines) + "\n")

    def read(self, counters_only: bool = False) -> Listing:
        listing: Listing = {}
        if not nfnetlink.dormant(nfnetlink.INET, TABLE):
            for chain, expressions, counted in nfnetlink.rules(nfnetlink.INET, TABLE):
                listing.setdefault((0, chain), []).append(Listed(expressions, counted))
        return listing

    def remove(self) -> bool:
        return nfnetlink.delete(nfnetlink.INET, TABLE)

    def stamp(self) -> object:
        return nfnetlink.generation()


def _text(rule: Rule) -> str:
    words = [term.nft for term in rule if term.nft]
    if family := family_of_rule(rule):
        words.insert(0, f"meta nfproto {'ipv4' if family == socket.AF_INET else 'ipv6'}")
    return " ".join(words)
