"""Slows the flows that prefer energy to the rates that just meet their deadlines."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from flowroute.config.classes import Preference
from flowroute.config.model import Config, Policy, PowerCurve
from flowroute.config.units import format_duration, format_rate
from flowroute.gateway.delivery.stages import Carriage, Stage, View
from flowroute.planning.model import Uplink
from flowroute.planning.pacing import ALGORITHMS, Radio, Stream
from flowroute.planning.power import power, reach

SYNC = 0.5  # for the receiver's disk
SPARE, MOST_SPARE = 0.05, 60.0  # of the deadline, to notice a stall and fail over
NEARLY_FULL = 0.9  # of the link: pacing would only keep it from being measured
SLOWEST = 200e3  # any slower, and the gaps between packets would pass for a stall
TRICKLE = 0.1  # seconds of other files that do not count as filling the link
STREAMS = 32  # of one flow; more files are planned in batches
LINGER = 1.5  # energy is tallied once a second
IMPLAUSIBLE = 100.0  # watts


class Pacing(Stage):
    def __init__(self, config: Config) -> None:
        self._config = config
        self._paces: dict[str, float] = {}
        self._lately: dict[str, tuple[float, float]] = {}  # an uplink's last pace, and until when
        self._flows: dict[str, tuple[str, float]] = {}  # a flow's uplink and planned rate
        self._reasons: dict[str, str] = {}  # why a flow that could be paced is not
        self._bandwidths: dict[str, float] = {}

    def reconfigure(self, config: Config) -> None:
        self._config = config

    def rate(self, uplink: str) -> float | None:
        """The pace at which the uplink's last bytes left, if they were paced."""
        pace, until = self._lately.get(uplink, (None, 0.0))
        return pace if time.monotonic() < until else None

    def adjust(self, view: View) -> None:
        self._paces, self._flows, self._reasons = {}, {}, {}
        for name, uplink in view.uplinks.items():
            self._bandwidths[name] = uplink.bandwidth
            here = [one for one in view.carriages if not one.route.hold and name in _uplinks(one)]
            if reason := self._pace(view, uplink, here):
                self._reasons |= {one.key: reason for one in here if _wants_pace(one.policy)}
                if _seconds(here, uplink) > TRICKLE:
                    self._lately.pop(name, None)

    def status(self) -> dict[str, Any]:
        curved = (name for name, uplink in self._config.uplinks.items() if uplink.power_curve)
        paces = {name: round(self._paces[name]) if name in self._paces else None for name in curved}
        return {"pacing": {"algorithm": self._config.pacing.algorithm, "rates_bps": paces}}

    def warnings(self) -> list[str]:
        return [
            f"{name}: its power_curve gives over {IMPLAUSIBLE:.0f} W at {format_rate(bandwidth)};"
            " check its channel, or fit one with `flowroute curve`"
            for name, bandwidth in self._bandwidths.items()
            if (curve := self._curve(name)) and power(curve, bandwidth) > IMPLAUSIBLE
        ]

    def explain(self, flow: str | None, policy: Policy) -> list[str]:
        if flow in self._reasons:
            return [f"Not paced: {self._reasons[flow]}."]
        if flow not in self._flows or not (curve := self._curve(self._flows[flow][0])):
            return []
        name, rate = self._flows[flow]
        paced, full = (8e6 * power(curve, at) / at for at in (rate, self._bandwidths[name]))
        return [
            f"Paced at {format_rate(rate)} on {name} by {self._config.pacing.algorithm}, for its"
            f" deadline of {format_duration(policy.delivery.deadline or 0)}: a modelled"
            f" {paced:.3g} J per MB, against {full:.3g} J at full speed."
        ]

    def _curve(self, name: str) -> PowerCurve | None:
        uplink = self._config.uplinks.get(name)
        return uplink.power_curve if uplink else None

    def _pace(self, view: View, uplink: Uplink, here: Sequence[Carriage]) -> str | None:
        """Returns why not, if it does not."""
        name, curve = uplink.name, self._curve(uplink.name)
        if curve is None:
            return f"{name} has no power_curve, so finishing early is cheaper"
        if self._config.pacing.algorithm == "off":
            return "pacing.algorithm is off"
        ours = [one for one in here if _wants_pace(one.policy)]
        if any(one.late for one in ours):
            return f"files on {name} have missed their deadline"
        if any(len(_uplinks(one)) > 1 for one in ours):
            return f"a flow on {name} is using several uplinks, or has just failed over"
        if _seconds([one for one in here if not _wants_pace(one.policy)], uplink) > TRICKLE:
            return f"other files keep {name} at full speed"
        radio = Radio(curve, min(uplink.bandwidth, reach(curve)))
        backlog = _backlog(view, uplink, ours, radio)
        if not backlog:
            return "it has nothing left to send"
        rates = ALGORITHMS[self._config.pacing.algorithm]([stream for stream, _ in backlog])
        pace = max(SLOWEST, rates[0])
        if pace > NEARLY_FULL * radio.greatest:
            return f"the deadlines or the curve call for all of {name}'s speed"
        self._paces[name], self._lately[name] = pace, (pace, view.now + LINGER)
        turns: dict[str, int] = {}
        for (_, key), rate in zip(backlog, rates, strict=True):
            turns.setdefault(key, len(turns))
            self._flows.setdefault(key, (name, max(SLOWEST, rate)))
        for one in ours:
            # They share a connection, which sends the earliest deadline first at the link's pace.
            urgency = turns.get(one.key, -1)
            one.route = replace(one.route, pace=pace, urgency=urgency, stripes={})
        return None


def _wants_pace(policy: Policy) -> bool:
    return policy.prefer is Preference.ENERGY and policy.delivery.deadline is not None


def _uplinks(carriage: Carriage) -> set[str]:
    route = carriage.route
    failed_over = carriage.uplink if carriage.uplink == route.backup else None
    return {name for name in (route.primary, failed_over, *route.stripes) if name}


def _seconds(carriages: Sequence[Carriage], uplink: Uplink) -> float:
    return 8 * sum(one.unsent for one in carriages) / uplink.bandwidth


def _backlog(
    view: View, uplink: Uplink, carriages: Sequence[Carriage], radio: Radio
) -> list[tuple[Stream, str]]:
    """The streams in order of deadline, each with its flow's key."""
    backlog: list[tuple[Stream, str]] = []
    waiting = dict(view.pressing)
    for carriage in reversed(carriages):
        policy = carriage.policy
        spare = min(MOST_SPARE, SPARE * (policy.delivery.deadline or 0))
        start = view.now + 2 * uplink.rtt + SYNC + spare
        files = [(file.due or view.now, file.unreceived) for file in carriage.files]
        # A policy's newest flow stands in for its files that have none yet.
        files += waiting.pop(policy.name, {}).items()
        files = sorted(file for file in files if file[1])
        batch = math.ceil(len(files) / STREAMS) or 1
        for first in range(0, len(files), batch):
            bits = 8 * sum(size for _, size in files[first : first + batch])
            backlog.append((Stream(bits, files[first][0] - start, radio), carriage.key))
    return sorted(backlog, key=lambda pair: pair[0].due)
