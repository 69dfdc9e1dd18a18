"""The receiver's child process, which talks to the bucket and runs the commands.

boto3 spends milliseconds of Python on each request. On threads of the receiver it would hold the
interpreter's lock against every acknowledgement.
"""

import logging
import os
import pickle
import socket
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowroute import children
from flowroute.receiver import layout
from flowroute.receiver.catalog import Catalog
from flowroute.receiver.onward.faults import TaskError
from flowroute.receiver.onward.requests import HEADER, packed
from flowroute.receiver.onward.settings import Onward
from flowroute.receiver.outbox import Export
from flowroute.tree import Tree

if TYPE_CHECKING:
    from flowroute.receiver.onward.exporter import Exporter

NICENESS = 10
_CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


class Worker(logging.Handler):
    def __init__(self, line: socket.socket, root: Path, onward: Onward) -> None:
        super().__init__(logging.INFO)
        self._line = line
        self._tree = Tree(root)
        self._onward = onward
        self._environment = children.environment(*_CREDENTIALS)
        self._exporter: Exporter | None = None
        self._catalog = Catalog.reader(root / layout.PRIVATE)
        self._commands: set[children.Child] = set()
        self._speaking, self._building = threading.Lock(), threading.Lock()
        self._reading, self._spawning = threading.Lock(), threading.Lock()

    def answer(self, number: int, method: str, arguments: tuple[Any, ...]) -> None:
        try:
            outcome = getattr(self if method == "announce" else self._export(), method)(*arguments)
        except TaskError as error:
            self._say(number, error)
        except (OSError, sqlite3.Error) as error:
            self._say(number, TaskError(str(getattr(error, "strerror", None) or error)))
        except Exception as error:  # its text might quote a request, credentials included
            self._say(number, TaskError(f"an unexpected {type(error).__name__}"))
        else:
            self._say(number, outcome)

    def announce(self, path: str, facts: dict[str, str]) -> None:
        timeout = self._onward.command_timeout
        with self._spawning:
            try:
                process = children.start((*self._onward.command, path), self._environment | facts)
            except OSError as error:
                raise TaskError(f"the command cannot be run: {error.strerror}") from None
            self._commands.add(process)
        late = threading.Event()

        def expire() -> None:
            late.set()
            children.kill(process)

        # Popen's own timeout polls, which would add up to 50 ms to every command.
        timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), expire)
        timer.start()
        status = process.wait()
        timer.cancel()
        self._commands.discard(process)
        if status and late.is_set():
            raise TaskError(f"the command was killed after {timeout:g} s; see --command-timeout")
        if status:
            how = f"status {status}" if status > 0 else f"signal {-status}"
            raise TaskError(f"the command ended with {how}")

    def emit(self, record: logging.LogRecord) -> None:
        self._say(0, record.getMessage())

    def end(self) -> None:
        """At once: whatever is under way is in the journal, and will be done again."""
        with self._spawning:
            for process in list(self._commands):
                children.kill(process)
            os._exit(0)

    def _say(self, number: int, outcome: object) -> None:
        with self._speaking, suppress(OSError):
            self._line.sendall(packed((number, outcome)))

    def _export(self) -> "Exporter":
        with self._building:
            if self._exporter is None:
                from flowroute.receiver.onward.exporter import Exporter

                assert self._onward.destination is not None
                receiver, _ = self._catalog.identity()
                self._exporter = Exporter(
                    self._tree, self._onward.destination, receiver, self._export_of
                )
            return self._exporter

    def _export_of(self, gateway: bytes, generation: bytes) -> Export | None:
        with self._reading:
            return self._catalog.outbox.export(gateway, generation)


def main() -> None:
    os.nice(NICENESS)
    line = socket.socket(fileno=int(sys.argv[1]))
    line.setblocking(True)
    stream = line.makefile("rb")

    def hear() -> Any:
        return pickle.loads(stream.read(int.from_bytes(stream.read(HEADER))))

    try:
        worker = Worker(line, *hear())
    except (EOFError, OSError):
        return
    logging.getLogger("flowroute").addHandler(worker)
    threads = ThreadPoolExecutor(1024)  # the receiver bounds what it asks at once
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            threads.submit(worker.answer, *hear())
    worker.end()


if __name__ == "__main__":
    main()
