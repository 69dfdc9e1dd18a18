"""The gateway as its operator meets it: commands, reloads, metrics and systemd."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from flowroute.config.load import load
from flowroute.config.model import Config
from flowroute.config.table import suggest
from flowroute.errors import ConfigError, FlowrouteError
from flowroute.gateway.control import Commands, ControlSocket, call_on
from flowroute.gateway.explain import Question, explain
from flowroute.gateway.loop import Timer
from flowroute.gateway.status import report
from flowroute.notify import notify, watchdog_interval

if TYPE_CHECKING:
    from flowroute.gateway.daemon import Gateway
    from flowroute.metrics import Exporter

log = logging.getLogger(__name__)

_RETRY_METRICS = 2.0


class Service:
    """Takes the control socket at once, and answers on it when the loop runs."""

    def __init__(self, gateway: "Gateway", undo: ExitStack) -> None:
        self._gateway = gateway
        self._exporter: Exporter | None = None
        self._exporting: tuple[str, int] | None = None
        self._retry: Timer | None = None
        self._pending: list[str] = []
        self._metrics_fault: str | None = None
        self._reload_error: str | None = None
        commands: Commands = {
            "status": self.status,
            "explain": lambda **question: explain(gateway, Question(**question)),
            "reload": self.reload,
            "drain": self._drain,
            "undrain": self._undrain,
            "quota": self._set_used,
        }
        control = ControlSocket(gateway.config.socket, gateway.loop, commands)
        undo.callback(control.close)
        undo.callback(self._export, None)

    def start(self) -> None:
        for warning in self._gateway.config.warnings:
            log.warning("%s", warning)
        self._export(self._gateway.config.metrics)
        self._feed_watchdog()
        notify("READY=1")

    def status(self, flows: int = 1000) -> dict[str, object]:
        status = report(self._gateway, flows)
        refused = self._reload_error and f"the last reload was refused: {self._reload_error}"
        status["reload_error"] = self._reload_error
        status["warnings"] += [*self._pending, *filter(None, (refused, self._metrics_fault))]
        return status

    def reload(self) -> dict[str, object]:
        """Raises ConfigError, and leaves the old configuration in force."""
        old = self._gateway.config
        try:
            config, pending = _keep_fixed(old, load(old.path))
            self._gateway.reconfigure(config)
        except FlowrouteError as error:
            self._reload_error = str(error)
            log.error("keeping the old configuration: %s", error)
            raise ConfigError(f"{error}\nThe gateway keeps its old configuration.") from None
        self._reload_error, self._pending = None, pending
        self._export(config.metrics)
        log.info("reloaded %s", config.path)
        warnings = [*config.warnings, *pending]
        for warning in warnings:
            log.warning("%s", warning)
        return {"warnings": [*warnings, *filter(None, [self._metrics_fault])]}

    def _drain(self, uplink: str, force: bool = False) -> dict[str, object]:
        gateway = self._gateway
        working = {link.name for link in gateway.network.table.uplinks()} - gateway.spared
        if working == {self._known(uplink)} and not force:
            raise FlowrouteError(
                f"{uplink} is the only uplink that works, and draining it may cut you off."
                " Add --force to drain it all the same."
            )
        gateway.usage.set_drained(uplink, True)
        return {}

    def _undrain(self, uplink: str) -> dict[str, object]:
        self._gateway.usage.set_drained(self._known(uplink), False)
        return {"spared": self._gateway.usage.spared(uplink)}

    def _set_used(self, uplink: str, used: int | None = None) -> dict[str, object]:
        self._known(uplink)
        if used is not None:
            self._gateway.usage.set_used(uplink, max(0, int(used)))
        return dict(report(self._gateway, 0)["uplinks"][uplink]["quota"])

    def _known(self, uplink: str) -> str:
        uplinks = self._gateway.config.uplinks
        if uplink not in uplinks:
            raise ConfigError(f'no uplink is called "{uplink}"; {suggest(str(uplink), uplinks)}')
        return uplink

    def _export(self, address: tuple[str, int] | None) -> None:
        """A port that is taken, or an address that the host has yet to get, is tried again."""
        if self._retry is not None:
            self._retry.cancel()
        if self._exporter is not None:
            if address == self._exporting:
                return
            self._exporter.close()
        told = self._metrics_fault
        self._exporter, self._exporting, self._metrics_fault = None, address, None
        if address is not None:
            from flowroute.gateway.metrics import describe
            from flowroute.metrics import Exporter

            status = partial(call_on, self._gateway.loop, partial(self.status, 0))
            try:
                self._exporter = Exporter(address, lambda: describe(status()))
            except FlowrouteError as error:
                self._metrics_fault = str(error)
                if self._metrics_fault != told:
                    log.error("%s", error)
                self._retry = self._gateway.loop.later(_RETRY_METRICS, self._export, address)

    def _feed_watchdog(self) -> None:
        if interval := watchdog_interval():
            notify("WATCHDOG=1")
            self._gateway.loop.later(interval, self._feed_watchdog)


def _keep_fixed(old: Config, new: Config) -> tuple[Config, list[str]]:
    """Keeps the old value of what cannot change under a running gateway, and says so."""
    keys = ["spool", "state", "socket", "kernel"]
    if (old.receiver is None) != (new.receiver is None):
        keys.append("receiver")
    fixed = {key: getattr(old, key) for key in keys if getattr(old, key) != getattr(new, key)}
    notes = [f"{new.path}: {key}: the change takes effect at the next restart" for key in fixed]
    return replace(new, **fixed), notes
