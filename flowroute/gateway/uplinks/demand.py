"""What each policy's connections send, from the kernel's counters."""

from collections.abc import Mapping

from flowroute.gateway.uplinks.keeper import Tally

_ACTIVE = 2000.0  # bit/s: more than keep-alives
_REMEMBERED = 10.0  # a call has pauses


class Demand:
    def __init__(self) -> None:
        self.tally = Tally()
        self.use: dict[str, float] = {}  # bit/s that each uplink sends, whoever's they are
        self._rates: dict[str, float] = {}
        self._busiest: dict[str, tuple[str, float]] = {}

    def update(self, tally: Tally) -> None:
        old, self.tally = self.tally, tally
        if not old.at:
            return
        # Readings are rare while all is quiet, and a burst must not be spread over that time.
        seconds = min(5.0, max(0.1, tally.at - old.at))
        self.use = {
            name: 8 * max(0, sent - old.sent.get(name, sent)) / seconds
            for name, sent in tally.sent.items()
        }
        rates: dict[str, dict[str, float]] = {}
        for account, total in tally.routed.items():
            policy, uplink, sent = account
            if sent and (moved := total - old.routed.get(account, 0)) > 0:
                rates.setdefault(policy, {})[uplink] = 8 * moved / seconds
        self._rates = {}
        for policy, by_uplink in rates.items():
            if (rate := sum(by_uplink.values())) >= _ACTIVE:
                self._rates[policy] = rate
                self._busiest[policy] = max(by_uplink, key=by_uplink.__getitem__), tally.at

    @property
    def rates(self) -> Mapping[str, float]:
        """Bit/s of each policy that is active."""
        return self._rates

    def busiest(self, policy: str, now: float) -> str | None:
        """The uplink that carries most of the policy's traffic, or lately did."""
        uplink, at = self._busiest.get(policy, (None, 0.0))
        return uplink if now - at < _REMEMBERED else None
