"""Keeps the firewall equal to the desired chains, and adds up their counters."""

from collections import Counter
from collections.abc import Mapping, Sized

from flowroute.routing.backend import Backend, Listing, Place
from flowroute.routing.terms import Chains, Rule

Account = tuple[str, str, bool]  # policy, uplink, and whether we sent it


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
