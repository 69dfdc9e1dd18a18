"""The gateway: joins links, files and routed traffic through one plan."""

import gc
import logging
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace

from flowroute.config.model import Config
from flowroute.errors import ConfigError
from flowroute.gateway.delivery.bundling import Bundling
from flowroute.gateway.delivery.forecasts import Forecasts
from flowroute.gateway.delivery.pacing import Pacing
from flowroute.gateway.delivery.promises import Promises
from flowroute.gateway.delivery.radios import Radios
from flowroute.gateway.files.shipping import Shipping
from flowroute.gateway.loop import Loop
from flowroute.gateway.planner import Planner, Problem
from flowroute.gateway.service import Service
from flowroute.gateway.token_file import read_token
from flowroute.gateway.uplinks.network import Network
from flowroute.gateway.usage import Usage
from flowroute.locks import exclusive
from flowroute.notify import notify
from flowroute.planning.model import Plan
from flowroute.planning.power import draw

log = logging.getLogger(__name__)

# A record passes through three threads. At the default of 5 ms, each would wait that long for the
# interpreter whenever the selector computes.
SWITCH_INTERVAL = 0.0005


class Gateway:
    def __init__(self, config: Config, loop: Loop) -> None:
        self.config = config
        self.loop = loop
        self.started = time.monotonic()
        self.spared: frozenset[str] = frozenset()  # uplinks that must carry nothing
        self.planner = Planner(loop, self._describe, self._follow)
        self.network = Network(config, loop, self._network_changed)
        pacing = Pacing(config)
        self.usage = Usage(config, loop, self.network.table, self._sent, self._spare, pacing.rate)
        self.radios = Radios(loop, self.network.table, self.usage.history)
        self.shipping: Shipping | None = None
        if config.receiver is not None:
            self.shipping = Shipping(
                config, loop, self.network.table, self.planner.request, self.network.receiver_at
            )
            steering, forecasts = self.shipping.steering, Forecasts(config, self.usage.accounts)
            self.network.table.on_throughput = forecasts.measured
            steering.stages.append(Bundling(config, loop, self.radios, forecasts, steering.steer))
            steering.stages += (Promises(config, self.network.table), pacing)

    def start(self, undo: ExitStack) -> None:
        undo.callback(self.planner.stop)
        undo.callback(self.usage.stop)
        self.usage.start()
        undo.callback(self.radios.stop)
        self.radios.start(self.config)
        undo.callback(self.network.stop)
        self.network.start()
        if self.shipping is not None:
            undo.callback(self.shipping.stop)
            self.shipping.start()
        self._network_changed()

    def reconfigure(self, config: Config) -> None:
        """Raises ConfigError if any part refuses, and then nothing has changed."""
        if config.receiver is not None:
            read_token(config.receiver.token_file)
        self.network.reconfigure(config)
        self.radios.reconfigure(config)
        if self.shipping is not None:
            self.shipping.reconfigure(config)
        self.config = config
        self.usage.reconfigure(config)
        self._network_changed()

    def warnings(self) -> list[str]:
        of_files = self.shipping.warnings() if self.shipping is not None else []
        of_links = [*self.radios.warnings(), *self.network.warnings()]
        of_plans = self.planner.warnings()
        return [*self.usage.warnings(), *of_files, *of_links, *of_plans, *self.config.warnings]

    def _sent(self) -> Counter[tuple[str, str]]:
        sent = Counter(self.shipping.sent() if self.shipping is not None else {})
        for policy, routed in self.network.status().get("policies", {}).items():
            sent.update({(policy, uplink): size for uplink, size in routed["sent_bytes"].items()})
        return sent

    def _spare(self, uplinks: frozenset[str]) -> None:
        if uplinks != self.spared:
            self.spared = uplinks
            self._follow(self.planner.plan)  # a quota does not wait for the selector
            self._network_changed()

    def _network_changed(self) -> None:
        self.radios.review()
        if self.shipping is not None:
            self.shipping.links_changed()
        self.planner.request()

    def _describe(self) -> Problem:
        uplinks = [
            replace(link, power=draw(self.config.uplinks[link.name], link.bandwidth))
            for link in self.network.table.uplinks()
            if link.name not in self.spared
        ]
        flows = self.network.routed_flows()
        if self.shipping is not None:
            flows = flows + self.shipping.flows()
        return Problem(uplinks, flows, self.config.selector)

    def _follow(self, plan: Plan) -> None:
        self.network.apply(plan, self.spared)
        self.radios.follow(self.planner.problem, plan, self.spared)
        if self.shipping is not None:
            self.shipping.apply(self.planner.problem, plan, self.spared)


def run(config: Config) -> None:
    """Runs until SIGTERM or SIGINT. SIGHUP reloads."""
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.freeze()  # a collection stops every thread, and need not look through the modules
    gc.set_threshold(10_000)
    loop = Loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: loop.stop())
    loop.wake_on_signals()

    def reload() -> None:
        with suppress(ConfigError):  # it is in the log and in the status
            service.reload()

    signal.signal(signal.SIGHUP, lambda *_: loop.post(reload))
    with ExitStack() as undo:
        undo.enter_context(exclusive(config.state, "gateway"))
        gateway = Gateway(config, loop)
        service = Service(gateway, undo)
        gateway.start(undo)
        service.start()
        log.info("running with uplinks %s", ", ".join(config.uplinks))
        loop.run()
        notify("STOPPING=1")
        log.info("stopping")
