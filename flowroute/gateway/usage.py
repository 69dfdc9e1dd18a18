"""What each uplink and policy has used in data, money and modelled energy, and what to spare."""

import logging
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import psutil

from flowroute.config.model import Config
from flowroute.config.units import format_size
from flowroute.gateway.loop import Loop, Timer
from flowroute.links import quota
from flowroute.links.quota import Account, Reading
from flowroute.links.table import LinkTable
from flowroute.planning.power import draw

log = logging.getLogger(__name__)

HISTORY = 60  # samples, one a second
WARN_FROM = 0.8  # of a quota
# After a kill the kernel's counters make up the rest. Only a power cut loses what was not saved.
_SAVE_EVERY = 600.0
_SAVE_SHARE = 0.01


@dataclass(slots=True)
class Tally:
    """Since the gateway started."""

    sent: int = 0
    received: int = 0
    cost: float = 0.0
    joules: float = 0.0  # modelled: the link's power for as long as the upload takes at its rate


@dataclass(frozen=True, slots=True)
class Sample:
    sent_bps: float
    received_bps: float
    rtt: float | None


class Usage:
    """`sent_by_policy` gives running totals of bytes, by policy and uplink."""

    def __init__(
        self,
        config: Config,
        loop: Loop,
        table: LinkTable,
        sent_by_policy: Callable[[], Mapping[tuple[str, str], int]],
        on_spared: Callable[[frozenset[str]], None],
        pace: Callable[[str], float | None] = lambda uplink: None,
    ) -> None:
        self._pace = pace
        self._config, self._loop, self._table = config, loop, table
        self._sent_by_policy, self._on_spared = sent_by_policy, on_spared
        self._path = config.state / "usage.json"
        self.accounts = quota.read_accounts(self._path)
        self.links: dict[str, Tally] = {}
        self.policies: dict[tuple[str, str], Tally] = {}
        self.history: dict[str, deque[Sample]] = {}
        self._boot = _boot_id()
        self._today = date.today()
        self._alarms: dict[str, str | None] = {}
        self._timer: Timer | None = None
        self._sampled_at = self._saved_at = self._polled_at = time.monotonic()
        self._sampled: dict[str, tuple[int, int]] = {}
        self._saved: dict[str, int] = {}
        self._writer = ThreadPoolExecutor(1, "usage")
        self._writing: Future[None] | None = None
        self._disk_fault: str | None = None

    def start(self) -> None:
        self.reconfigure(self._config)

    def stop(self) -> None:
        self._count()
        self._save()
        self._writer.shutdown()

    def reconfigure(self, config: Config) -> None:
        self._config = config
        for name in self.history.keys() - config.uplinks.keys():
            del self.history[name]
            self._sampled.pop(name, None)
        for name, uplink in config.uplinks.items():
            if name not in self.accounts:
                self.accounts[name] = self._inherit(uplink.interface)
            if self.accounts[name].interface != uplink.interface:
                self.accounts[name].interface, self.accounts[name].reading = uplink.interface, None
            self.history.setdefault(name, deque(maxlen=HISTORY))
        self._count()  # what passed while nobody watched counts against quotas, and no tally
        self.links = {name: self.links.get(name, Tally()) for name in config.uplinks}
        self._changed()

    def set_drained(self, name: str, drained: bool) -> None:
        self.accounts[name].drained = drained
        log.info("%s is %s", name, "drained" if drained else "back in service")
        self._changed()

    def set_used(self, name: str, used: int) -> None:
        self._count()
        self.accounts[name].used = used
        log.info("%s: this month's use is set to %s", name, format_size(used))
        self._changed()

    def spared(self, name: str) -> str | None:
        """Why the uplink must carry nothing, if so."""
        return "drained" if self.accounts[name].drained else "spent" if self._spent(name) else None

    def resets_on(self, name: str) -> date:
        return quota.next_reset(self._today, self._config.uplinks[name].quota_reset_day)

    def warnings(self) -> list[str]:
        alarms = [self._alarm_text(name) for name in self._config.uplinks if self._alarm(name)]
        return [*alarms, self._disk_fault] if self._disk_fault else alarms

    def refresh(self) -> None:
        """Brings the tallies up to this moment."""
        self._poll()
        self._charge_policies()

    def _charge_policies(self) -> None:
        for key, total in self._sent_by_policy().items():
            tally = self.policies.setdefault(key, Tally())
            if key[1] in self._config.uplinks and total > tally.sent:
                self._charge(tally, key[1], total - tally.sent, 0)

    def _inherit(self, interface: str) -> Account:
        """A renamed uplink keeps its count."""
        for name, account in self.accounts.items():
            if name not in self._config.uplinks and account.interface == interface:
                return self.accounts.pop(name)
        return Account(interface, self._today)

    def _changed(self) -> None:
        self._poll()
        self._save()

    def _poll(self) -> None:
        now = time.monotonic()
        moved = self._count()
        if now - self._sampled_at >= 0.95:
            self._sample(now)
            self._charge_policies()
        alarms = {name: self._alarm(name) for name in self._config.uplinks}
        for name, alarm in alarms.items():
            if alarm and alarm != self._alarms.get(name):
                log.warning("%s", self._alarm_text(name))
        self._on_spared(frozenset(filter(self.spared, self._config.uplinks)))
        idle = self._writing is None or self._writing.done()
        if alarms != self._alarms or (idle and self._worth_saving(now)):
            self._save()
        self._alarms = alarms
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._loop.later(self._pause(moved, now), self._poll)
        self._polled_at = now

    def _count(self) -> dict[str, int]:
        try:
            counters = psutil.net_io_counters(pernic=True, nowrap=False)
        except OSError:  # out of descriptors, say; the next reading makes it up
            return {}
        before, self._today = self._today, date.today()
        moved = {}
        for name, uplink in self._config.uplinks.items():
            account = self.accounts[name]
            try:
                device = f"{self._boot}/{socket.if_nametoindex(uplink.interface)}"
                found = counters[uplink.interface]
            except (OSError, KeyError):
                # With this baseline, all that it shows once it appears is counted.
                account.reading = account.reading or Reading("", 0, 0)
            else:
                sent, received = account.count(Reading(device, found.bytes_sent, found.bytes_recv))
                moved[name] = sent + received
                if name in self.links:
                    self._charge(self.links[name], name, sent, received)
            if account.turn(self._today, before, uplink.quota_reset_day) and uplink.quota:
                log.info("%s: a new month's quota has begun", name)
        return moved

    def _charge(self, tally: Tally, name: str, sent: int, received: int) -> None:
        uplink = self._config.uplinks[name]
        tally.sent += sent
        tally.received += received
        tally.cost += (sent + received) / 1e9 * uplink.cost_per_gb
        rate = self._pace(name) or self._table.capacity(name)
        tally.joules += sent * 8 / rate * draw(uplink, rate)

    def _sample(self, now: float) -> None:
        seconds, self._sampled_at = now - self._sampled_at, now
        links = self._table.snapshot()
        for name, tally in self.links.items():
            sent, received = self._sampled.get(name, (0, 0))
            rates = (8 * (tally.sent - sent) / seconds, 8 * (tally.received - received) / seconds)
            self.history[name].append(Sample(*rates, links[name].rtt))
        self._sampled = {name: (tally.sent, tally.received) for name, tally in self.links.items()}

    def _pause(self, moved: Mapping[str, int], now: float) -> float:
        """Looks again before any link could use half of what is left of its quota."""
        pause = self._sampled_at + 1 - now
        for name, uplink in self._config.uplinks.items():
            if uplink.quota and not self._spent(name):
                seen = moved.get(name, 0) / max(now - self._polled_at, 0.005)
                fastest = 2 * max(self._table.capacity(name) / 8, seen)
                margin = (uplink.quota - self.accounts[name].used) / 2 + uplink.quota / 100
                pause = min(pause, max(margin / fastest, 0.005 if seen else 0.05))
        return pause

    def _spent(self, name: str) -> bool:
        return self._alarm(name) == "spent"

    def _alarm(self, name: str) -> str | None:
        limit, used = self._config.uplinks[name].quota, self.accounts[name].used
        if limit is None or used < WARN_FROM * limit:
            return None
        return "spent" if used >= limit else "low"

    def _alarm_text(self, name: str) -> str:
        limit, used = self._config.uplinks[name].quota or 0, self.accounts[name].used
        if self._spent(name):
            return (
                f"{name} has spent its quota of {format_size(limit)}"
                f" and is spared until {self.resets_on(name)}"
            )
        return (
            f"{name} has used {100 * used // limit}% of its quota of {format_size(limit)},"
            f" which resets on {self.resets_on(name)}"
        )

    def _worth_saving(self, now: float) -> bool:
        return now - self._saved_at >= _SAVE_EVERY or any(
            abs(self.accounts[name].used - self._saved.get(name, 0)) >= _SAVE_SHARE * uplink.quota
            for name, uplink in self._config.uplinks.items()
            if uplink.quota and not self._spent(name) and now - self._saved_at >= 1
        )

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        self._saved = {name: account.used for name, account in self.accounts.items()}
        self._writing = self._writer.submit(self._write, quota.encode_accounts(self.accounts))

    def _write(self, text: str) -> None:
        try:
            quota.write_durably(self._path, text)
            self._disk_fault = None
        except OSError as error:
            fault = f"cannot save the data counts in {self._path}: {error.strerror}"
            if fault != self._disk_fault:
                log.warning("%s", fault)
            self._disk_fault = fault


def _boot_id() -> str:
    """Counters begin again at each boot, and in each network namespace."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return ""
