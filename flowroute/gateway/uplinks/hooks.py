"""Runs the operator's executables when a link changes state, one at a time and off the loop."""

import logging
import os
import queue
import re
import threading
from contextlib import suppress
from pathlib import Path

from flowroute import children
from flowroute.config.model import HooksConfig
from flowroute.links.table import Link
from flowroute.text import printable

log = logging.getLogger(__name__)

_BACKLOG = 100
# What editors and package managers leave beside a file.
_LEFTOVER = re.compile(r"^\.|~$|\.(bak|swp|disabled|dpkg-\w+|ucf-\w+)$")


class Hooks:
    def __init__(self) -> None:
        self._events: queue.Queue[tuple[HooksConfig, dict[str, str]] | None] = queue.Queue()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()
        self._child: children.Child | None = None
        self._stopped = False

    def fire(self, config: HooksConfig, link: Link, previous: str) -> None:
        if config.folder is None:
            return
        if self._events.qsize() >= _BACKLOG:  # the newest state is the one that matters
            with suppress(queue.Empty):
                self._events.get_nowait()
            log.warning("hooks cannot keep up, so the oldest event is dropped")
        self._events.put((config, _facts(link, previous)))
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="hooks", daemon=True)
            self._thread.start()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._child:
                children.kill(self._child)
        self._events.put(None)

    def _run(self) -> None:
        while (event := self._events.get()) and not self._stopped:
            config, facts = event
            for path in _executables(config.folder or Path()):
                try:
                    failure = self._execute(path, facts, config.timeout)
                except OSError as error:
                    failure = f"cannot be run: {error.strerror}"
                if failure and not self._stopped:
                    log.warning("hook %s %s", printable(str(path)), failure)

    def _execute(self, path: Path, facts: dict[str, str], timeout: float) -> str | None:
        if path.stat().st_mode & 0o002:
            return "is skipped, since anyone may write to it: chmod o-w it"
        with self._lock:
            if self._stopped:
                return None
            child = self._child = children.start([str(path)], children.environment() | facts)
        if (status := children.wait(child, timeout)) is None:
            return f"was killed after {timeout:g} s: make it quicker, or raise [hooks] timeout"
        return f"ended with status {status}" if status else None


def _executables(folder: Path) -> list[Path]:
    try:
        paths = sorted(folder.absolute().iterdir())
    except OSError as error:
        log.warning("cannot read the hooks in %s: %s", printable(str(folder)), error.strerror)
        return []
    return [
        path
        for path in paths
        if not _LEFTOVER.search(path.name) and os.path.isfile(path) and os.access(path, os.X_OK)
    ]


def _facts(link: Link, previous: str) -> dict[str, str]:
    facts = {
        "UPLINK": link.name,
        "INTERFACE": link.interface,
        "STATE": link.state.value,
        "PREVIOUS_STATE": previous,
        "REASON": link.reason or "",
        "ADDRESSES": " ".join(link.addresses),
        "NEXT_HOPS": " ".join(link.next_hops),
        "RTT_MS": "" if link.rtt is None else f"{link.rtt * 1000:.1f}",
        "JITTER_MS": "" if link.jitter is None else f"{link.jitter * 1000:.1f}",
        "LOSS": "" if link.loss is None else f"{link.loss:.4f}",
        "PORTAL": link.portal or "",
    }
    return {f"FLOWROUTE_{name}": printable(value) for name, value in facts.items()}
