"""Plans data with deadlines: earliest first, each on the cheapest uplinks that are in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from flowroute.config.classes import Preference
from flowroute.config.model import Policy
from flowroute.planning import split
from flowroute.planning.carriers import Carrier, bits, tariffs

# Of the deadline: data that just misses it is finished at full speed for this much longer.
OVERTIME = 0.25


@dataclass(frozen=True, slots=True)
class Parcel:
    """Bytes, as they will travel, that share a deadline."""

    policy: Policy
    size: int
    due: float  # seconds from now
    allowed: frozenset[str]
    fit: frozenset[str]  # those that meet the policy's requirements, which are tried first
    current: str | None = None
    start: float = 0.0  # seconds until it appears, if it is only forecast


@dataclass(frozen=True, slots=True)
class Allotment:
    shares: Mapping[str, int]  # by uplink, the cheapest first
    all_out: bool = False  # each of these uplinks is to carry all that it can
    shortfall: int = 0  # bytes that will be late even with no margin


def turn(parcel: Parcel) -> tuple[bool, float]:
    """Real-time classes have connections of their own, to which the others yield."""
    return not parcel.policy.traffic_class.realtime, parcel.due


def plan(carriers: Sequence[Carrier], parcels: Sequence[Parcel], algorithm: str) -> list[Allotment]:
    """One for each parcel. Those with a shortfall hold nothing up: they go behind the others."""
    planner = _Planner(carriers, split.METHODS[algorithm])
    order = sorted(range(len(parcels)), key=lambda n: turn(parcels[n]))
    allotments = {n: planner.allot(parcels[n]) for n in order}
    return [allotments[n] for n in range(len(parcels))]


class _Planner:
    def __init__(self, carriers: Sequence[Carrier], method: split.Method) -> None:
        self._carriers, self._method = carriers, method
        self._rivals = [bits(carriers, each.rivals) for each in carriers]
        self._tariffs: dict[Preference, list[tuple[float, float]]] = {}
        self._booked = [0] * len(carriers)
        self._barred = 0  # rivals of what is booked

    def allot(self, parcel: Parcel) -> Allotment:
        delivery = parcel.policy.delivery
        if not (delivery.bundle and parcel.policy.prefer is Preference.PERFORMANCE):
            for names in dict.fromkeys((parcel.fit, parcel.allowed)):
                radios = self._radios(parcel, names, cautious=True)
                if (found := self._method(radios, parcel.size)) is not None:
                    return Allotment(self._book(parcel, radios, dict(enumerate(found))))
        radios = self._radios(parcel, parcel.allowed, cautious=False)
        chosen = split.widest(radios)
        most = sum(radios[i].most for i in chosen)
        if most >= parcel.size:
            shares = _together(radios, chosen, parcel.size)
            return Allotment(self._book(parcel, radios, shares), all_out=True)
        # An awake link does not stop in the last round trip, when nothing more can be in time.
        names = frozenset(
            each.name for i, each in enumerate(self._carriers) if i in chosen or not each.wake_time
        )
        later = replace(parcel, due=parcel.due + OVERTIME * (delivery.deadline or 0.0))
        radios = self._radios(later, names & parcel.allowed, cautious=False)
        shares = _together(radios, split.widest(radios), parcel.size)
        named = {self._carriers[i].name: share for i, share in shares.items()}
        return Allotment(named, all_out=True, shortfall=parcel.size - most)

    def _radios(self, parcel: Parcel, names: frozenset[str], cautious: bool) -> list[split.Radio]:
        prefer, bundle = parcel.policy.prefer, parcel.policy.delivery.bundle
        if prefer not in self._tariffs:
            self._tariffs[prefer] = tariffs(self._carriers, prefer)
        radios = []
        for i, each in enumerate(self._carriers):
            (fixed, unit), booked = self._tariffs[prefer][i], self._booked[i]
            rate, delay = each.rate, each.wake_time + each.link.rtt
            if cautious:
                # Without this a flow would hop to and fro where the cheap link is just enough.
                loyal = not bundle and each.name == parcel.current
                rate *= 1 - each.margin / (1 + loyal)
                delay = each.delay(parcel.policy.delivery.deadline or parcel.due)
            ahead = 0 if parcel.policy.traffic_class.realtime else each.realtime
            most = min(
                split.reach(rate, parcel.due - delay) - booked - ahead,
                split.reach(rate, parcel.due - parcel.start - delay + each.wake_time),
                each.quota - booked,
            )
            usable = each.name in names and not self._barred >> i & 1
            rivals = self._rivals[i] if bundle else ~(1 << i)
            radios.append(split.Radio(0.0 if booked else fixed, unit, int(most) * usable, rivals))
        return radios

    def _book(
        self, parcel: Parcel, radios: Sequence[split.Radio], shares: Mapping[int, int]
    ) -> dict[str, int]:
        used = sorted((i for i in shares if shares[i]), key=lambda i: radios[i].unit)
        for i in used:
            self._booked[i] += shares[i]
            if not parcel.start:  # a mere forecast shuts nothing out
                self._barred |= self._rivals[i]
        return {self._carriers[i].name: shares[i] for i in used}


def _together(radios: Sequence[split.Radio], chosen: Sequence[int], size: int) -> dict[int, int]:
    """As much of it as they can take, in proportion, so that they finish together."""
    most = sum(radios[i].most for i in chosen)
    return {i: -(-min(size, most) * radios[i].most // most) for i in chosen}
