"""A real receiver on loopback under a cap on memory, and a gateway that a test speaks for."""

import itertools
import os
import re
import resource
import socket
import subprocess
import sys

from flowroute.lab import wait_for
from flowroute.receiver import identity
from flowroute.sending import dial
from flowroute.wire import frames
from flowroute.wire.digest import Digest, short_mark

MEMORY = 200 << 20
_SERVE = """
import sys
from pathlib import Path
from flowroute.cli import logs
from flowroute.receiver.daemon import Settings, run
from flowroute.receiver.server import Limits
logs.setup()
run(Settings(Path(sys.argv[1]), ("127.0.0.1", int(sys.argv[2])), Limits(**{limits!r})))
"""
_numbers = itertools.count(1)


class Receiver:
    def __init__(self, folder, **limits):
        self.store, self.log, self.limits = folder / "store", folder / "log", limits
        self.port = 0
        self.callers = []
        self.start()

    def start(self):
        program = [sys.executable, "-c", _SERVE.format(limits=self.limits)]
        with self.log.open("w") as log:
            self.process = subprocess.Popen([*program, self.store, str(self.port)], stderr=log)
        resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (MEMORY, MEMORY))
        found = wait_for(lambda: re.search(r"listening on .*:(\d+)", self.log.read_text()))
        self.port = int(found[1])

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        alive = self.process.poll() is None
        self.kill()
        for caller in self.callers:
            caller.socket.close()
        assert alive and "Traceback" not in self.log.read_text(), self.log.read_text()

    def invite(self, name):
        return identity.invite(self.store, name, "127.0.0.1", self.port)[0]

    def raw(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=20)

    def call(self, token, run=bytes(16), slot=None):
        if isinstance(token, str):
            token = self.invite(token)
        self.callers.append(Caller(dial.greet(token, self.raw(), run, slot or os.urandom(8))))
        return self.callers[-1]

    def serves(self):
        """Whatever has happened, another gateway can still deliver."""
        name = f"other{next(_numbers)}"
        caller = self.call(name)
        assert caller.deliver(b"file", b"data").done
        caller.socket.close()
        assert (self.store / name / "file").read_bytes() == b"data"


def seal(attempt, data, deliver=True):
    digest = Digest()
    digest.update(data)
    return frames.Seal(attempt, len(data), digest.value(), 0, deliver, False)


def opening(name, generation=None, attempt=None, order=1, live=False, fresh=True, base=bytes(16)):
    generation, attempt = generation or os.urandom(16), attempt or next(_numbers)
    return frames.Open(attempt, order, generation, base, live, fresh, name)


def whole(name, data, order=1):
    facts = (short_mark(data).value, 0, len(data), len(name))
    return frames.Whole(next(_numbers), order, os.urandom(16), *facts, name + data)


class Caller:
    def __init__(self, dialled):
        self.socket, self.session, self.welcome = dialled.socket, dialled.session, dialled.welcome
        self.socket.settimeout(20)

    def say(self, *said):
        self.socket.sendall(b"".join(map(frames.encode, said)))

    def hear(self, *kinds, where=lambda frame: True):
        """The next frame of these kinds, or the trouble or refusal that comes in its place."""
        while True:
            for frame in iter(self.session.next, None):
                if isinstance(frame, frames.Trouble | frames.Refusal):
                    return frame
                if isinstance(frame, kinds) and where(frame):
                    return frame
            data = self.socket.recv(65536)
            assert data, "the receiver hung up without a word"
            self.session.feed(data)

    def done(self):
        return self.hear(frames.Durable, where=lambda frame: frame.done)

    def sync(self):
        """Returns when the receiver has dealt with all that was said."""
        self.say(frames.Ping(1))
        return self.hear(frames.Pong)

    def deliver(self, name, data, **options):
        first = opening(name, **options)
        self.say(first, frames.Data(first.attempt, 0, data), seal(first.attempt, data))
        return self.done()
