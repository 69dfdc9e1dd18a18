"""The order in which flows get an uplink that carries promised files."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from flowroute.config.classes import TrafficClass
from flowroute.gateway.delivery.stages import Carriage, Load, View
from flowroute.planning.claims import Claim, grant
from flowroute.planning.debts import Channel, Debts, outranks
from flowroute.planning.model import Uplink

SLOT = 0.5  # seconds of the link; a smaller file is a part of a packet
WORTH = 0.25  # the paper's gamma times V: so low that best effort asks only for what is left
STARVED = 5.0  # slots that best effort must be owed before it may delay a promised file
QUEUES = 0.25  # seconds from handing a byte over to its receipt, beyond the round trip
TRICKLE = 0.05  # seconds of the link, which a flow with no deadline gets at once
LONGEST_TICK = 0.25
LONGEST_HOLD = 10.0  # then a flow gets one tick, so that no class starves
HOPE = 1.5  # the link may be this much faster than measured
BEGUN = 1.1  # added to the debt of a file under way: one late receipt must not waste its start
CLAIMS = 4  # of one flow; more files claim in batches


class Link(NamedTuple):
    uplink: Uplink
    carriages: Sequence[Carriage]
    channels: Mapping[str, Channel]  # for each policy


class Turn(NamedTuple):
    carriage: Carriage
    note: str = ""
    place: float = 0.0
    hold: bool = False


class Turns:
    def __init__(self, algorithm: str, debts: Debts) -> None:
        self._algorithm = algorithm
        self._debts = debts
        self._then = 0.0
        self._served: dict[str, int] = {}  # the bytes that each best-effort flow had sent by then
        self._held: dict[str, float] = {}  # since when
        self._clients: set[tuple[str, Hashable]] = set()  # best-effort policies, with link states

    def take(self, view: View, links: Sequence[Link]) -> list[Turn]:
        turns: list[Turn] = []
        served, self._served = self._served, {}
        held, self._held = self._held, {}
        clients, self._clients = self._clients, set()
        for link in links:
            first = [one for one in link.carriages if _goes_first(one, link)]
            rest = [one for one in link.carriages if not _goes_first(one, link)]
            if self._algorithm == "fcfs":
                order = _by_arrival(rest)
            else:
                order = self._by_debt(view, link._replace(carriages=rest), served)
            turns += (Turn(one, place=-1) for one in first)
            turns += self._across_connections(order, held, view.now)
        # With no promised file in its way a client is served unseen, so it is owed nothing.
        for client in clients - self._clients:
            self._debts.serve(*client, self._debts.allowance(*client))
        self._then = view.now
        return turns

    def _across_connections(
        self, order: Sequence[Turn], held: Mapping[str, float], now: float
    ) -> Iterator[Turn]:
        """Places count only within a connection, so those behind on the other one are held."""
        head = next((turn for turn in order if not turn.hold and _unsent(turn.carriage)), None)
        for turn in order:
            one, since = turn.carriage, held.get(turn.carriage.key, now)
            if (
                head is not None
                and turn.place > head.place
                and one.policy.traffic_class.realtime != head.carriage.policy.traffic_class.realtime
                and one.route.stripes.keys() <= {one.route.primary}
                and _unsent(one)
                and now - since < LONGEST_HOLD
            ):
                self._held[one.key] = since
                turn = turn._replace(hold=True)
            yield turn

    def _by_debt(self, view: View, link: Link, served: Mapping[str, int]) -> list[Turn]:
        name = link.uplink.name
        timely = [one for one in link.carriages if _is_timely(one) and self._is_due(one, link)]
        claims = list(self._claims(view, link, timely))
        granted = grant(claims)
        if len(granted) < len(claims):
            _give_up(view, link.uplink, timely)
        order = {
            one.key: Turn(one, "It has been sent, and awaits its receipt.")
            for one in timely
            if not _pending(one)
        }
        for claim in granted:
            note = f"It has a turn on {name} in time for its deadline."
            order.setdefault(timely[claim.owner].key, Turn(timely[claim.owner], note))
        for claim in sorted(claims, key=lambda claim: -claim.debt):
            one = timely[claim.owner]
            if claim.seconds / HOPE <= claim.due + _queues(one):
                note = f"{name} cannot carry everything in time, and other files have the turn."
                order.setdefault(one.key, Turn(one, note))
        promised = [turn._replace(place=place) for place, turn in enumerate(order.values())]
        others = [one for one in link.carriages if one.key not in order]
        if self._algorithm == "ldf":
            return promised + [self._leftover(one, link, len(order)) for one in others]
        leftovers = self._by_utility(view, link._replace(carriages=others), served, len(order))
        if leftovers and granted and self._is_starved(leftovers[0].carriage, link, granted):
            return [leftovers[0]._replace(place=-0.5), *promised, *leftovers[1:]]
        return promised + leftovers

    def _is_due(self, carriage: Carriage, link: Link) -> bool:
        """On a link that wastes energy, only a policy in debt sends."""
        name = carriage.policy.name
        channel = link.channels[name]
        return (
            not (channel.energy and self._debts.trade_off and carriage.policy.delivery.on_time)
            or self._debts.worthwhile(name, channel)
            or self._debts.airtime(name, channel.state) > 0
        )

    def _claims(self, view: View, link: Link, timely: Sequence[Carriage]) -> Iterator[Claim]:
        earlier: dict[str, float] = defaultdict(float)
        ordered = sorted(enumerate(timely), key=lambda pair: _first_due(pair[1]))
        newest = {one.policy.name: one.files[-1] for _, one in ordered}
        for owner, carriage in ordered:
            policy, rate = carriage.policy, _rate(view, carriage, link.uplink)
            start = view.now + link.uplink.rtt + _queues(carriage)
            files = [file for file in _pending(carriage) if file.due is not None]
            size = -(-len(files) // CLAIMS) or 1
            for batch in (files[first : first + size] for first in range(0, len(files), size)):
                seconds, due = _span(batch, rate)
                begun = batch[0].unsent < batch[0].unreceived
                debt = -1e9 - policy.traffic_class.rank  # a deadline with no promise comes last
                if share := policy.delivery.on_time:
                    state = link.channels[policy.name].state
                    debt = self._debts.airtime(policy.name, state) - earlier[policy.name]
                    debt += share * 1e-3  # between equals, the greater promise
                    debt += BEGUN * min(1, 8 * batch[0].size / rate / SLOT) * begun
                    earlier[policy.name] += (1 - share) * min(len(batch), seconds / SLOT)
                # A close call is not worth the link's time while a newer file could have it.
                last = batch[-1].ticket == newest[policy.name].ticket
                margin = 0.0 if begun or last else _queues(carriage) / 2
                yield Claim(due - start, seconds, debt, owner, margin)

    def _leftover(self, carriage: Carriage, link: Link, place: int) -> Turn:
        """Algorithm 1 knows no best effort, so classes share what it leaves by their weights."""
        if carriage.policy.delivery.on_time and self._waits(carriage, link):
            return _waiting(carriage, link, place)
        return Turn(carriage, _BEHIND, place)

    def _by_utility(
        self, view: View, link: Link, served: Mapping[str, int], place: int
    ) -> list[Turn]:
        """Algorithm 2. A policy's flows are one client, and the one that is owed most goes."""
        ranks = {one.policy.name: _rank(one) for one in link.carriages if _unsent(one)}
        intervals = min(LONGEST_TICK, view.now - self._then) / SLOT
        for name, rank in ranks.items():
            worth = WORTH * 8.0 ** (min(ranks.values()) - rank)
            self._debts.top_up(name, link.channels[name], worth, intervals)
        for one in link.carriages:
            client = (one.policy.name, link.channels[one.policy.name].state)
            self._clients.add(client)
            sent = self._served[one.key] = one.sent.get(link.uplink.name, 0)
            seconds = 8 * max(0, sent - served.get(one.key, sent)) / link.uplink.bandwidth
            self._debts.serve(*client, seconds / SLOT)
        order = sorted(link.carriages, key=lambda one: (-self._owed(one, link), _first_due(one)))
        return [
            _waiting(one, link, number)
            if self._waits(one, link) and self._owed(one, link) <= 0
            else Turn(one, _BEHIND, number)
            for number, one in enumerate(order, place)
        ]

    def _is_starved(self, carriage: Carriage, link: Link, granted: Sequence[Claim]) -> bool:
        owed = self._owed(carriage, link)
        promises = {one.policy.name for one in link.carriages if one.policy.delivery.on_time}
        debt = max(claim.debt for claim in granted)
        return owed > STARVED and not outranks(debt, owed, len(promises))

    def _owed(self, carriage: Carriage, link: Link) -> float:
        name = carriage.policy.name
        return self._debts.allowance(name, link.channels[name].state)

    def _waits(self, carriage: Carriage, link: Link) -> bool:
        return bool(link.channels[carriage.policy.name].energy and self._debts.trade_off)


_BEHIND = "It goes behind the files that can be in time."


def _waiting(carriage: Carriage, link: Link, place: int) -> Turn:
    note = f"It waits for {link.uplink.name} to be faster, which saves modelled energy."
    return Turn(carriage, note, place, hold=_unsent(carriage) > 0)


def _goes_first(carriage: Carriage, link: Link) -> bool:
    """A few live records, or real-time data of a class above every promise's."""
    policy = carriage.policy
    if policy.delivery.deadline is not None:
        return False
    if 8 * _unsent(carriage) < TRICKLE * link.uplink.bandwidth:
        return True
    promised = (one.policy for one in link.carriages if one.policy.delivery.on_time)
    rank = policy.traffic_class.rank
    return policy.traffic_class.realtime and all(rank < one.traffic_class.rank for one in promised)


def _by_arrival(carriages: Sequence[Carriage]) -> list[Turn]:
    dated = [one for one in carriages if one.policy.delivery.deadline]
    dated.sort(key=lambda one: _first_due(one) - (one.policy.delivery.deadline or 0))
    others = (one for one in carriages if not one.policy.delivery.deadline)
    return [
        *(Turn(one, "Files go in the order in which they came.", n) for n, one in enumerate(dated)),
        *(Turn(one, "It goes behind the files with deadlines.", len(dated)) for one in others),
    ]


def _give_up(view: View, uplink: Uplink, timely: Sequence[Carriage]) -> None:
    """Sent in order under overload, every file would be the one that just misses."""
    for carriage in timely:
        horizon = view.now + uplink.rtt + 1.5 * _queues(carriage)
        view.hopeless.update(
            file.ticket
            for file in _pending(carriage)
            if file.due is not None and file.due < horizon and file.unsent >= file.unreceived
        )


def _span(files: Sequence[Load], rate: float) -> tuple[float, float]:
    """How long they take in a row, and when the last must have left for all to be in time."""
    seconds, due = 0.0, float("inf")
    for file in reversed(files):
        due = min(due, (file.due or 0.0) + seconds)
        seconds += 8 * file.unsent / rate
    return seconds, due


def _is_timely(carriage: Carriage) -> bool:
    return carriage.policy.delivery.deadline is not None and not carriage.late


def _queues(carriage: Carriage) -> float:
    return min(QUEUES, (carriage.policy.delivery.deadline or 0) / 4)


def _rate(view: View, carriage: Carriage, uplink: Uplink) -> float:
    names = {uplink.name, *carriage.route.stripes} & view.uplinks.keys()
    return sum(view.uplinks[name].bandwidth for name in names)


def _rank(carriage: Carriage) -> int:
    """A file that is late is no longer real-time data."""
    rank = carriage.policy.traffic_class.rank
    return (
        max(rank, TrafficClass.BEST_EFFORT_DATA.rank) if carriage.policy.delivery.deadline else rank
    )


def _first_due(carriage: Carriage) -> float:
    return min((file.due for file in carriage.files if file.due is not None), default=float("inf"))


def _unsent(carriage: Carriage) -> int:
    return carriage.unsent + carriage.queued


def _pending(carriage: Carriage) -> list[Load]:
    """The files that have bytes short of the socket, with those in the flow's queue as unsent."""
    files, queued = [], carriage.queued
    for file in reversed(carriage.files):
        if more := min(queued, max(0, file.unreceived - file.unsent)):
            file, queued = replace(file, unsent=file.unsent + more), queued - more
        if file.unsent:
            files.append(file)
    return files[::-1]
