"""A receiver that answers wrongly cannot make the gateway delete a file, or fall over."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from flowroute.lab import Profile, wait_for
from flowroute.receiver import identity
from flowroute.wire import frames
from flowroute.wire.session import Session, Side
from tests.files.rig import Rig, noise

DATA = noise(100_000)  # long enough on its link for an answer to come before the seal
WRONG = {
    "done before the seal": (frames.Open, lambda f: frames.Durable(f.attempt, len(DATA), 1, True)),
    "done with too little": (frames.Seal, lambda f: frames.Durable(f.attempt, 1, 1, True)),
    "done for another": (frames.Seal, lambda f: frames.Durable(f.attempt + 99, f.size, 1, True)),
    "has more than there is": (
        frames.Open,
        lambda f: frames.Have(f.attempt, 2**62, 2**62, bytes(32), 2**62, True, b""),
    ),
    "malformed ranges": (
        frames.Open,
        lambda f: frames.Have(f.attempt, 0, 0, bytes(32), 0, False, b"x"),
    ),
    "escape codes": (frames.Open, lambda f: frames.Trouble(f.attempt, 200, b"\x1b[2J\n" * 9000)),
    "a gateway's frame": (frames.Open, lambda f: f),
}


def play_receiver(connection, context, trigger, answer, answered):
    session = Session(Side.GATEWAY)
    with suppress(OSError), context.wrap_socket(connection, server_side=True) as secure:
        while data := secure.recv(65536):
            session.feed(data)
            for frame in iter(session.next, None):
                if isinstance(frame, frames.Hello):
                    secure.sendall(frames.encode(frames.Welcome(frames.VERSION, bytes(16), 0)))
                elif isinstance(frame, frames.Ping):
                    secure.sendall(frames.encode(frames.Pong(frame.number)))
                elif isinstance(frame, trigger):
                    secure.sendall(frames.encode(answer(frame)))
                    answered.append(frame)


@contextmanager
def played(rig, trigger, answer):
    """Runs the gateway against a receiver that answers only `trigger`. Yields what it answered."""
    rig.invite()
    context, answered = identity.server_context(rig.store / ".flowroute"), []
    with rig.lab.server.socket() as listener:
        listener.bind((rig.lab.RECEIVER, 7443))
        listener.listen()

        def accept():
            with suppress(OSError):
                for _ in range(100):
                    arguments = (listener.accept()[0], context, trigger, answer, answered)
                    threading.Thread(target=play_receiver, args=arguments, daemon=True).start()

        threading.Thread(target=accept, daemon=True).start()
        rig.write("once/file", DATA)
        rig.gateway.start()
        yield answered
        assert rig.gateway.stop() == 0
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.slow
def test_a_last_seal_that_gets_no_answer_is_tried_again(make_lab):
    rig = Rig(make_lab((Profile("wifi", 8e6),)))
    with played(rig, frames.Seal, lambda f: frames.Received(f.attempt, 0, f.size)) as seals:
        wait_for(lambda: len(seals) > 1, "a second seal", 90)
    assert seals[1].attempt > seals[0].attempt and seals[1].digest == seals[0].digest


@pytest.mark.parametrize("case", WRONG)
def test_a_wrong_answer_deletes_nothing(make_lab, case):
    rig = Rig(make_lab((Profile("wifi", 400e3),)))
    with played(rig, *WRONG[case]) as answered:
        wait_for(lambda: answered, "the wrong answer")
        time.sleep(0.5)
        assert rig.status()["totals"]["delivered"] == 0
    assert (rig.spool / "once/file").read_bytes() == DATA
    assert "\x1b" not in rig.gateway.log() and "Traceback" not in rig.gateway.log()
    assert len(rig.gateway.log()) < 20_000
