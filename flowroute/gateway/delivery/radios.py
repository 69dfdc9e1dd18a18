"""Puts idle radios to sleep, wakes those that are needed, and keeps conflicting ones apart."""

import logging
import math
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from flowroute.config.model import Config, RadioConfig, UplinkConfig
from flowroute.gateway.loop import Loop, Timer
from flowroute.gateway.planner import Problem
from flowroute.gateway.usage import Sample
from flowroute.links.radio import first_on, switch
from flowroute.links.table import LinkTable, State
from flowroute.planning.model import Flow, Plan, Uplink
from flowroute.planning.power import draw
from flowroute.planning.selector import judge

log = logging.getLogger(__name__)

_TICK = 0.5
_TRICKLE = 30e3  # bit/s; more than probes make, so some program is using the link
_CONNECTING = 2.0  # after a link first answers, until the receiver has surely been reached
_DISTRUST = 300.0  # how long a radio that would not switch, or did not work, is left alone
# For an uplink that has no commands and is only withheld because of a conflict.
_WITHHELD = RadioConfig((), (), wake_time=0.2, idle=math.inf, timeout=10.0)


class _Power(Enum):
    ON = auto()
    STOPPING = auto()
    OFF = auto()
    WAKING = auto()


@dataclass(slots=True)
class _Radio:
    uplink: UplinkConfig
    power: _Power
    since: float
    used: float
    owed: bool = False  # to be switched on as soon as no rival is
    fault: str | None = None
    distrusted_until: float = -math.inf
    took: float = 0.0  # to wake, the last time
    wakes: int = 0
    worker: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "radio"))
    command: Future[str | None] | None = None

    @property
    def settings(self) -> RadioConfig:
        return self.uplink.radio or _WITHHELD

    @property
    def wake_time(self) -> float:
        return max(self.settings.wake_time, self.took)


@dataclass(frozen=True, slots=True)
class Sleeper:
    """An uplink that carries nothing now, but soon could."""

    link: Uplink  # as last measured
    wake_time: float
    wake_energy: float


class Radios:
    """For the loop's thread."""

    def __init__(
        self, loop: Loop, table: LinkTable, history: Mapping[str, Sequence[Sample]]
    ) -> None:
        self._loop, self._table, self._history = loop, table, history
        self._radios: dict[str, _Radio] = {}
        self._spared: frozenset[str] = frozenset()
        self._needs: list[frozenset[str]] = []  # of each of these sets, one link must work
        self._for_files: Sequence[str] = ()
        self._for_routing: Sequence[str] = ()
        self._blocked: dict[str, str] = {}
        self._timer: Timer | None = None
        self._stopped = False

    def __bool__(self) -> bool:
        return bool(self._radios)

    def start(self, config: Config) -> None:
        """Assumes nothing of the radios: a gateway that was killed may have left them off."""
        self._adopt(config)
        chosen = first_on(config.uplinks)
        for name, radio in self._radios.items():
            if name in chosen:
                self._table.sleep(name)
                radio.power, radio.owed = _Power.OFF, True
            else:
                self._sleep(radio, "it conflicts with an uplink that is listed before it")
        self.review()

    def reconfigure(self, config: Config) -> None:
        self._adopt(config)
        working = self._working()
        last_first = [*self._radios.values()][::-1]
        for radio in sorted(last_first, key=lambda radio: radio.uplink.name in working):
            if radio.power in (_Power.ON, _Power.WAKING) and self._rivals(radio, _Power.ON):
                self._sleep(radio, "it now conflicts with another uplink")
        self.review()

    def stop(self) -> None:
        """Leaves every radio on, but for those whose rival is."""
        self._stopped = True
        for radio in self._radios.values():
            radio.worker.shutdown()
        for radio in self._radios.values():
            if radio.power in (_Power.OFF, _Power.STOPPING) and not self._rivals(
                radio, _Power.ON, _Power.WAKING
            ):
                radio.power = _Power.ON
                if failure := switch(radio.uplink, on=True):
                    log.warning("%s", failure)

    def want(self, names: Sequence[str]) -> None:
        """The uplinks that files need. Of two that conflict, the earlier one wins."""
        if self._radios and names != self._for_files:
            self._for_files = names
            self.review()

    def follow(self, problem: Problem, plan: Plan, spared: frozenset[str]) -> None:
        if not self._radios:
            return
        self._spared = spared
        busy = [flow for flow in problem.flows if flow.load and not flow.can_wait]
        names = [name for flow in busy for name in (flow.current, plan.choices[flow.key].primary)]
        names += [self.better(problem.uplinks, flow) for flow in busy]
        self._for_routing = [name for name in names if name]
        self.review()

    def sleepers(self) -> dict[str, Sleeper]:
        """Those that a plan may count on."""
        now, found = time.monotonic(), {}
        for name, radio in self._radios.items():
            age, rivals = now - radio.since, self._rivals(radio, _Power.ON, _Power.WAKING)
            wait, energy = radio.wake_time, radio.settings.wake_energy
            if name in self._spared or radio.fault or now < radio.distrusted_until:
                continue
            if radio.power is _Power.WAKING and age < 2 * wait + _CONNECTING:
                wait, energy = max(0.1, wait - age), 0.0
            elif radio.power is _Power.ON and age < _CONNECTING:
                wait = energy = 0.0
            elif radio.power in (_Power.ON, _Power.WAKING) or not self._may_leave(rivals):
                continue
            link = self._table.figures(name)
            link = replace(link, power=draw(radio.uplink, link.bandwidth))
            found[name] = Sleeper(link, wait and wait + 2 * link.rtt, energy)  # TLS comes on top
        return found

    def better(self, uplinks: Iterable[Uplink], flow: Flow) -> str | None:
        """The sleeper that the selector would rank above all of these."""
        sleepers = {name: each.link for name, each in self.sleepers().items()}
        links = [*(link for link in uplinks if link.name not in sleepers), *sleepers.values()]
        best = judge(links, flow)[0] if sleepers else None
        return best.uplink if best and best.uplink in sleepers and not best.excluded else None

    def by_hope(self, names: Collection[str]) -> list[str]:
        """A radio that may yet answer comes first; then rivals take turns."""
        links = self._table.snapshot()

        def hope(name: str) -> tuple[int, float]:
            radio = self._radios[name]
            if radio.power in (_Power.OFF, _Power.STOPPING):
                return 1, radio.since
            return 2 * (links[name].state in (State.DOWN, State.CAPTIVE)), 0.0

        return sorted((name for name in self._radios if name in names), key=hope)

    def wake_time(self, name: str) -> float:
        return self._radios[name].wake_time if name in self._radios else 0.0

    def warnings(self) -> list[str]:
        return [*(r.fault for r in self._radios.values() if r.fault), *self._blocked.values()]

    def status(self) -> dict[str, object]:
        return {
            name: {
                "power": radio.power.name.lower(),
                "wakes": radio.wakes,
                "wake_time_s": round(radio.wake_time, 3),
                "modelled_wake_energy_j": radio.wakes * radio.settings.wake_energy,
            }
            for name, radio in self._radios.items()
        }

    def review(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._stopped or not self._radios:
            return
        self._timer = self._loop.later(_TICK, self.review)
        now = time.monotonic()
        for radio in self._radios.values():
            self._watch(radio, now)
        working = self._working()
        lacking = [need for need in self._needs if need.isdisjoint(working)]
        self._serve(
            [
                *(name for name, radio in self._radios.items() if radio.owed),
                *self.by_hope(frozenset[str]().union(*lacking)),
                *self._for_files,
                *self._for_routing,
            ],
            now,
        )
        for radio in sorted(self._radios.values(), key=lambda radio: -radio.uplink.power):
            self._rest_if_idle(radio, now)

    def _adopt(self, config: Config) -> None:
        self._needs, now = _needs(config), time.monotonic()
        before, self._radios = self._radios, {}
        for name, uplink in config.uplinks.items():
            if uplink.radio or uplink.conflicts:
                old = before.get(name)
                if (
                    old
                    and old.uplink.interface == uplink.interface
                    and (uplink.radio or not old.uplink.radio)
                ):
                    self._radios[name] = before.pop(name)
                    old.uplink, old.distrusted_until = uplink, -math.inf
                else:
                    self._radios[name] = _Radio(uplink, _Power.ON, -math.inf, now)
        for radio in before.values():  # no longer ours to switch
            if radio.power in (_Power.OFF, _Power.STOPPING):
                self._table.wake(radio.uplink.name)
                radio.worker.submit(switch, radio.uplink, True)
            radio.worker.shutdown(wait=False)

    def _watch(self, radio: _Radio, now: float) -> None:
        name, settings = radio.uplink.name, radio.settings
        answers = self._answers(name)
        if radio.power is _Power.WAKING and answers:
            radio.power, radio.took = _Power.ON, now - radio.since
            radio.since = radio.used = now
        elif radio.command is not None:
            return
        elif (
            radio.power is _Power.WAKING
            and now - radio.since > settings.wake_time + settings.timeout
        ):
            self._give_up(radio, f"{name} does not answer after being switched on", now)
        elif radio.power is _Power.ON and radio.fault:
            if answers and now >= radio.distrusted_until:
                radio.fault = None
            elif not answers and now - radio.since > settings.timeout:
                radio.since = now
                self._command(radio, on=True)

    def _serve(self, wanted: list[str], now: float) -> None:
        granted: set[str] = set()
        self._blocked = {}
        for name in dict.fromkeys(wanted):
            radio = self._radios.get(name)
            if radio is None or not granted.isdisjoint(radio.uplink.conflicts):
                continue
            if name in self._spared and not radio.owed:
                continue
            rivals = self._rivals(radio, _Power.ON, _Power.WAKING)
            if not self._may_leave(rivals):
                radio.owed = False
                others = " and ".join(rival.uplink.name for rival in rivals)
                self._blocked[name] = (
                    f"{name} is needed, but conflicts with {others}, which must stay on"
                )
                continue
            granted.add(name)
            radio.used = now
            for rival in rivals:
                self._sleep(rival, f"{name} is needed and conflicts with it")
            if radio.power is _Power.OFF and not self._rivals(radio, _Power.STOPPING):
                self._wake(radio)

    def _rest_if_idle(self, radio: _Radio, now: float) -> None:
        name = radio.uplink.name
        history = self._history.get(name)
        busy = history and history[-1].sent_bps + history[-1].received_bps > _TRICKLE
        # A link that is down stays on, or nobody would learn that it is back.
        if radio.power is not _Power.ON or not self._answers(name) or busy:
            radio.used = now
        if now - radio.used < radio.settings.idle or radio.command is not None:
            return
        if self._may_leave([radio]):
            self._sleep(radio, "it is idle")
        elif not radio.fault and self._working() == {name}:
            # The watch passes to the radio that draws least.
            able = set(self.sleepers()).intersection(*self._needs)
            relief = min(
                (self._radios[n] for n in able - radio.uplink.conflicts),
                key=lambda r: r.uplink.power,
                default=radio,
            )
            relief.owed = relief.uplink.power < radio.uplink.power and relief.power is _Power.OFF

    def _answers(self, name: str) -> bool:
        return any(link.name == name for link in self._table.uplinks())

    def _working(self) -> set[str]:
        return {link.name for link in self._table.uplinks()} - self._spared

    def _rivals(self, radio: _Radio, *powers: _Power) -> list[_Radio]:
        rivals = (self._radios[name] for name in sorted(radio.uplink.conflicts))
        return [rival for rival in rivals if rival.power in powers]

    def _may_leave(self, radios: Sequence[_Radio]) -> bool:
        """Not if one is the last working link, of the gateway or of a policy that cannot wait."""
        now = time.monotonic()
        if any(radio.power is _Power.ON and now < radio.distrusted_until for radio in radios):
            return False
        leaving = self._working().intersection(radio.uplink.name for radio in radios)
        steady = {link.name for link in self._table.uplinks() if not link.last_resort}
        staying = steady - self._spared - leaving
        return all(need & staying for need in self._needs if need & leaving)

    def _sleep(self, radio: _Radio, why: str) -> None:
        name, now = radio.uplink.name, time.monotonic()
        log.info("switching %s off: %s", name, why)
        if self._table.snapshot()[name].state is State.DOWN:
            radio.distrusted_until = now + _DISTRUST
        radio.power, radio.since, radio.owed, radio.fault = _Power.STOPPING, now, False, None
        self._table.sleep(name)
        self._command(radio, on=False)

    def _wake(self, radio: _Radio) -> None:
        radio.power, radio.since, radio.owed = _Power.WAKING, time.monotonic(), False
        radio.distrusted_until = -math.inf
        radio.wakes += 1
        self._table.wake(radio.uplink.name)
        self._command(radio, on=True)

    def _command(self, radio: _Radio, on: bool) -> None:
        radio.command = radio.worker.submit(switch, radio.uplink, on)
        radio.command.add_done_callback(lambda done: self._loop.post(self._ended, radio, on, done))

    def _ended(self, radio: _Radio, on: bool, command: Future[str | None]) -> None:
        if command is not radio.command or self._radios.get(radio.uplink.name) is not radio:
            return
        radio.command, now = None, time.monotonic()
        failure = command.result()
        if failure and on:
            self._give_up(radio, failure, now)
        elif failure:  # it may be half off, and it may be on
            log.warning("%s", failure)
            self._wake(radio)
            radio.fault, radio.distrusted_until = failure, now + _DISTRUST
        elif not on:
            radio.power = _Power.OFF
        self.review()

    def _give_up(self, radio: _Radio, fault: str, now: float) -> None:
        """It counts as on and failed, and its command is tried again now and then."""
        if fault != radio.fault:
            log.warning("%s", fault)
        radio.power, radio.since, radio.fault = _Power.ON, now, fault
        self._table.wake_failed(radio.uplink.name, fault, now)


def _needs(config: Config) -> list[frozenset[str]]:
    """Another program's first packet cannot wait for a radio, nor can a very short deadline."""
    needs = [frozenset(config.uplinks)]
    for policy in config.policies:
        radios = [config.uplinks[name].radio for name in policy.uplinks or ()]
        deadline = policy.delivery.deadline or math.inf
        pressed = all(radio and deadline < radio.wake_time + _CONNECTING for radio in radios)
        if policy.uplinks and (pressed or (config.routing and policy.match.selects_connections)):
            needs.append(frozenset(policy.uplinks))
    return needs
