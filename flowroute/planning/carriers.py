"""Uplinks as deadline and backlog plans see them, and what each costs a policy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flowroute.config.classes import Preference
from flowroute.config.model import Policy
from flowroute.planning.model import Flow, Uplink
from flowroute.planning.selector import judge

_TIE = 1e-6  # the weight of what a policy does not prefer
_SETTLING = 0.4  # for our queues and the modem's to drain, a last loss, and the receiver to sync
_TAIL = 1.5  # round trips for a link's last bytes: half to arrive, one to mend a loss
_NEAR = 0.05  # round trips that differ by less are alike
# The weights of money, energy and time.
_WEIGHTS = {
    Preference.COST: (1.0, _TIE, _TIE**1.5),
    Preference.ENERGY: (_TIE, 1.0, _TIE**1.5),
    Preference.BALANCED: (1.0, 1.0, _TIE),
    Preference.PERFORMANCE: (_TIE, _TIE, 1.0),
}


@dataclass(frozen=True, slots=True)
class Carrier:
    link: Uplink  # its bandwidth is the forecast
    margin: float = 0.0  # the share of that not to count on
    wake_time: float = 0.0  # until it can carry data
    wake_energy: float = 0.0  # still to be paid
    quota: float = math.inf  # bytes left
    rivals: frozenset[str] = frozenset()
    realtime: int = 0  # bytes without a deadline that go ahead of the other classes

    @property
    def name(self) -> str:
        return self.link.name

    @property
    def rate(self) -> float:
        """Bytes a second."""
        return max(1.0, self.link.bandwidth / 8)

    def delay(self, deadline: float = math.inf) -> float:
        """Time in which it moves nothing: waking, the last acknowledgement, slow start, the disk.

        Data with a very short deadline is small, and would find no uplink if it allowed for all.
        """
        return self.wake_time + self.link.rtt + min(self.link.rtt + _SETTLING, deadline / 4)


def tariffs(carriers: Sequence[Carrier], prefer: Preference) -> list[tuple[float, float]]:
    """For each, the cost of using it at all and of a byte. The dearest byte costs about 1."""
    money = [each.link.cost_per_gb for each in carriers]
    energy = [each.link.power / each.rate for each in carriers]
    time = [1 / each.rate for each in carriers]
    of_money, of_energy, of_time = (
        weight / (max(figures, default=0.0) or unit)
        for weight, figures, unit in zip(
            _WEIGHTS[prefer], (money, energy, time), (1.0, 1e-6, 1.0), strict=True
        )
    )
    return [
        (
            # Never nothing, so that of equal plans the one with fewer uplinks wins.
            of_energy * each.wake_energy + of_time * each.wake_time + _TIE,
            of_money * money[i] + of_energy * energy[i] + of_time * time[i],
        )
        for i, each in enumerate(carriers)
    ]


def fitting(carriers: Sequence[Carrier], policy: Policy) -> frozenset[str]:
    """The steady allowed uplinks that meet its requirements. Bandwidth is the plan's business."""
    links = [each.link for each in carriers if not each.link.last_resort]
    return frozenset(
        verdict.uplink
        for verdict in judge(links, Flow("", policy))
        if not verdict.excluded and set(verdict.unmet) <= {"bandwidth"}
    )


def outrun(carriers: Sequence[Carrier], size: int) -> set[str]:
    """The links whose next byte would arrive after nearer ones had delivered all that is left."""
    beaten, nearer = set(), list[Carrier]()
    for each in sorted(carriers, key=lambda each: each.link.rtt):
        head_start = sum(other.rate * (each.link.rtt - other.link.rtt) for other in nearer)
        if nearer and each.link.rtt > nearer[0].link.rtt + _NEAR and size < _TAIL * head_start:
            beaten.add(each.name)
        else:
            nearer.append(each)
    return beaten


def bits(carriers: Sequence[Carrier], names: frozenset[str]) -> int:
    return sum(1 << i for i, each in enumerate(carriers) if each.name in names)
