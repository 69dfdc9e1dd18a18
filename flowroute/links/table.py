"""The interface table: what is known of each uplink. For the loop's thread alone."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from flowroute.config.model import UplinkConfig
from flowroute.links.egress import Egress
from flowroute.links.health import Health
from flowroute.links.quality import Quality
from flowroute.planning.model import Uplink

# What the selector is told of a link of which nothing better is known.
DEFAULT_BANDWIDTH = 2e6
DEFAULT_RTT = 0.1

# From this share of its bandwidth on, a link's delay and loss may be our own doing.
LOADED_SHARE = 0.5
_LOADED_LINGERS = 1.5
_DEGRADED_LOSS = 0.02
_DEGRADED_DELAY = 0.25


class State(StrEnum):
    PROBING = "probing"
    UP = "up"
    DEGRADED = "degraded"
    RECOVERING = "recovering"
    CAPTIVE = "captive"
    DOWN = "down"
    ASLEEP = "asleep"
    WAKING = "waking"


@dataclass(frozen=True, slots=True)
class Link:
    name: str
    interface: str
    state: State
    reason: str | None = None  # why it is not up
    egress: Egress | None = None
    rtt: float | None = None
    jitter: float | None = None
    loss: float | None = None
    bandwidth: float | None = None  # measured, else configured
    measured: bool = False
    settled: bool = False  # rtt, jitter and loss rest on several samples
    addresses: tuple[str, ...] = ()
    next_hops: tuple[str, ...] = ()
    flaps: int = 0
    failing_targets: tuple[str, ...] = ()
    receiver_fault: str | None = None  # the link may work, but the receiver is not reached by it
    portal: str | None = None  # where a captive portal sends its visitors
    http_failing: bool = False


@dataclass(slots=True)
class _Entry:
    config: UplinkConfig
    health: Health = field(default_factory=Health)
    quality: Quality = field(default_factory=Quality)
    egress: Egress | None = None
    addresses: tuple[str, ...] = ()
    next_hops: tuple[str, ...] = ()
    witnessed: bool = False  # the prober can tell a dead link from a dead receiver
    stalled: bool = False
    dormant: State | None = None  # ASLEEP or WAKING
    measured: float | None = None
    carried: float = 0.0
    loaded_until: float = float("-inf")
    receiver_fault: str | None = None
    failing_targets: tuple[str, ...] = ()
    portal: str | None = None
    http_failing: bool = False
    told: tuple[object, ...] = ()

    @property
    def capacity(self) -> float:
        return self.measured or self.config.bandwidth or max(DEFAULT_BANDWIDTH, self.carried)


class LinkTable:
    """`on_change` follows a change of a link's state or egress; `on_doubt` asks for a probe.

    Reports about an uplink that a reload has removed, or that has lost its device, are dropped.
    """

    def __init__(
        self,
        uplinks: Mapping[str, UplinkConfig],
        on_change: Callable[[], object] = lambda: None,
        on_doubt: Callable[[str], object] = lambda name: None,
    ) -> None:
        self._entries: dict[str, _Entry] = {}
        self._on_change = on_change
        self._on_doubt = on_doubt
        self.on_throughput: Callable[[str, float], object] = lambda name, bps: None
        self.receiver_heard: dict[str, float] = {}  # the prober reads this from its own thread
        self.configure(uplinks)

    def configure(self, uplinks: Mapping[str, UplinkConfig]) -> None:
        entries = {}
        for name, config in uplinks.items():
            entry = self._entries.get(name)
            if entry is None or entry.config.interface != config.interface:
                entry = _Entry(config)
            elif entry.config.bandwidth != config.bandwidth:
                entry.measured = None
            entry.config = config
            entries[name] = entry
        self._entries = entries

    # From the kernel.

    def attached(
        self,
        name: str,
        egress: Egress,
        addresses: tuple[str, ...] = (),
        next_hops: tuple[str, ...] = (),
        witnessed: bool = False,
    ) -> None:
        if entry := self._entries.get(name):
            if egress != entry.egress:
                entry.health.doubt()
                entry.stalled, entry.receiver_fault = False, None
            entry.egress, entry.addresses, entry.next_hops = egress, addresses, next_hops
            entry.witnessed = witnessed
            self._tell(entry)

    def detached(self, name: str, reason: str, now: float) -> None:
        if entry := self._entries.get(name):
            entry.egress, entry.addresses, entry.next_hops = None, (), ()
            self._dead(entry, reason, now)

    def traffic(self, name: str, sent_bps: float, received_bps: float, now: float) -> None:
        """Everything on the device, other programs' traffic included."""
        if entry := self._present(name):
            if max(sent_bps, received_bps) >= LOADED_SHARE * entry.capacity:
                entry.loaded_until = now + _LOADED_LINGERS
            if received_bps >= sent_bps / 200:  # acknowledged, so no flood into a full queue
                entry.carried = max(entry.carried, sent_bps)

    # From the connections to the receiver.

    def answered(self, name: str, rtt: float, loaded: bool, now: float) -> None:
        if entry := self._present(name):
            entry.quality.round_trip(rtt, loaded or now - rtt < entry.loaded_until)
            self._heard_receiver(entry, None, now)

    def segments(self, name: str, sent: int, lost: int, now: float) -> None:
        entry = self._present(name)
        if entry and entry.health.working and not entry.stalled:
            self._count(entry, sent, lost, now)

    def stalled(self, name: str, now: float) -> None:
        if (entry := self._present(name)) and not entry.stalled:
            entry.stalled = True
            self._on_doubt(name)
            self._tell(entry)

    def resumed(self, name: str, now: float) -> None:
        if entry := self._present(name):
            self._heard_receiver(entry, None, now)

    def unreachable(self, name: str, reason: str, now: float) -> None:
        if entry := self._present(name):
            news, entry.receiver_fault = entry.receiver_fault is None, reason
            if not entry.witnessed:
                self._dead(entry, reason, now)
            elif news:
                self._on_doubt(name)
                self._tell(entry)

    def refused(self, name: str, reason: str, now: float) -> None:
        if entry := self._present(name):
            self._heard_receiver(entry, reason, now)

    def throughput(self, name: str, bps: float, now: float) -> None:
        if (entry := self._present(name)) and bps > 0:
            entry.measured = bps if entry.measured is None else 0.7 * entry.measured + 0.3 * bps
            self.on_throughput(name, bps)

    # From the prober.

    def probed(self, name: str, rtt: float | None, loaded: bool, now: float) -> None:
        """A routine probe came back after `rtt`, or was lost."""
        if entry := self._present(name):
            if rtt is not None:
                entry.quality.round_trip(rtt, loaded or now - rtt < entry.loaded_until)
            if not loaded:
                self._count(entry, 1, int(rtt is None), now)

    def confirmed(self, name: str, now: float) -> None:
        """Enough targets have answered."""
        if entry := self._present(name):
            self._alive(entry, now)

    def silent(self, reasons: Mapping[str, str], wavering: Collection[str], now: float) -> None:
        """These links are dead. The wavering have yet to answer, and are no refuge."""
        for name in (*wavering, *reasons):
            if (entry := self._present(name)) and name in reasons:
                self._dead(entry, reasons[name], now)
            elif entry:
                entry.stalled = True
                self._tell(entry)

    def targets_failing(self, name: str, targets: tuple[str, ...]) -> None:
        if entry := self._entries.get(name):
            entry.failing_targets = targets
            self._tell(entry)

    def captive(self, name: str, portal: str | None, unanswered: bool = False) -> None:
        """`portal` is None if the link is free, or the HTTP probe tells nothing."""
        if entry := self._present(name):
            entry.portal, entry.http_failing = portal, unanswered
            self._tell(entry)

    # From the radios.

    def sleep(self, name: str) -> None:
        if entry := self._entries.get(name):
            entry.dormant, entry.stalled, entry.portal = State.ASLEEP, False, None
            entry.receiver_fault = None
            entry.health.rest()
            self._tell(entry)

    def wake(self, name: str) -> None:
        if (entry := self._entries.get(name)) and entry.dormant is State.ASLEEP:
            entry.dormant = State.WAKING
            self._on_doubt(name)
            self._tell(entry)

    def wake_failed(self, name: str, reason: str, now: float) -> None:
        if (entry := self._entries.get(name)) and entry.dormant is State.WAKING:
            entry.dormant = None
            self._dead(entry, reason, now)

    def age(self, now: float) -> None:
        for entry in self._entries.values():
            entry.health.age(now)
            entry.quality.age(now)
            self._tell(entry)

    # Reading.

    def snapshot(self) -> Mapping[str, Link]:
        return {name: _link(entry) for name, entry in self._entries.items()}

    def uplinks(self) -> list[Uplink]:
        return [
            self.figures(name)
            for name, entry in self._entries.items()
            if entry.health.working and not entry.stalled
            # A portal that lets the receiver through is still of use to files.
            if entry.portal is None or (name in self.receiver_heard and not entry.receiver_fault)
        ]

    def figures(self, name: str) -> Uplink:
        """The last that is known of a link, whatever its state."""
        entry = self._entries[name]
        return Uplink(
            name,
            entry.capacity,
            DEFAULT_RTT if entry.quality.rtt is None else entry.quality.rtt,
            entry.quality.jitter,
            entry.quality.loss,
            entry.config.cost_per_gb,
            entry.config.power,
            last_resort=entry.health.held_until is not None or entry.portal is not None,
        )

    def capacity(self, name: str) -> float:
        entry = self._entries.get(name)
        return entry.capacity if entry else DEFAULT_BANDWIDTH

    def _present(self, name: str) -> _Entry | None:
        entry = self._entries.get(name)
        return entry if entry and entry.egress and entry.dormant is not State.ASLEEP else None

    def _count(self, entry: _Entry, sent: int, lost: int, now: float) -> None:
        if now >= entry.loaded_until:
            entry.quality.packets(sent, lost, now)
        self._tell(entry)

    def _heard_receiver(self, entry: _Entry, fault: str | None, now: float) -> None:
        self.receiver_heard[entry.config.name] = now
        entry.receiver_fault = fault
        self._alive(entry, now)

    def _alive(self, entry: _Entry, now: float) -> None:
        entry.stalled, entry.dormant = False, None
        entry.health.alive(now)
        entry.health.age(now)
        self._tell(entry)

    def _dead(self, entry: _Entry, reason: str, now: float) -> None:
        if entry.dormant:
            self._tell(entry)
            return
        if entry.health.working or entry.egress is None:
            entry.portal = None
        entry.health.dead(reason, now)
        entry.stalled = False
        entry.quality = Quality()  # what returns may be another cell or another access point
        entry.failing_targets = ()
        self._tell(entry)

    def _tell(self, entry: _Entry) -> None:
        facts = (
            _state(entry)[0],
            entry.egress,
            entry.stalled,
            entry.receiver_fault is None,
            entry.failing_targets,
            entry.portal and entry.portal.partition("?")[0],  # the rest may change at every fetch
        )
        if facts != entry.told:
            entry.told = facts
            self._on_change()


def _state(entry: _Entry) -> tuple[State, str | None]:
    health, quality = entry.health, entry.quality
    if entry.dormant:
        return entry.dormant, "switched off" if entry.dormant is State.ASLEEP else "no answer yet"
    if entry.portal is not None:
        return State.CAPTIVE, "a captive portal answers in place of the web"
    if not health.working:
        return (State.DOWN, health.fault) if health.fault else (State.PROBING, "no answer yet")
    if health.held_until is not None:
        return State.RECOVERING, "it works again, and is a last resort until it has stayed up"
    if entry.stalled:
        return State.DEGRADED, "stalled: nothing is being acknowledged"
    if quality.loss >= _DEGRADED_LOSS:
        return State.DEGRADED, f"it loses {quality.loss:.0%} of packets"
    rtt, best = quality.rtt, quality.best_rtt
    if quality.settled and rtt and best and rtt > 2 * best + _DEGRADED_DELAY:
        return State.DEGRADED, f"its round trip has risen from {best * 1000:.0f} ms"
    return State.UP, None


def _link(entry: _Entry) -> Link:
    state, reason = _state(entry)
    quality = entry.quality
    known = quality.rtt is not None
    return Link(
        entry.config.name,
        entry.config.interface,
        state,
        reason,
        None if state is State.ASLEEP else entry.egress,
        quality.rtt,
        quality.jitter if known else None,
        quality.loss if known else None,
        entry.measured or entry.config.bandwidth,
        entry.measured is not None,
        quality.settled,
        entry.addresses,
        entry.next_hops,
        entry.health.flaps,
        entry.failing_targets,
        entry.receiver_fault,
        entry.portal,
        entry.http_failing,
    )
