"""A gateway that sends as fast as the receiver lets it, in a process of its own.

Reads the arguments of `flood` from standard input, and prints the bytes and the files that were
acknowledged, and the seconds that took.
"""

import itertools
import json
import os
import select
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.fleet.gateways import seal, whole
from flowroute.sending import dial
from flowroute.wire import frames
from flowroute.wire.token import Token

# The size of a file, and how many are unacknowledged at once over all connections.
KINDS = {"large": (32 << 20, 2), "small": (1024, 4000)}
PIECE = 1 << 16


def flood(
    token: Token, interface: str, kind: str, connections: int, seconds: float
) -> tuple[int, int, float]:
    size, window = KINDS[kind]
    data = os.urandom(size)
    sealed = seal(0, data)
    run, attempts, end = os.urandom(16), itertools.count(1), time.monotonic() + seconds

    def frames_of(attempt: int, generation: bytes, name: bytes) -> list[frames.Frame]:
        if size < PIECE:
            return [whole(attempt, 0, generation, name, data)]
        return [
            frames.Open(attempt, 0, generation, frames.NO_BASE, False, True, name),
            *(frames.Data(attempt, at, data[at : at + PIECE]) for at in range(0, size, PIECE)),
            frames.Seal(attempt, size, sealed.digest, 0, True, False),
        ]

    def pour(_: int) -> int:
        # Bound as the fleet's sockets are, or the kernel may give it a port that one of them has.
        raw = socket.socket()
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        raw.connect((token.host, token.port))
        line = dial.greet(token, raw, run, os.urandom(8))
        line.socket.settimeout(120)
        sent = done = 0
        while (sending := time.monotonic() < end) or done < sent:
            answered = select.select([line.socket], [], [], 0)[0]
            if sending and not answered and sent - done < max(2, window // connections):
                attempt = next(attempts)
                name = b"%d/%d" % (attempt // 1000, attempt)
                said = frames_of(attempt, run[:8] + attempt.to_bytes(8), name)
                line.socket.sendall(b"".join(map(frames.encode, said)))
                sent += 1
                continue
            line.session.feed(line.socket.recv(1 << 16))
            for frame in iter(line.session.next, None):
                assert not isinstance(frame, frames.Trouble | frames.Refusal), frame
                done += isinstance(frame, frames.Durable) and frame.done
        return done

    with ThreadPoolExecutor(connections) as threads:
        files = sum(threads.map(pour, range(connections)))
    return files * size, files, time.monotonic() - end + seconds


def main() -> None:
    token, *arguments = json.load(sys.stdin)
    print(json.dumps(flood(Token.parse(token), *arguments)))


if __name__ == "__main__":
    main()
