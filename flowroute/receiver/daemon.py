"""The receiver as a service: its lock, signals, readiness and metrics."""

import asyncio
import logging
import signal
import socket
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from flowroute import runtime
from flowroute.locks import exclusive
from flowroute.notify import notify, watchdog_interval
from flowroute.receiver import identity, layout
from flowroute.receiver.onward.settings import Onward
from flowroute.receiver.server import Limits, Server, listen
from flowroute.wire.token import join_address

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Settings:
    store: Path
    listen: tuple[str, int]
    limits: Limits
    metrics: tuple[str, int] | None = None
    onward: Onward = field(default_factory=Onward)


def run(settings: Settings) -> None:
    """Runs until SIGTERM or SIGINT."""
    with layout.opened(settings.store, create=True) as private:
        identity.server_context(private)
    with exclusive(private, "receiver"), listen(*settings.listen) as listener:
        asyncio.run(_serve(settings, listener))


async def _serve(settings: Settings, listener: socket.socket) -> None:
    server = Server(settings.store, listener, settings.limits, settings.onward)
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, server.stop)
    loop.add_signal_handler(signal.SIGHUP, lambda: None)  # there is nothing to read again
    with ExitStack() as undo:
        if settings.metrics is not None:
            from flowroute.receiver.metrics import export

            undo.callback(export(settings.metrics, server, loop).close)
        runtime.tune()
        log.info("listening on %s", join_address(*listener.getsockname()[:2]))
        notify("READY=1")
        if interval := watchdog_interval():
            _pet_watchdog(loop, interval)
        await server.run()
        notify("STOPPING=1")


def _pet_watchdog(loop: asyncio.AbstractEventLoop, interval: float) -> None:
    notify("WATCHDOG=1")
    loop.call_later(interval, _pet_watchdog, loop, interval)
