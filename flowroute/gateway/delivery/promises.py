"""Keeps each policy's promised share of files in time, and accounts for it."""

from collections import defaultdict, deque
from dataclasses import dataclass, field, replace
from typing import Any

from flowroute.config.classes import Preference
from flowroute.config.model import Config, Policy
from flowroute.gateway.delivery.stages import Carriage, Receipt, Stage, View
from flowroute.gateway.delivery.turns import SLOT, Link, Turns
from flowroute.links.table import LinkTable
from flowroute.planning.debts import Channel, Debts
from flowroute.planning.model import Uplink

# The paper's shares approach their promises from below. Starting in debt makes that from above.
HEAD_START = 3.0
MOST_SHORT = 20.0  # packets; an outage must not give one policy the link for days
ALARM = 5.0  # packets of debt
RECENT = 100  # files
MEMORY = 120.0  # a link is poor beside its best rate of this long
GOOD, FAIR = 0.8, 0.5
_UNSEEN = Channel(None, 1, 1, 0)


@dataclass(slots=True)
class _Account:
    on_time: int = 0
    late: int = 0
    debt: float = 0.0  # files that must be in time to make the promise good
    recent: deque[bool] = field(default_factory=lambda: deque(maxlen=RECENT))
    size: float = 0.0  # of its usual file
    packets: float = 1.0  # that such a file counts for
    channel: Channel = _UNSEEN  # that its files last met

    @property
    def share(self) -> float | None:
        return self.on_time / (self.on_time + self.late) if self.recent else None


class Promises(Stage):
    def __init__(self, config: Config, table: LinkTable) -> None:
        self._config = config
        self._table = table
        self._accounts: dict[str, _Account] = {}
        self._rates = defaultdict[str, deque[tuple[float, float]]](deque)  # falling, for a maximum
        self._sampled = 0.0
        self._notes: dict[str, str] = {}
        self._begin(config)

    def reconfigure(self, config: Config) -> None:
        if (config.promises, _terms(config)) != (self._config.promises, _terms(self._config)):
            self._begin(config)
        self._config = config

    def _begin(self, config: Config) -> None:
        self._policies = {one.name: one for one in config.policies if one.delivery.on_time}
        self._accounts = {name: self._accounts.get(name, _Account()) for name in self._policies}
        trade_off = config.promises.trade_off
        self._debts = Debts(trade_off, most=MOST_SHORT + 4 * trade_off)
        self._debts.shortfall.update(dict.fromkeys(self._policies, HEAD_START))
        self._turns = Turns(config.promises.algorithm, self._debts)

    def adjust(self, view: View) -> None:
        self._notes = {}
        if not self._policies:
            return
        self._sample(view)
        sharing: dict[str | None, list[Carriage]] = defaultdict(list)
        for carriage in view.carriages:
            if not carriage.route.hold:
                sharing[carriage.route.primary].append(carriage)
        links = []
        for name, uplink in view.uplinks.items():
            policies = {one.policy.name: one.policy for one in sharing[name]}
            if promised := policies.keys() & self._policies.keys():
                channels = {key: self._channel(uplink, one) for key, one in policies.items()}
                for key in promised:
                    self._meet(self._accounts[key], uplink, channels[key])
                links.append(Link(uplink, sharing[name], channels))
        for turn in self._turns.take(view, links):
            carriage = turn.carriage
            carriage.route = replace(carriage.route, urgency=turn.place, hold=turn.hold)
            self._notes[carriage.key] = turn.note

    def delivered(self, receipt: Receipt) -> None:
        if receipt.on_time:
            self._settle(receipt.policy, receipt.size, on_time=True)

    def missed(self, policy: Policy, size: int) -> None:
        self._settle(policy, size, on_time=False)

    def status(self) -> dict[str, Any]:
        return {
            "promises": {
                name: {
                    "promised": self._policies[name].delivery.on_time,
                    "share": account.share,
                    "on_time_files": account.on_time,
                    "late_files": account.late,
                    "debt_files": round(account.debt, 2),
                    "kept": not self._broken(name),
                }
                for name, account in self._accounts.items()
            }
        }

    def warnings(self) -> list[str]:
        cases = [
            f"{name} had {sum(account.recent)} of its last {len(account.recent)} files in time,"
            f" and is promised {self._policies[name].delivery.on_time:.0%}"
            for name, account in self._accounts.items()
            if self._broken(name)
        ]
        mend = "lower on_time, lengthen the deadline, or allow more uplinks"
        return [f"the promises cannot all be kept: {'; '.join(cases)}; {mend}"] if cases else []

    def explain(self, flow: str | None, policy: Policy) -> list[str]:
        lines = [note] if (note := self._notes.get(flow or "")) else []
        if account := self._accounts.get(policy.name):
            lines.append(
                f"{self._policies[policy.name].delivery.on_time:.0%} of the policy's files are"
                f" promised in time; {account.on_time} of {account.on_time + account.late} have"
                f" been, and its debt is {account.debt:.1f} files."
            )
        return lines

    def _settle(self, policy: Policy, size: int, on_time: bool) -> None:
        """The end of one of the paper's intervals, for one client."""
        name, share = policy.name, policy.delivery.on_time
        if not share or not (account := self._accounts.get(name)):
            return
        account.on_time += on_time
        account.late += not on_time
        account.recent.append(on_time)
        account.size += (size - account.size) / min(len(account.recent), 20)
        packets, channel = account.packets, account.channel
        account.debt = max(0.0, min(self._debts.most / packets, account.debt + share - on_time))
        admitted = self._debts.admit(name, share, channel, packets)
        # Airtime that went to a file which then missed has paid nothing off.
        slots = (admitted - on_time) * packets / channel.reliability
        self._debts.charge(name, channel.state, slots)

    def _broken(self, name: str) -> bool:
        account, policy = self._accounts[name], self._policies[name]
        channel = account.channel
        put_off = min(4.0, channel.energy / channel.reliability) * self._debts.trade_off
        short = sum(account.recent) < (policy.delivery.on_time or 0) * len(account.recent)
        return short and account.debt * account.packets > ALARM + put_off

    def _meet(self, account: _Account, uplink: Uplink, channel: Channel) -> None:
        account.channel = channel
        if account.size:
            account.packets = max(0.02, min(1.0, 8 * account.size / uplink.bandwidth / SLOT))

    def _sample(self, view: View) -> None:
        if view.now - self._sampled >= 1:
            self._sampled = view.now
            for name, link in self._table.snapshot().items():
                rates = self._rates[name]
                while rates and rates[0][0] < view.now - MEMORY:
                    rates.popleft()
                if link.measured and name in view.uplinks:  # a configured rate is only a guess
                    rate = _goodput(view.uplinks[name])
                    while rates and rates[-1][1] <= rate:
                        rates.pop()
                    rates.append((view.now, rate))

    def _channel(self, uplink: Uplink, policy: Policy) -> Channel:
        rates, settings = self._rates[uplink.name], self._config.uplinks.get(uplink.name)
        reliability = max(0.05, min(1.0, _goodput(uplink) / rates[0][1])) if rates else 1.0
        grade = "good" if reliability >= GOOD else "fair" if reliability >= FAIR else "poor"
        # Every file is sent in the end, so only what a slot wastes can be saved. By a power curve
        # a slow link wastes nothing.
        thrifty = policy.prefer is Preference.ENERGY and policy.delivery.on_time != 1
        wasteful = grade != "good" and settings and settings.power and not settings.power_curve
        waste = 1 - reliability if thrifty and wasteful else 0.0
        return Channel((uplink.name, grade), 1, reliability, waste)


def _goodput(uplink: Uplink) -> float:
    return max(1.0, uplink.bandwidth * (1 - uplink.loss))


def _terms(config: Config) -> dict[str, tuple[float | None, float | None]]:
    return {one.name: (one.delivery.deadline, one.delivery.on_time) for one in config.policies}
