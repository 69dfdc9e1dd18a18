"""Serves Prometheus metrics, for the gateway and the receiver alike."""

import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric as Family

from flowroute.errors import FlowrouteError
from flowroute.text import printable

log = logging.getLogger(__name__)

_CLIENTS = 8


@dataclass(frozen=True, slots=True)
class Metric:
    """A counter if its name ends in `_total`, else a gauge. Samples of None are left out."""

    name: str
    help: str
    samples: Iterable[tuple[Mapping[str, str], float | None]]


class Exporter:
    """Calls `collect` for each scrape, on a thread of its own."""

    def __init__(self, address: tuple[str, int], collect: Callable[[], Iterable[Metric]]) -> None:
        self._collect = collect
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)  # type: ignore[arg-type, unused-ignore]
        ProcessCollector(registry=self._registry)
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            self._listener = socket.create_server(address, family=family)
        except OSError as error:
            reason = (error.strerror or str(error)).partition(" (while")[0]
            raise FlowrouteError(
                f"cannot serve metrics on {address[0]} port {address[1]}: {reason}."
                " Choose another address or port."
            ) from None
        self.address: tuple[str, int] = self._listener.getsockname()[:2]
        self._places = threading.Semaphore(_CLIENTS)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._accept, name="metrics", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._listener.shutdown(socket.SHUT_RDWR)  # wakes accept(), which close() does not
        self._thread.join()
        self._listener.close()

    def collect(self) -> Iterator[Family]:
        for metric in self._collect():
            kind = "counter" if metric.name.endswith("_total") else "gauge"
            family = Family(metric.name.removesuffix("_total"), metric.help, kind)
            for labels, value in metric.samples:
                if value is not None:
                    safe = {label: printable(text) for label, text in labels.items()}
                    family.add_sample(metric.name, safe, float(value))
            yield family

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                client, _ = self._listener.accept()
            except OSError:
                self._closed.wait(0.1)
                continue
            if self._places.acquire(blocking=False):
                try:
                    threading.Thread(target=self._serve, args=(client,), daemon=True).start()
                    continue
                except RuntimeError:  # out of threads
                    self._places.release()
            client.close()

    def _serve(self, client: socket.socket) -> None:
        try:
            with client, contextlib.suppress(OSError):
                _Scrape(client, self._registry)
        except FlowrouteError as error:
            log.warning("no metrics for a scrape: %s", error)
        finally:
            self._places.release()


class _Scrape(BaseHTTPRequestHandler):
    timeout = 5

    def __init__(self, client: socket.socket, registry: CollectorRegistry) -> None:
        self._registry = registry
        super().__init__(client, ("", 0), None)  # type: ignore[arg-type]

    def do_GET(self) -> None:
        if self.path.partition("?")[0] not in ("/", "/metrics"):
            self.send_error(HTTPStatus.NOT_FOUND)
            return
        body = generate_latest(self._registry)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass
